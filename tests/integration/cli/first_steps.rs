//! From nothing to a running host, and what can be wrong at the start.

use std::os::unix::fs::PermissionsExt;

use crate::support::daemon::{PROGRAM, Port, Site};

#[tokio::test]
async fn two_hosts_made_by_init_call_each_other_unedited() {
    let (site, ports) = (Site::new([]), [Port::reserve(), Port::reserve()]);
    let names = ports
        .each_ref()
        .map(|port| format!("localhost:{}", port.address().port()));
    let mut hosts = [site.blank(), site.blank()];
    for (host, name) in hosts.iter_mut().zip(&names) {
        host.run(&["init", name]).await.ok();
        host.start().await;
    }
    for (host, other) in hosts.iter().zip(names.iter().rev()) {
        let post = [
            "call",
            other,
            "example",
            "repository",
            "post-example",
            r#"{"text":"hi"}"#,
        ];
        assert_eq!(host.run(&post).await.ok(), r#"{"status":"ok"}"#);
        assert_eq!(
            host.run(&["peers", "--json"]).await.lines()[0]["host"],
            **other
        );
        for secret in ["key.pem", "data/admin-token"] {
            let mode = host.path(secret).metadata().unwrap().permissions().mode();
            assert_eq!(mode & 0o777, 0o600, "{secret}");
        }
    }
    let checked = site.blank().run(&["inspect", &names[0]]).await;
    assert!(
        checked
            .ok()
            .contains("reachable; start your host to test the login")
    );
    for host in &mut hosts {
        host.stop().await;
        host.run(&["peers"])
            .await
            .fails(&["is not running", "amorphos serve"]);
    }
}

#[tokio::test]
async fn what_init_writes_serves_behind_a_proxy_without_a_certificate() {
    let mut host = Site::new([]).blank();
    host.run(&["init", "a.example"]).await.ok();
    let config = host
        .read("amorphos.toml")
        .replace("# behind-proxy", "behind-proxy");
    let has_ipv6 = std::net::UdpSocket::bind("[::]:0").is_ok();
    let everywhere = if has_ipv6 { "[::]:443" } else { "0.0.0.0:443" };
    assert!(
        config.contains(&format!("\nlisten = \"{everywhere}\"")) && config.contains("\ncert = ")
    );
    host.write("amorphos.toml", config.replace(everywhere, "127.0.0.1:0"));
    host.start().await;
    host.stop().await;

    // Half a pair is a mistake all the same.
    host.write("key.pem", "");
    host.run(&["serve"]).await.fails(&["cert.pem"]);
}

#[tokio::test]
async fn init_overwrites_nothing() {
    for file in ["amorphos.toml", "key.pem"] {
        let host = Site::new([]).blank();
        host.write(file, "mine");
        host.run(&["init", "localhost:8443"])
            .await
            .fails(&[file, "already exists"]);
        assert_eq!(host.read(file), "mine");
        assert_eq!(host.path("").read_dir().unwrap().count(), 1);
    }
}

#[tokio::test]
async fn commands_find_each_of_two_hosts_with_the_least_configuration() {
    let site = Site::new([]);
    let mut hosts = [("a.example", site.blank()), ("b.example", site.blank())];
    for (name, host) in &mut hosts {
        host.write(
            "amorphos.toml",
            format!("name = '{name}'\nlisten = '127.0.0.1:0'\nbehind-proxy = true"),
        );
        host.start().await;
    }
    for (name, host) in &hosts {
        assert_eq!(
            host.run(&["call", name, "status", "monitor", "ping"])
                .await
                .ok(),
            "{}"
        );
    }
    let a = &mut hosts[0].1;
    a.write(
        "other.toml",
        a.read("amorphos.toml").replace("a.example", "c.example"),
    );
    a.run(&["peers", "--config", "other.toml"])
        .await
        .fails(&["running here is a.example"]);
    a.kill().await;
    a.run(&["peers"]).await.fails(&["is not running"]);
}

#[tokio::test]
async fn what_stops_a_start_is_named_with_its_cure() {
    let site = Site::new(["a.example"]);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let other = site
        .authority()
        .issue(&"b.example".parse().unwrap())
        .unwrap();
    for (variable, value, words) in [
        (
            "AMORPHOS_LISTEN",
            &*taken,
            [&*taken, "stop the program that uses the port"],
        ),
        (
            "AMORPHOS_ADMIN_LISTEN",
            &taken,
            ["[admin]", "stop the program that uses the port"],
        ),
        (
            "AMORPHOS_TLS_KEY",
            "gone.pem",
            ["gone.pem", "check the path"],
        ),
        (
            "AMORPHOS_TLS_CERT",
            "other.pem",
            ["for another name", "get one for a.example"],
        ),
    ] {
        let mut host = site.daemon("a.example", "");
        host.write("other.pem", &other.certificate);
        host.set(variable, value);
        host.run(&["serve"]).await.fails(&words);
    }
}

#[tokio::test]
async fn wrong_usage_exits_with_2_and_completions_name_the_commands() {
    let host = Site::new([]).blank();
    for wrong in [
        &["call", "b.example"][..],
        &["outbox", "drop"],
        &["init", "https://a.example"],
        &[],
    ] {
        assert_eq!(host.run(wrong).await.code, Some(2), "{wrong:?}");
    }
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            host.run(&["completions", shell])
                .await
                .ok()
                .contains("order-key")
        );
    }
    host.run(&["serve"])
        .await
        .fails(&["amorphos.toml", "amorphos init"]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_daemon_raises_its_limit_on_open_files() {
    let mut host = Site::new(["a.example"]).daemon("a.example", "");
    let lowered = r#"ulimit -n 500; ulimit -Sn 100; exec "$0" serve"#;
    host.start_as(host.program("sh", &["-c", lowered, PROGRAM]))
        .await;
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", host.pid())).unwrap();
    let files = limits.lines().find(|line| line.contains("open files"));
    assert_eq!(files.unwrap().matches(" 500 ").count(), 2, "{limits}");
    assert!(host.log().contains("raise it with LimitNOFILE"));
}
