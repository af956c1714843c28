//! Federating through a real nginx and a real Caddy, set up as `docs/deployment.md` says.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use amorphos::Host;
use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::support::daemon::Port;
use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::wait::until;

const MANUAL: &str = include_str!("../../../docs/deployment.md");

#[derive(Clone, Copy, PartialEq)]
enum Proxy {
    Nginx,
    NginxWithoutUpgrades,
    Caddy,
}

/// The manual's block in `language`, with only names, ports and paths changed.
fn from_manual(language: &str, changes: &[(&str, String)]) -> String {
    let block = MANUAL
        .split(&format!("```{language}\n"))
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    changes.iter().fold(block.to_owned(), |block, (from, to)| {
        assert!(block.contains(from), "the manual no longer has {from:?}");
        block.replace(from, to)
    })
}

fn nginx(
    host: &str,
    front: SocketAddr,
    back: SocketAddr,
    folder: &Path,
    passes_upgrades: bool,
) -> (String, Command) {
    let changes = [
        (
            "/etc/letsencrypt/live/a.example",
            folder.display().to_string(),
        ),
        ("a.example", host.to_owned()),
        ("listen 443", format!("listen {front}")),
        ("    listen [::]:443 ssl;\n", String::new()),
        ("127.0.0.1:8080", back.to_string()),
    ];
    let block = from_manual("nginx", &changes);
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
    let mut command = Command::new(if Path::new("/usr/sbin/nginx").exists() {
        "/usr/sbin/nginx"
    } else {
        "nginx"
    });
    command
        .args(["-e", "stderr", "-c", "config", "-p"])
        .arg(folder);
    (config, command)
}

fn caddy(host: &str, front: SocketAddr, back: SocketAddr, folder: &Path) -> (String, Command) {
    // It is given a certificate, where it would otherwise fetch one.
    let site = format!(
        "https://{host}:{} {{\nbind 127.0.0.1\ntls fullchain.pem privkey.pem",
        front.port()
    );
    let block = from_manual(
        "caddyfile",
        &[("a.example {", site), ("127.0.0.1:8080", back.to_string())],
    );
    let mut command = Command::new("caddy");
    command.args(["run", "--adapter", "caddyfile", "--config", "config"]);
    command.envs([("XDG_DATA_HOME", folder), ("XDG_CONFIG_HOME", folder)]);
    (
        format!(
            "{{\nadmin off\nauto_https off\nocsp_stapling off\nlog {{\nlevel ERROR\n}}\n}}\n{block}"
        ),
        command,
    )
}

async fn start(proxy: Proxy, hosts: &Federation, host: &str, back: SocketAddr) -> (Child, TempDir) {
    let (folder, issued) = (
        TempDir::new().unwrap(),
        hosts.loopback.authority().issue(&name(host)).unwrap(),
    );
    let port = Port::reserve();
    let front = port.address();
    hosts.resolve(host, front);
    let (config, mut command) = match proxy {
        Proxy::Caddy => caddy(host, front, back, folder.path()),
        _ => nginx(host, front, back, folder.path(), proxy == Proxy::Nginx),
    };
    for (file, text) in [
        ("fullchain.pem", issued.certificate),
        ("privkey.pem", issued.key),
        ("config", config),
    ] {
        std::fs::write(folder.path().join(file), text).unwrap();
    }
    let mut process = command
        .current_dir(&folder)
        .kill_on_drop(true)
        .spawn()
        .expect("the proxy is installed");
    until("the proxy listens", async || {
        assert_eq!(process.try_wait().unwrap(), None);
        tokio::net::TcpStream::connect(front).await.is_ok()
    })
    .await;
    (process, folder)
}

/// Two hosts, each behind a proxy, that have called each other.
async fn federate(proxy: Proxy) -> (Vec<(Child, TempDir)>, Vec<Host>) {
    let (hosts, mut proxies, mut started) = (Federation::new(Over::Any), Vec::new(), Vec::new());
    let listeners =
        ["p.example", "q.example"].map(|host| (host, TcpListener::bind("127.0.0.1:0").unwrap()));
    for (host, listener) in &listeners {
        proxies.push(start(proxy, &hosts, host, listener.local_addr().unwrap()).await);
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
#[ignore = "needs nginx and Caddy"]
async fn two_hosts_federate_by_every_protocol_through_the_documented_proxies() {
    for proxy in [Proxy::Nginx, Proxy::Caddy] {
        let (_proxies, hosts) = federate(proxy).await;
        assert_eq!(hosts[0].peers()[0].links[0].protocol, "phoenix-channel");
        for name in ["q.example", "p.example"] {
            let checks = hosts[0].inspect(name).await;
            assert!(
                checks.len() == 11 && checks.iter().all(|check| check.outcome.is_ok()),
                "{checks:#?}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn they_fall_back_to_https_jwt_through_an_nginx_that_passes_no_upgrades() {
    let (_proxies, hosts) = federate(Proxy::NginxWithoutUpgrades).await;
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
