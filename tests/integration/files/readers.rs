//! Who may read a file.

use amorphos::files::{Access, Reference};
use amorphos::{Context, ErrorKind, HostList, Protocol, Service};

use super::{Hosts, MIB, assert_fails, assert_gets, content, share};
use crate::support::federation::Over;

#[tokio::test]
async fn a_host_that_is_no_reader_hears_the_same_as_for_a_file_that_does_not_exist() {
    let hosts = Hosts::new(Over::Memory);
    let (a, b) = hosts.pair().await;
    let mut absent = share(&a, b"secret").await;
    absent.id = "0".repeat(32);
    let expected = assert_fails(&b, &absent, "no such file").await;
    assert_eq!(expected.code(), Some("unknown-file"));
    for bytes in [&b"secret"[..], b""] {
        for readers in [&[][..], &["c.example", "*.b.example"]] {
            let file = a.files().put(bytes).allow(readers).await.unwrap();
            let error = assert_fails(&b, &file, "no such file").await;
            assert_eq!(error.failure(), expected.failure());
            assert_gets(&a, &file, bytes).await;
        }
    }
}

#[tokio::test]
async fn a_change_of_readers_a_ban_and_a_removal_hold_at_once() {
    let hosts = Hosts::new(Over::Memory);
    let (a, b) = hosts.pair().await;
    let (files, file) = (a.files(), share(&a, b"x").await);
    assert!(files.allow(&file.id, ["c.example"]).await.unwrap());
    assert_fails(&b, &file, "no such file").await;
    files.allow(&file.id, ["b.example"]).await.unwrap();
    assert_gets(&b, &file, b"x").await;

    let removed = share(&a, b"x").await;
    assert!(files.remove(&removed.id).await.unwrap());
    assert!(!files.allow(&removed.id, ["*"]).await.unwrap());
    assert_fails(&b, &removed, "no such file").await;
    assert_fails(&a, &removed, "no such file").await;
    assert_eq!(super::files_in(&hosts.path("a.example", "files")).len(), 1);

    b.set_lists(HostList::all(), HostList::new(["a.example"]).unwrap());
    let banned = assert_fails(&b, &file, "rule out").await;
    assert_eq!(banned.kind(), ErrorKind::NotAllowed);
}

#[tokio::test]
async fn a_guard_sees_the_reader_and_the_file_and_has_the_last_word() {
    let hosts = Hosts::new(Over::Any);
    let guard = async |access: Access| {
        let is_for_it = access.file.name.as_deref() == Some(access.reader.as_str());
        Ok(is_for_it != access.is_listed)
    };
    let config = hosts.config("a.example").file_guard(guard);
    let (a, b) = tokio::join!(hosts.start_with(config), hosts.start("b.example"));
    let bytes = content(MIB);
    let put = || a.files().put(&bytes[..]).name("b.example");
    assert_gets(&b, &put().await.unwrap(), &bytes).await;
    assert_fails(&b, &put().allow(["*"]).await.unwrap(), "no such file").await;
    assert_gets(&b, &share(&a, &bytes).await, &bytes).await;
}

#[tokio::test]
async fn the_cache_never_shows_what_we_hold() {
    let hosts = Hosts::new(Over::Memory);
    let ((a, b), c) = (hosts.pair().await, hosts.start("c.example").await);
    let file = a.files().put(&b"secret"[..]).allow(["b.example"]);
    let file = file.await.unwrap();
    assert_gets(&b, &file, b"secret").await;

    let changed = |change: &dyn Fn(&mut Reference)| {
        let mut file = file.clone();
        change(&mut file);
        file
    };
    let at_c = changed(&|file| file.host = c.name().clone());
    assert_fails(&b, &at_c, "no such file").await;
    assert_fails(
        &b,
        &changed(&|file| file.id = "other".into()),
        "no such file",
    )
    .await;
    let at_b = changed(&|file| file.host = b.name().clone());
    assert_fails(&c, &at_b, "no such file").await;
    assert_fails(&b, &changed(&|file| file.id = "../x".into()), "`id`").await;
    assert_fails(&b, &changed(&|file| file.sha256 = "AB".into()), "`sha256`").await;
    assert_fails(&b, &changed(&|file| file.bytes = u64::MAX), "file-bytes").await;
}

#[tokio::test]
async fn a_reference_that_arrives_is_not_fetched_until_the_application_asks() {
    let hosts = Hosts::new(Over::Memory);
    let desk = Service::new("desk").action("note", async |_: Context, file: Reference| Ok(file));
    let inbox = Protocol::new("inbox", "1.0.0").service(desk);
    let config = hosts.config("b.example");
    let b = hosts.federation.start_with(config, [inbox]).await;
    let a = hosts.start("a.example").await;
    let file = share(&a, b"photo").await;
    let noted: Reference = a.call("b.example/inbox/desk/note", &file).await.unwrap();
    assert_eq!(a.files().stats().sent_bytes, 0);
    assert_gets(&b, &noted, b"photo").await;
    assert_eq!(a.files().stats().sent_bytes, 5);
}
