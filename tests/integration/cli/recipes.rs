//! The deployment page's recipes, with the real programs. Only ports and paths are changed.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::{MetadataExt, symlink};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

use super::forwarding::end_tls;
use crate::support::daemon::{Daemon, Output, Port, Site};
use crate::support::wait;

/// The page's one block in `language` that has `mark` in it.
fn recipe(language: &str, mark: &str) -> &'static str {
    let blocks = include_str!("../../../docs/deployment.md").split("```");
    let blocks = blocks.filter_map(|block| block.strip_prefix(language));
    let found: Vec<_> = blocks.filter(|block| block.contains(mark)).collect();
    assert_eq!(found.len(), 1, "{language} blocks with {mark:?}");
    found[0]
}

/// A proxy in front of a host, in that host's folder.
struct Proxy {
    _process: Child,
    port: Port,
}

impl Proxy {
    async fn start(host: &Daemon, script: &str, config: &str, port: Port) -> Self {
        host.write("proxy.conf", config);
        let script =
            format!(r#"PATH="$PATH:/usr/sbin" XDG_CONFIG_HOME="$PWD" exec {script} 2>>log"#);
        let mut process = host.program("sh", &["-c", &script]).spawn().unwrap();
        wait::until("the proxy listens", async || {
            assert_eq!(process.try_wait().unwrap(), None);
            TcpStream::connect(port.address()).await.is_ok()
        })
        .await;
        Self {
            _process: process,
            port,
        }
    }

    /// Serves plain HTTP wherever `server` listens.
    async fn nginx(host: &Daemon, server: &str) -> Self {
        let port = Port::reserve();
        let lines = server
            .lines()
            .filter(|line| !line.contains("listen ") && !line.contains("ssl_"));
        let listen = format!("server {{ listen {};", port.address());
        let server = lines
            .collect::<Vec<_>>()
            .join("\n")
            .replacen("server {", &listen, 1);
        let mut config = format!(
            "daemon off; master_process off; pid nginx.pid; {} http {{ access_log off; {server}",
            recipe("nginx", "events {")
        );
        for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"] {
            config += &format!("{kind}_temp_path {kind};");
        }
        Self::start(
            host,
            r#"nginx -e stderr -c proxy.conf -p "$PWD""#,
            &(config + "}"),
            port,
        )
        .await
    }

    /// Serves plain HTTP where `site` would have port 80.
    async fn caddy(host: &Daemon, site: &str) -> Self {
        let port = Port::reserve();
        let number = port.address().port();
        let config =
            format!("{{\nadmin off\nhttp_port {number}\ndefault_bind 127.0.0.1\n}}\n{site}");
        let run = "caddy run --adapter caddyfile --config proxy.conf";
        Self::start(host, run, &config, port).await
    }

    /// The status of the reply to a request that starts with `line`, and the rest of it.
    async fn ask(&self, line: &str, more: &str) -> (u16, BufReader<TcpStream>) {
        let mut socket = BufReader::new(TcpStream::connect(self.port.address()).await.unwrap());
        let request = format!("{line} HTTP/1.1\r\nhost: a.example\r\n{more}");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut status = String::new();
        socket.read_line(&mut status).await.unwrap();
        (status.split(' ').nth(1).unwrap().parse().unwrap(), socket)
    }

    async fn get(&self, path: &str) -> (u16, String) {
        let (status, mut rest) = self
            .ask(&format!("GET {path}"), "connection: close\r\n\r\n")
            .await;
        let mut text = String::new();
        rest.read_to_string(&mut text).await.unwrap();
        (status, text)
    }
}

async fn host(behind_proxy: bool) -> (Daemon, SocketAddr) {
    let site = Site::new(["a.example"]);
    let mut host = site.daemon("a.example", "[limits]\nhandshake-timeout = '1h'");
    host.set("AMORPHOS_BEHIND_PROXY", behind_proxy);
    host.start().await;
    (host, site.address("a.example"))
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_serves_on_with_600_links_open_and_passes_the_largest_packet() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let (host, back) = host(true).await;
    let server = recipe("nginx", "listen 443").replace("127.0.0.1:8080", &back.to_string());
    let proxy = Proxy::nginx(&host, &server).await;
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\n\
                   sec-websocket-key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    let mut links = Vec::new();
    for number in 0..600 {
        let (status, link) = proxy.ask("GET /socket/websocket?vsn=2.0.0", upgrade).await;
        assert_eq!(status, 101, "link {number}");
        links.push(link);
    }
    assert_eq!(proxy.get("/.amorphos").await.0, 200);

    assert!(server.contains("client_max_body_size"));
    let largest = amorphos::Limits::default().packet.packet_bytes;
    for (bytes, expected) in [(largest, 100), (largest + 1, 413)] {
        let head = format!("expect: 100-continue\r\ncontent-length: {bytes}\r\n\r\n");
        assert_eq!(proxy.ask("POST /connect", &head).await.0, expected);
    }
}

