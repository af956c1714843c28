//! Federating through a real nginx, set up as `docs/deployment.md` says.

use std::net::{SocketAddr, TcpListener};
use std::process::{Child, Command};

use amorphos::Host;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::wait::until;

const MANUAL: &str = include_str!("../../../docs/deployment.md");

struct Nginx {
    process: Child,
    _folder: TempDir,
}

impl Drop for Nginx {
    fn drop(&mut self) {
        _ = (self.process.kill(), self.process.wait());
    }
}

/// The manual's `server` block, with only its name, ports and paths changed.
fn server_block(host: &str, front: SocketAddr, back: SocketAddr, folder: &TempDir) -> String {
    let block = MANUAL
        .split("```nginx\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let changes = [
        (
            "/etc/letsencrypt/live/a.example",
            folder.path().display().to_string(),
        ),
        ("a.example", host.to_owned()),
        ("listen 443", format!("listen {front}")),
        ("    listen [::]:443 ssl;\n", String::new()),
        ("127.0.0.1:8080", back.to_string()),
    ];
    changes.iter().fold(block.to_owned(), |block, (from, to)| {
        assert!(block.contains(from), "the manual no longer has {from:?}");
        block.replace(from, to)
    })
}

async fn start_nginx(
    hosts: &Federation,
    host: &str,
    back: SocketAddr,
    passes_upgrades: bool,
) -> Nginx {
    let (folder, issued) = (
        TempDir::new().unwrap(),
        hosts.loopback.authority().issue(&name(host)).unwrap(),
    );
    let front = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    hosts.resolve(host, front);
    let block = server_block(host, front, back, &folder);
    let block: Vec<_> = block
        .lines()
        .filter(|line| passes_upgrades || !line.contains("proxy_set_header"))
        .collect();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {}\n{} }}",
        temporary.concat(),
        block.join("\n")
    );
    for (file, text) in [
        ("fullchain.pem", issued.certificate),
        ("privkey.pem", issued.key),
        ("nginx.conf", config),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    let program = ["/usr/sbin/nginx", "nginx"]
        .into_iter()
        .find(|program| Command::new(program).arg("-v").output().is_ok());
    let mut command = Command::new(program.expect("nginx is installed"));
    let process = command
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(folder.path())
        .spawn()
        .unwrap();
    let nginx = Nginx {
        process,
        _folder: folder,
    };
    until("nginx listens", async || {
        tokio::net::TcpStream::connect(front).await.is_ok()
    })
    .await;
    nginx
}

/// Two hosts, each behind an nginx, that have called each other.
async fn federate(passes_upgrades: bool) -> (Vec<Nginx>, Vec<Host>) {
    let (hosts, mut proxies, mut started) = (Federation::new(Over::Any), Vec::new(), Vec::new());
    let listeners =
        ["p.example", "q.example"].map(|host| (host, TcpListener::bind("127.0.0.1:0").unwrap()));
    for (host, listener) in &listeners {
        proxies.push(
            start_nginx(
                &hosts,
                host,
                listener.local_addr().unwrap(),
                passes_upgrades,
            )
            .await,
        );
    }
    for (host, listener) in listeners {
        started.push(
            hosts
                .start_with(
                    hosts.config(host).listener(listener).behind_proxy(),
                    [Lab::new().protocol()],
                )
                .await,
        );
    }
    // Enough to fill packets to nginx's default limit.
    let payload = json!({"text": "x".repeat(100_000)});
    for (from, to) in [(&started[0], "q.example"), (&started[1], "p.example")] {
        let calls = (0..30).map(|_| {
            from.call::<_, Value>(format!("{to}/lab/bench/echo"), &payload)
                .into_future()
        });
        assert!(
            join_all(calls)
                .await
                .into_iter()
                .all(|answer| answer.unwrap() == payload)
        );
    }
    (proxies, started)
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn two_hosts_federate_by_websocket_through_the_documented_nginx() {
    let (_proxies, hosts) = federate(true).await;
    assert_eq!(hosts[0].peers()[0].links[0].protocol, "phoenix-channel");
    for name in ["q.example", "p.example"] {
        let checks = hosts[0].inspect(name).await;
        assert!(
            checks.len() == 11 && checks.iter().all(|check| check.outcome.is_ok()),
            "{checks:#?}"
        );
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn they_fall_back_to_https_jwt_through_one_that_passes_no_upgrades() {
    let (_proxies, hosts) = federate(false).await;
    assert!(
        hosts
            .iter()
            .all(|host| host.peers()[0].links[0].protocol == "https-jwt")
    );
    let failed: Vec<_> = hosts[0]
        .inspect("q.example")
        .await
        .into_iter()
        .filter_map(|check| Some((check.step, check.outcome.err()?)))
        .collect();
    assert!(
        matches!(&failed[..], [(step, error)] if step == "phoenix-channel" && error.advice().unwrap().contains("blocks upgrades")),
        "{failed:?}"
    );
}
