//! Certificates as operators make and join them.

use amorphos::net::Pem;
use amorphos::{Config, Host};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::{assert_explains, failed_step};
use crate::support::daemon::Site;
use crate::support::federation::{Federation, Over, name};
use crate::support::wait::until;

/// Starts `x.example` with this certificate, and `a.example`, which trusts `trusted`.
async fn visitor(hosts: &Federation, chain: Pem, key: &KeyPair, trusted: Option<&str>) -> Host {
    let config = hosts
        .config("x.example")
        .listen("127.0.0.1:0".parse().unwrap());
    let config = config.certificate(chain, Pem::text(key.serialize_pem()));
    let address = hosts.start_with(config, []).await.local_addr().unwrap();
    hosts.resolve("x.example", address);
    hosts.resolve("alias.example", address);
    let trusted = trusted.into_iter().map(Pem::text);
    let config = trusted.fold(hosts.config("a.example"), Config::trust);
    hosts.start_with(config, []).await
}

fn authority(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters
}

#[tokio::test]
async fn a_chain_is_served_however_its_files_were_joined() {
    let new_key = || KeyPair::generate().unwrap();
    let root = CertifiedIssuer::self_signed(authority("root"), new_key()).unwrap();
    let middle = CertifiedIssuer::signed_by(authority("middle"), new_key(), &root).unwrap();
    let (leaf, key) = (CertificateParams::new(["x.example".to_owned()]), new_key());
    let (leaf, middle) = (
        leaf.unwrap().signed_by(&key, &middle).unwrap().pem(),
        middle.pem(),
    );
    let both = format!("{leaf}{middle}");
    let utf_16 = format!("\u{feff}{both}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let joinings = [
        format!("{}{middle}", leaf.trim_end()),
        format!("\u{feff}{leaf}\u{feff}{middle}"),
        format!("{middle}{leaf}"),
        format!("subject=CN = x\n{leaf}\n\n{}{middle}", key.serialize_pem()),
        both.replace('\n', " \r\n    "),
        both.replace('\n', " "),
        both.replace('\n', "\\n"),
    ];
    for joined in joinings.map(String::into_bytes).into_iter().chain([utf_16]) {
        let (hosts, file) = (
            Federation::new(Over::Any),
            tempfile::NamedTempFile::new().unwrap(),
        );
        std::fs::write(&file, &joined).unwrap();
        let a = visitor(&hosts, Pem::file(file.path()), &key, Some(&root.pem())).await;
        let found = a.discover(&name("x.example")).await;
        assert!(found.is_ok(), "{found:?} for {}", joined.escape_ascii());
    }
}

#[tokio::test]
async fn a_self_signed_certificate_works_if_it_is_listed_and_only_as_it_says() {
    let key = KeyPair::generate().unwrap();
    // As `openssl req -x509` makes it: it calls itself an authority.
    let good = authority("x.example").self_signed(&key).unwrap().pem();
    let mut expired = authority("x.example");
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let expired = expired.self_signed(&key).unwrap().pem();
    let commented_out = format!("{expired}# {}", good.replace('\n', "\n# "));

    let hosts = Federation::new(Over::Any);
    let a = visitor(&hosts, Pem::text(&good), &key, Some(&good)).await;
    a.discover(&name("x.example")).await.unwrap();
    assert_explains(
        &failed_step(&a, "alias.example").await.1,
        "another name",
        "",
    );

    for (served, trusted, cause, cure) in [
        (&good, None, "self-signed", "`ca`"),
        (&good, Some(&*commented_out), "self-signed", "`ca`"),
        (&expired, Some(&*expired), "has expired", "renew"),
    ] {
        let hosts = Federation::new(Over::Any);
        let a = visitor(&hosts, Pem::text(served), &key, trusted).await;
        assert_explains(&failed_step(&a, "x.example").await.1, cause, cure);
    }
}

#[tokio::test]
async fn a_host_tells_when_its_certificate_expires_and_follows_a_renewal() {
    let (key, file) = (
        KeyPair::generate().unwrap(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let issue = |year| {
        let mut parameters = authority("x.example");
        parameters.not_after = rcgen::date_time_ymd(year, 1, 1);
        std::fs::write(&file, parameters.self_signed(&key).unwrap().pem()).unwrap();
        Some(std::time::SystemTime::from(parameters.not_after))
    };
    let expired = issue(2001);
    let config = Config::new(name("x.example"))
        .certificate(Pem::file(file.path()), Pem::text(key.serialize_pem()));
    let host = amorphos::builder(config).start().await.unwrap();
    assert_eq!(host.tls().expires(), expired);
    let renewed = issue(2101);
    until("it is renewed", async || host.tls().expires() == renewed).await;
}

#[tokio::test]
async fn a_machine_without_system_roots_says_so_and_blames_no_peer() {
    let site = Site::new(["a.example", "b.example"]);
    let (mut a, mut b) = (site.daemon("a.example", ""), site.daemon("b.example", ""));
    b.start().await;
    a.write(
        "ca.pem",
        authority("another")
            .self_signed(&KeyPair::generate().unwrap())
            .unwrap()
            .pem(),
    );
    a.set("SSL_CERT_FILE", "none.pem");
    a.set("SSL_CERT_DIR", "none");
    let output = a.run(&["inspect", "b.example"]).await;
    assert!(
        output.stdout.contains("trust store is empty") && output.stdout.contains("ca-certificates"),
        "{}",
        output.stdout
    );
    a.start().await;
    until("it warns", async || {
        a.log().contains("trust store is empty")
    })
    .await;
}

#[tokio::test]
async fn a_short_rsa_key_is_called_too_short() {
    let key = Pem::text(KeyPair::generate().unwrap().serialize_pem());
    let config =
        Config::new(name("x.example")).certificate(Pem::text(include_str!("rsa-1024.pem")), key);
    let error = amorphos::builder(config)
        .start()
        .await
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("too short") && error.contains("1024"),
        "{error}"
    );
}
