//! The `amorphos` program with all four bridges: its memory when idle, and a soak.

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use amorphos::dev::Loopback;
use amorphos::{HostName, Payload};
use amorphos_example::POST_EXAMPLE;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::load::verdict;
use crate::process::{Killed, kib};
use crate::{durable, hosts};

const SOAK: Duration = Duration::from_secs(1800);
const SAMPLE: Duration = Duration::from_secs(120);
const PEERS: [(&str, &str); 3] = [
    ("a.example", "phoenix-channel"),
    ("b.example", "https-jwt"),
    ("c.example", "https-token"),
];
/// Each bridge, with what a visitor says to it and a word of the reply. YAMTP wants TLS.
const VISITS: [(&str, &str, &str); 4] = [
    ("exon", "id 1\nquit\n", "not found"),
    ("yamtp", "plain text\r\n\r\n", ""),
    ("mira", "PI 7\nLO\n", "PO 7"),
    ("sabc", "CONNECT\n¶client-id::ada\n¶\0", "CONNECTED"),
];

struct Daemon {
    process: Killed,
    name: HostName,
    address: SocketAddr,
    bridges: [SocketAddr; 4],
    folder: TempDir,
}

impl Daemon {
    async fn start(peers: &Loopback) -> Self {
        let built = Command::new(env!("CARGO"))
            .args(["build", "--quiet", "--release", "-p", "amorphos-cli"])
            .status();
        assert!(built.unwrap().success());
        let program = std::env::current_exe()
            .unwrap()
            .parent()
            .unwrap()
            .with_file_name("amorphos");
        let held = [(); 5].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let [address, bridges @ ..] = held.map(|listener| listener.local_addr().unwrap());
        let (name, folder): (HostName, _) = ("daemon.example".parse().unwrap(), hosts::folder());

        let mut config = format!(
            "name = '{name}'\nlisten = '{address}'\ntls = {{ cert = 'cert.pem', key = 'key.pem', ca = ['ca.pem'] }}\n\
             [example]\nallow = ['*']\n[federation]\nallow-networks = ['127.0.0.1']\n[federation.resolve]\n"
        );
        config.extend(
            PEERS.map(|(peer, _)| format!("'{peer}' = '{}'\n", peers.address(peer).unwrap())),
        );
        config.extend(
            VISITS
                .iter()
                .zip(bridges)
                .map(|((table, ..), listen)| format!("[{table}]\nlisten = '{listen}'\n")),
        );
        config.push_str("anonymous = true\n");
        let issued = peers.authority().issue(&name).unwrap();
        let files = [
            ("amorphos.toml", &*config),
            ("cert.pem", &issued.certificate),
            ("key.pem", &issued.key),
            ("ca.pem", peers.authority().certificate()),
        ];
        files
            .iter()
            .for_each(|(file, text)| std::fs::write(folder.path().join(file), text).unwrap());
        let process = Killed(
            Command::new(program)
                .arg("serve")
                .current_dir(&folder)
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        tokio::time::sleep(Duration::from_secs(5)).await;
        let daemon = Self {
            process,
            name,
            address,
            bridges,
            folder,
        };
        daemon.visit_bridges().await;
        daemon
    }

    async fn visit_bridges(&self) {
        for ((_, words, expected), address) in VISITS.iter().zip(self.bridges) {
            let mut socket = TcpStream::connect(address).await.unwrap();
            socket.write_all(words.as_bytes()).await.unwrap();
            let mut reply = [0; 512];
            let read = socket.read(&mut reply).await.unwrap_or(0);
            assert!(String::from_utf8_lossy(&reply[..read]).contains(expected));
        }
    }

    async fn tasks(&self) -> f64 {
        let read = |file| {
            std::fs::read_to_string(self.folder.path().join("data").join(file))
                .unwrap()
                .trim()
                .to_owned()
        };
        let mut socket = TcpStream::connect(read("admin-address")).await.unwrap();
        let request = format!(
            "GET /metrics HTTP/1.0\r\nAuthorization: Bearer {}\r\n\r\n",
            read("admin-token")
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut metrics = String::new();
        socket.read_to_string(&mut metrics).await.unwrap();
        metrics
            .lines()
            .find_map(|line| line.strip_prefix("amorphos_tasks "))
            .unwrap()
            .parse()
            .unwrap()
    }

    fn mib(&self) -> f64 {
        kib(self.process.0.id(), "VmRSS") / 1024.0
    }
}

pub(crate) async fn idle() {
    let daemon = Daemon::start(&Loopback::new(PEERS.map(|(name, _)| name)).unwrap()).await;
    verdict(
        "MiB of the idle daemon with all bridges",
        daemon.mib(),
        ..32.0,
    );
}

/// Peers of each protocol start, call, send and stop, over and over, beside native visitors and
/// connections that say nothing of use.
pub(crate) async fn soak() {
    let peers = Loopback::new(PEERS.map(|(name, _)| name)).unwrap();
    let (daemon, folder, started) = (Daemon::start(&peers).await, hosts::folder(), Instant::now());
    let ping = format!("{}/status/monitor/ping", daemon.name);
    let (mut messages, mut sampled) = (0, Duration::ZERO);
    println!(
        "| seconds | requests | anonymous MiB | tasks | descriptors |\n| --: | --: | --: | --: | --: |"
    );
    while sampled < SOAK {
        for (name, protocol) in PEERS {
            let config = peers
                .config(name)
                .unwrap()
                .connections([protocol])
                .resolve(daemon.name.clone(), daemon.address);
            let peer = hosts::start(config.data_dir(folder.path().join(name))).await;
            let calls =
                || (0..200).map(|_| peer.call::<_, Payload>(&ping, &hosts::post()).into_future());
            for _ in 0..10 {
                futures_util::future::try_join_all(calls()).await.unwrap();
            }
            peer.outbox()
                .send_all(
                    (0..200).map(|_| peer.send(POST_EXAMPLE.at(&daemon.name), &hosts::post())),
                )
                .await
                .unwrap();
            durable::until_answered(&peer, 200).await;
            messages += 2200;
            peer.abort().await;
        }
        for _ in 0..20 {
            daemon.visit_bridges().await;
            TcpStream::connect(daemon.address)
                .await
                .unwrap()
                .write_all(b"not TLS")
                .await
                .unwrap();
        }
        // Within the ration of call-backs.
        tokio::time::sleep(Duration::from_secs(1)).await;
        if started.elapsed() >= sampled + SAMPLE {
            sampled += SAMPLE;
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.process.0.id()))
                .unwrap()
                .count();
            println!(
                "| {} | {messages} | {:.1} | {} | {descriptors} |",
                sampled.as_secs(),
                kib(daemon.process.0.id(), "RssAnon") / 1024.0,
                daemon.tasks().await
            );
        }
    }
}
