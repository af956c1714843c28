//! What the machine, its users and their tools do to a host.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::os::unix::fs::{MetadataExt, chown};
use std::process::Command;

use tokio::net::TcpStream;

use super::add_user;
use super::configuration::host;
use super::forwarding::{Program, entry};
use crate::support::daemon::{Daemon, Port, Site};
use crate::support::wait;

async fn users(host: &Daemon) -> (usize, String) {
    let listed = host.run(&["user", "list", "--json"]).await;
    (listed.ok().lines().count(), listed.stderr)
}

#[tokio::test]
async fn the_variables_that_kubernetes_sets_for_services_are_ignored() {
    let mut host = host("");
    for service in [
        "",
        "_MIRA",
        "_EXON",
        "_ADMIN",
        "_TLS",
        "_SERVICE_1",
        "_STORE",
    ] {
        for (name, value) in [
            ("SERVICE_HOST", "fd00::7"),
            ("SERVICE_PORT", "7000"),
            ("SERVICE_PORT_CHAT", "7000"),
            ("PORT", "tcp://10.0.0.7:7000"),
            ("PORT_7000_TCP", "tcp://10.0.0.7:7000"),
            ("PORT_7000_TCP_PROTO", "tcp"),
            ("PORT_7000_TCP_PORT", "7000"),
            ("PORT_53_UDP_ADDR", "10.0.0.7"),
        ] {
            host.set(&format!("AMORPHOS{service}_{name}"), value);
        }
    }
    host.start().await;
    let offered = host.get("/v1/host").await["info"]["service-protocols"].take();
    assert_eq!(offered.as_array().unwrap().len(), 1, "{offered}");
    assert!(!host.log().contains("AMORPHOS"), "{}", host.log());
    assert_eq!(host.run(&["peers"]).await.stderr, "");

    host.set("AMORPHOS_MIRA_PORT", 7000);
    host.run(&["peers"]).await.fails(&["AMORPHOS_MIRA_PORT"]);
}

#[tokio::test]
async fn a_line_end_after_a_variable_is_no_part_of_it() {
    let program = Program::start().await;
    for end in ["\n", "\r\n"] {
        let mut host = host(&entry("desk", &program.url, ""));
        for (name, value) in [
            ("CONFIG", "amorphos.toml"),
            ("DATA_DIR", "data"),
            ("BEHIND_PROXY", "true"),
            ("SERVICE_1_TOKEN", "s3"),
        ] {
            host.set(&format!("AMORPHOS_{name}"), format!("{value}{end}"));
        }
        host.start().await;
        host.run(&["call", "a.example", "orders", "desk", "place"])
            .await
            .ok();
        assert_eq!(
            program.seen.lock().pop().unwrap().0["authorization"],
            "Bearer s3"
        );
        assert!(!host.path(format!("data{end}")).exists());
    }
}

#[tokio::test]
async fn a_tilde_is_the_home_folder() {
    let mut host = host("data-dir = '~/state'");
    host.set("HOME", host.path("home").display());
    add_user(&host, "exon", "ada", "pw").await.ok();
    assert!(host.path("home/state/amorphos.db").exists() && !host.path("~").exists());
    host.set("AMORPHOS_DATA_DIR", "~ada/state");
    let refused = host.run(&["user", "list"]).await;
    refused.fails(&["AMORPHOS_DATA_DIR", "write the path in full"]);
}