async fn serves_only_host_information(proxy: Proxy) {
    let (status, reply) = proxy.get("/.well-known/amorphos").await;
    assert!(
        status == 200 && reply.contains("connection-protocols"),
        "{reply}"
    );
    for path in ["/.amorphos", "/connect", "/.well-known/amorphos/x"] {
        let (status, reply) = proxy.get(path).await;
        assert!(
            status == 308 && reply.contains(&format!("https://a.example{path}\r\n")),
            "{reply}"
        );
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_serves_only_host_information_on_port_80() {
    for (behind_proxy, scheme) in [(true, "http"), (false, "https")] {
        let (host, back) = host(behind_proxy).await;
        let server = recipe("nginx", "listen 80;")
            .replace("http://127.0.0.1:8080", &format!("{scheme}://{back}"));
        serves_only_host_information(Proxy::nginx(&host, &server).await).await;
    }
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn caddy_serves_only_host_information_on_port_80() {
    let (host, back) = host(true).await;
    let site = recipe("caddyfile", "http://a.example").replace("127.0.0.1:8080", &back.to_string());
    serves_only_host_information(Proxy::caddy(&host, &site).await).await;
}

/// The line for `server` in the page's table that has `mark` in it.
fn line(server: &str, mark: &str) -> &'static str {
    let rows = include_str!("../../../docs/deployment.md").lines();
    let rows = rows.filter_map(|row| row.strip_prefix(&format!("| {server} | `")));
    let found: Vec<_> = rows.filter(|row| row.contains(mark)).collect();
    assert_eq!(found.len(), 1, "{server} lines with {mark:?}");
    found[0].trim_end_matches("` |")
}

#[tokio::test]
#[ignore = "needs nginx and Caddy"]
async fn a_web_site_leads_to_the_endpoint_by_a_redirect_or_by_a_file() {
    for (server, mark) in [
        ("nginx", "307"),
        ("nginx", "/srv/"),
        ("Caddy", "307"),
        ("Caddy", "/srv/"),
    ] {
        let site = Site::new(["a.example", "example.org", "amorphos.example.org"]);
        let mut host = site.daemon("amorphos.example.org", "");
        let named = recipe("toml", "endpoint =").to_owned();
        let config = host.read("amorphos.toml");
        host.write("amorphos.toml", named + config.split_once('\n').unwrap().1);
        fs::create_dir_all(host.path("www/.well-known")).unwrap();
        host.write("www/.well-known/amorphos", host.run(&["info"]).await.ok());

        let line = line(server, mark).replace("/srv/www", host.path("www").to_str().unwrap());
        let web = match server {
            "nginx" => Proxy::nginx(&host, &format!("server {{\n{line}\n}}")).await,
            _ => {
                let block = format!(
                    "http://example.org {{\n{}\n}}",
                    line.replace("`, then `", "\n")
                );
                Proxy::caddy(&host, &block).await
            }
        };
        let front = TcpListener::bind(site.address("example.org"))
            .await
            .unwrap();
        end_tls(front, site.authority(), "example.org", web.port.address());
        let (peer, ()) = tokio::join!(site.start("a.example", ""), host.start());
        for (from, to) in [(&peer, "example.org"), (&host, "a.example")] {
            from.run(&["call", to, "status", "monitor", "ping"])
                .await
                .ok();
            let checked = from.run(&["inspect", "example.org"]).await;
            assert!(checked.ok().contains("connections at amorphos.example.org"));
        }
    }
}

#[tokio::test]
async fn the_certbot_hook_renews_the_hosts_certificate_and_no_other() {
    assert!(recipe("sh", "certbot certonly").contains("deploy/certbot-hook.sh"));
    let site = Site::new(["a.example"]);
    let host = site.start("a.example", "").await;
    let group = host.path("").metadata().unwrap().gid();
    let hook = include_str!("../../../deploy/certbot-hook.sh")
        .replace("folder=/etc/amorphos", "folder=.")
        .replace("group=amorphos", &format!("group={group}"));
    for (name, is_ours) in [("www.a.example", false), ("a.example", true)] {
        let issued = site.authority().issue(&name.parse().unwrap()).unwrap();
        let live = host.path("live").join(name);
        fs::create_dir_all(&live).unwrap();
        for (file, pem) in [
            ("fullchain.pem", &issued.certificate),
            ("privkey.pem", &issued.key),
        ] {
            // What certbot keeps there is links to its archive.
            host.write(file, pem);
            symlink(host.path(file), live.join(file)).unwrap();
        }
        let mut renew = host.program("sh", &["-c", &hook]);
        renew.env("RENEWED_LINEAGE", live);
        Output::of(renew, b"").await.ok();
        assert_eq!(host.read("cert.pem") == issued.certificate, is_ours);
    }
    assert_eq!(
        host.path("key.pem").metadata().unwrap().mode() & 0o777,
        0o640
    );
    wait::until("it is served", async || {
        host.log().contains("renewed certificate")
    })
    .await;
    host.run(&["inspect", "a.example"]).await.ok();
}
