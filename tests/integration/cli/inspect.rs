//! `inspect` names each cause with its cure, through a running host and without one.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio_rustls::TlsAcceptor;

use super::pair;
use crate::support::daemon::Site;

fn authority(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters
}

fn info(name: &str, connection: &str) -> String {
    let parameters = json!({"websocket-path": "/socket/websocket", "topic-template": "remotes:{{host}}", "keys": []});
    let connections = json!([{"name": connection, "version": "1.0.0", "parameters": parameters}]);
    json!({"amorphos-version": "0.1.0", "name": name, "connection-protocols": connections, "service-protocols": []}).to_string()
}

/// A web server with the one fault that its name says. It gives every request the same reply.
fn serve(site: &Site, name: &str, root: &CertifiedIssuer<'_, KeyPair>) {
    let certified = if name == "misnamed.example" {
        "other.example"
    } else {
        name
    };
    let (mut leaf, key) = (
        CertificateParams::new([certified.to_owned()]).unwrap(),
        KeyPair::generate().unwrap(),
    );
    if name == "expired.example" {
        leaf.not_after = rcgen::date_time_ymd(2001, 1, 1);
    }
    let middle =
        CertifiedIssuer::signed_by(authority("middle"), KeyPair::generate().unwrap(), root)
            .unwrap();
    let mut chain = vec![leaf.signed_by(&key, &middle).unwrap().der().clone()];
    chain.extend((name != "chainless.example").then(|| middle.der().clone()));
    let tls = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(chain, PrivateKeyDer::Pkcs8(key.serialize_der().into()));
    let acceptor = TlsAcceptor::from(Arc::new(tls.unwrap()));

    let body = match name {
        "html.example" => "<!doctype html><html>Welcome</html>".into(),
        "alias.example" => info("other.example", "phoenix-channel"),
        "foreign.example" => info(name, "pigeon\u{1b}[2J"),
        _ => info(name, "phoenix-channel"),
    };
    let date = if name == "skewed.example" {
        "date: Mon, 01 Jan 2001 00:00:00 GMT\r\n"
    } else {
        ""
    };
    let reply = format!(
        "HTTP/1.1 200 OK\r\n{date}connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let listener = amorphos::net::bind(site.address(name)).unwrap();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(stream) = acceptor.accept(socket).await else {
                continue;
            };
            let mut head = BufReader::new(stream).lines();
            while matches!(head.next_line().await, Ok(Some(line)) if !line.is_empty()) {}
            _ = head.get_mut().write_all(reply.as_bytes()).await;
            _ = head.get_mut().shutdown().await;
        }
    });
}

#[tokio::test]
async fn each_fault_is_named_with_its_cure() {
    let faults = [
        (
            "nowhere.invalid",
            "dns",
            "does not resolve",
            "A or AAAA record",
        ),
        (
            "closed.example",
            "tcp",
            "refused",
            "check that the host is running",
        ),
        ("expired.example", "tls", "has expired", "renew"),
        (
            "misnamed.example",
            "tls",
            "for another name",
            "get a certificate for this name",
        ),
        ("chainless.example", "tls", "no chain", "full chain"),
        ("html.example", "host-info", "HTML", "pass /.amorphos"),
        (
            "alias.example",
            "host-name",
            "calls itself other.example",
            "set its `name`",
        ),
        ("skewed.example", "clock", "behind ours", "NTP"),
        (
            "proxied.example",
            "phoenix-channel",
            "did not upgrade",
            "pass the headers Upgrade",
        ),
        (
            "foreign.example",
            "protocols",
            "no common connection protocol",
            "`connections`",
        ),
    ];
    let site = Site::new(faults[1..].iter().map(|fault| fault.0).chain(["a.example"]));
    let root =
        CertifiedIssuer::self_signed(authority("root"), KeyPair::generate().unwrap()).unwrap();
    faults[2..]
        .iter()
        .for_each(|fault| serve(&site, fault.0, &root));
    let mut a = site.daemon("a.example", "");
    a.write("ca.pem", root.pem());
    for running in [false, true] {
        if running {
            a.start().await;
        }
        for (host, step, cause, cure) in faults {
            let output = a.run(&["inspect", host, "--json"]).await;
            output.fails(&[step]);
            let failed = output
                .lines()
                .into_iter()
                .find(|step| step["ok"] == false)
                .unwrap();
            assert_eq!(failed["step"], step, "{failed}");
            assert!(
                failed["detail"].as_str().unwrap().contains(cause),
                "{failed}"
            );
            assert!(
                failed["advice"].as_str().unwrap().contains(cure),
                "{failed}"
            );
        }
    }
    let table = a.run(&["inspect", "foreign.example"]).await.stdout;
    assert!(
        table.contains("FAIL  protocols")
            && table.contains("to mend it: ")
            && !table.contains('\u{1b}')
    );
}

#[tokio::test]
async fn a_login_is_tested_only_by_a_running_host() {
    let (mut a, mut b) = pair("").await;
    let logins = |steps: Vec<serde_json::Value>| {
        steps[8..]
            .iter()
            .map(|step| step["detail"].to_string())
            .collect::<Vec<_>>()
    };
    for host in ["b.example", "a.example"] {
        let found = logins(a.run(&["inspect", host, "--json"]).await.lines());
        assert!(
            found.len() == 3 && found.iter().all(|detail| detail.contains("accepted")),
            "{found:?}"
        );
    }
    b.stop().await;
    b.configure(
        "b.example",
        "connections = ['https-jwt', 'https-token']\ndeny = ['a.example']",
    );
    b.start().await;
    a.set("AMORPHOS_FEDERATION_CONNECTIONS", "https-jwt");
    a.stop().await;
    a.start().await;
    a.run(&["inspect", "b.example"]).await.fails(&["https-jwt"]);
    a.stop().await;
    for (ours, expected) in [
        ("https-jwt", "reachable; start your host"),
        ("https-token", "offered; start your host"),
    ] {
        a.set("AMORPHOS_FEDERATION_CONNECTIONS", ours);
        assert!(
            a.run(&["inspect", "b.example"])
                .await
                .ok()
                .contains(expected)
        );
    }
}
