//! Settings that could never get a certificate stop the start, and name the cure.

use amorphos::Config;
use amorphos::net::{Acme, Pem};
use tempfile::TempDir;

use super::{A, ordering_host};
use crate::support::daemon::{Port, Site};
use crate::support::federation::name;

#[tokio::test]
async fn a_mistake_in_the_table_is_named() {
    let (site, closed) = (Site::new([A]), Port::reserve());
    let directory = format!("https://{}/dir", closed.address());
    let contact = "contact = 'admin@a.example'";
    for (from, to, words) in [
        (
            "= true",
            "= false",
            "`tls.acme.agree-to-terms`: no certificate",
        ),
        (
            "agree-to-terms = true",
            "",
            "`tls.acme.agree-to-terms`: it is missing",
        ),
        (contact, "", "`tls.acme.contact`: it is missing"),
        (
            contact,
            "contacts = 'a@a.example'",
            "did you mean `contact`",
        ),
        ("admin@a.example", "admin", "not one email address"),
        ("https://", "http://", "not an https URL"),
        (
            "= true",
            "= true\nexternal-account-id = 'a'",
            "external-account-key",
        ),
        ("[tls]\n", "behind-proxy = true\n[tls]\n", "only the proxy"),
        ("cert.pem", "ca.pem", "replaces `cert` and `key`"),
    ] {
        let host = ordering_host(&site, &directory, "");
        host.write(
            "amorphos.toml",
            host.read("amorphos.toml").replace(from, to),
        );
        host.run(&["serve"]).await.fails(&[words]);
    }
}

#[tokio::test]
async fn a_mistake_in_rust_is_named() {
    let (site, closed, folder) = (Site::new([]), Port::reserve(), TempDir::new().unwrap());
    let acme = Acme::new("admin@a.example").directory(format!("https://{}/dir", closed.address()));
    let bare = Config::new(name(A)).acme(acme.clone().agree_to_terms());
    let good = bare.clone().data_dir(folder.path());
    let issued = site.authority().issue(&name(A)).unwrap();
    let (chain, key) = (Pem::text(issued.certificate), Pem::text(issued.key));
    for (config, words) in [
        (bare, "data_dir"),
        (good.clone().acme(acme), "terms"),
        (good.clone().behind_proxy(), "only the proxy"),
        (good.certificate(chain, key), "a certificate too"),
    ] {
        let error = amorphos::builder(config).start().await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn init_offers_acme_for_a_public_name_and_agrees_to_nothing_unasked() {
    let site = Site::new([]);
    let host = site.blank();
    let unagreed = host.run(&["init", A, "--acme", "admin@a.example"]).await;
    assert!(unagreed.code == Some(2) && unagreed.stderr.contains("--agree-to-terms"));
    let local = [
        "init",
        "localhost",
        "--acme",
        "admin@a.example",
        "--agree-to-terms",
    ];
    host.run(&local).await.fails(&["public DNS name"]);
    assert!(host.run(&["init", A]).await.ok().contains("[tls.acme]"));
    let written = host.read("amorphos.toml");
    assert!(written.contains("\n# [tls.acme]\n") && written.contains("\n# agree-to-terms"));
}