#[tokio::test]
async fn data_under_a_name_taken_to_the_letter_still_opens_with_a_warning() {
    for written in ["~/state", "~ada/state", "state\n"] {
        let mut host = host("");
        host.set("HOME", host.path("home").display());
        add_user(&host, "exon", "ada", "pw").await.ok();
        fs::create_dir_all(host.path(written)).unwrap();
        fs::rename(host.path("data"), host.path(written)).unwrap();
        host.set("AMORPHOS_DATA_DIR", written);
        let (found, said) = users(&host).await;
        assert!(found == 1 && said.starts_with("warning: using"), "{said}");
        assert!(!host.path("home").exists() && !host.path("state").exists());
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn root_leaves_no_file_that_the_hosts_owner_cannot_open() {
    const OWNER: u32 = 54_321;
    let mut host = host("");
    let strays = |host: &Daemon| {
        let inside = host.path("data").read_dir().unwrap();
        let all = inside
            .map(|entry| entry.unwrap().path())
            .chain([host.path("data")]);
        let strays = all.filter(|path| path.metadata().unwrap().uid() != OWNER);
        strays.collect::<Vec<_>>()
    };
    chown(host.path(""), Some(OWNER), Some(OWNER)).unwrap();
    assert_eq!(users(&host).await.0, 0);
    assert!(strays(&host).is_empty(), "{:?}", strays(&host));

    // As after a restore, there is only the database. Root's own file stays root's.
    host.write("data/notes", "");
    for command in [&["user", "list"], &["backup", "copy.db"]] {
        for entry in host.path("data").read_dir().unwrap().flatten() {
            if entry.file_name() != "amorphos.db" && entry.file_name() != "notes" {
                fs::remove_file(entry.path()).unwrap();
            }
        }
        host.run(command).await.ok();
        assert_eq!(strays(&host), [host.path("data/notes")], "{command:?}");
    }
    host.start().await;
    host.run(&["keys", "rotate"]).await.ok();
    host.stop().await;
    assert_eq!(strays(&host), [host.path("data/notes")]);
}

#[tokio::test]
async fn a_public_host_made_by_init_listens_on_each_family_that_the_machine_has() {
    let (mut host, reserved) = (Site::new([]).blank(), Port::reserve());
    let port = reserved.address().port();
    host.run(&["init", &format!("a.example:{port}")]).await.ok();
    host.set("AMORPHOS_BEHIND_PROXY", true);
    host.set("AMORPHOS_ADMIN_LISTEN", "127.0.0.1:0");
    host.start().await;
    TcpStream::connect((Ipv4Addr::LOCALHOST, port))
        .await
        .unwrap();
    assert_eq!(
        TcpStream::connect((Ipv6Addr::LOCALHOST, port))
            .await
            .is_ok(),
        TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok()
    );
}

#[tokio::test]
async fn a_host_takes_another_name_only_on_purpose() {
    let mut host = host("");
    host.start().await;
    host.stop().await;
    host.set("AMORPHOS_NAME", "b.example");
    host.run(&["serve"])
        .await
        .fails(&["a.example", "b.example", "renamed-from"]);
    host.set("AMORPHOS_RENAMED_FROM", "c.example");
    host.run(&["serve"])
        .await
        .fails(&["a.example", "b.example"]);
    host.set("AMORPHOS_RENAMED_FROM", "a.example");
    host.start().await;
    assert_eq!(host.get("/v1/host").await["name"], "b.example");
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_host_is_not_ready_while_its_disk_is_full() {
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            _ = Command::new("umount").arg("-l").arg(&self.0).status();
        }
    }
    let mut host = host("");
    let disk = Mounted(host.path("data"));
    fs::create_dir(&disk.0).unwrap();
    let mount = ["-t", "tmpfs", "-o", "size=128m", "tmpfs"];
    assert!(
        Command::new("mount")
            .args(mount)
            .arg(&disk.0)
            .status()
            .unwrap()
            .success()
    );
    host.start().await;
    fs::write(host.path("data/filler"), vec![1; 128 << 20]).unwrap_err();
    let is = async |status| host.http("GET", "/readyz", "").await.0 == status;
    wait::until("it is not ready", async || is(503).await).await;
    let send = ["send", "a.example", "status", "monitor", "ping"];
    host.run(&send).await.fails(&["was not stored"]);
    fs::remove_file(host.path("data/filler")).unwrap();
    wait::until("it is ready", async || is(200).await).await;
    host.run(&send).await.ok();
}
