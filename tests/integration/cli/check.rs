//! `amorphos check`, held against `amorphos serve`.

use std::collections::BTreeSet;
use std::ffi::OsString;

use super::forwarding::entry;
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site};

const A: &str = "a.example";

fn files(host: &Daemon) -> BTreeSet<OsString> {
    let all = std::fs::read_dir(host.path("")).unwrap();
    all.map(|file| file.unwrap().file_name()).collect()
}

#[tokio::test]
async fn check_writes_dials_and_runs_nothing_and_works_beside_the_running_host() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let at = listener.local_addr().unwrap();
    let command = "[[service]]\nprotocol = 'till'\nversion = '1.0.0'\nservice = 'desk'\n\
        actions = ['pay']\ncommand = ['./absent.sh']\ndurable = true\n";
    let good = format!("{FEED}{command}[example]\n[mira]\nlisten = '127.0.0.1:0'\n");
    let shared = format!("[store]\nurl = 'postgres://u@{at}/d'\n[cluster]\nnats = 'nats://{at}'\n");
    let mut host = Site::new([A]).daemon(A, "");
    let before = files(&host);
    for text in [format!("{good}{shared}"), good] {
        host.configure(A, &text);
        let checked = host.run(&["check"]).await;
        assert!(checked.ok().contains("no mistake"));
        assert!(checked.stderr.contains("absent.sh"), "{checked:?}");
        assert_eq!(files(&host), before);
    }
    assert!(listener.accept().is_err());
    host.start().await;
    host.run(&["check"]).await.ok();
}

#[tokio::test]
async fn check_refuses_what_serve_refuses_in_the_same_words() {
    let (site, port) = (Site::new([A]), Port::reserve());
    let (at, url) = (port.address(), format!("http://{}/", port.address()));
    let follow = |rest: &str| format!("[[follow]]\nhost = '{A}'\nprotocol = 'blog'\n{rest}");
    let long = "x".repeat(9000);
    let in_the_file = [
        ("denny = []".into(), "did you mean `deny`"),
        (format!("keep-linked = '{A}'"), "this host itself"),
        (
            entry("desk", &url, "schemas = 'absent.json'"),
            "absent.json",
        ),
        (entry("desk", &url, "schemas = 'ca.pem'"), "not valid JSON"),
        (entry(&long[..200], &url, ""), "name-bytes"),
        (FEED.replace("posts", &long[..200]), "name-bytes"),
        (
            follow(&format!("feed = '{}'\nurl = '{url}'", &long[..200])),
            "name-bytes",
        ),
        (
            follow(&format!("feed = 'posts'\nurl = '{url}{long}'")),
            "must fit",
        ),
        ("[yamtp]\ntls = false".into(), "never sent as plain text"),
        (
            "[mira]\nmembers-per-group = 4000000000".into(),
            "members-per-group",
        ),
        ("[sabc]\nmax-message-size = '1 GiB'".into(), "payload-bytes"),
        (
            format!("[exon]\nlisten = '{at}'\n[sabc]\nwebsocket-listen = '{at}'"),
            "[exon] has that port",
        ),
        (
            format!("[store]\nurl = 'postgres://u@{at}/d?sslmode=often'"),
            "sslmode",
        ),
    ];
    let in_other_files = [
        ("cert.pem", "cert.pem"),
        ("key.pem", "key.pem"),
        ("ca.pem", "ca.pem"),
        ("data/admin-token", "admin-token"),
    ];
    let mut cases = Vec::from_iter(in_the_file.map(|(text, words)| (site.daemon(A, &text), words)));
    for (file, words) in in_other_files {
        let host = site.daemon(A, "");
        std::fs::create_dir(host.path("data")).unwrap();
        host.write(file, "damaged");
        cases.push((host, words));
    }
    let ordering = site.blank();
    let acme = format!("contact = 'nobody'\nagree-to-terms = true\ndirectory = 'https://{at}/'");
    ordering.write(
        "amorphos.toml",
        format!("name = '{A}'\nlisten = '127.0.0.1:0'\n[tls.acme]\n{acme}"),
    );
    let proxied = site.blank();
    let bridge = "behind-proxy = true\n[yamtp]\nlisten = '127.0.0.1:0'";
    proxied.write(
        "amorphos.toml",
        format!("name = '{A}'\nlisten = '127.0.0.1:0'\n{bridge}"),
    );
    cases.extend([(ordering, "email address"), (proxied, "no certificate")]);
    for (host, words) in cases {
        let checked = host.run(&["check"]).await;
        checked.fails(&[words]);
        let served = host.run(&["serve"]).await;
        served.fails(&[checked.stderr.lines().last().unwrap()]);
    }
}

#[tokio::test]
async fn check_reads_the_files_for_nats_without_a_server() {
    let port = Port::reserve();
    let at = port.address();
    let text = format!(
        "[store]\nurl = 'postgres://u@{at}/d'\n[cluster]\nnats = 'nats://{at}'\ncredentials = 'absent.creds'"
    );
    let host = Site::new([A]).daemon(A, &text);
    host.run(&["check"]).await.fails(&["absent.creds"]);
}
