//! Finding other hosts, and where a host may dial.

use std::time::Duration;

use amorphos::net::{AddressPolicy, Pem};
use amorphos::{Error, ErrorKind, Host, Limits};
use axum::body::Body;
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Redirect};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::support::federation::{Federation, Over, name};
use crate::support::lab::Lab;
use crate::support::mock::{Mock, mock_and_host};
use crate::support::wait::until;

async fn failure(host: &Host, peer: &str) -> Error {
    let error = host
        .call::<_, ()>(format!("{peer}/lab/bench/echo"), &())
        .await
        .unwrap_err();
    assert!(!error.may_have_been_delivered(), "{error}");
    error
}

#[track_caller]
fn assert_says(error: &Error, kind: ErrorKind, words: &str) {
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{:?}: {error}",
        error.kind()
    );
}

#[tokio::test]
async fn host_information_is_served_at_both_paths() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    for path in ["/.amorphos", "/.well-known/amorphos"] {
        let info = mock.exchange(&b, Request::get(path), ()).await.json();
        assert_eq!(info["amorphos-version"], "0.1.0");
        assert_eq!(
            info["service-protocols"],
            json!([{"name": "lab", "version": "1.0.0", "services": ["bench"], "parameters": {}}])
        );
        let names: Vec<_> = info["connection-protocols"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| &entry["name"])
            .collect();
        assert_eq!(
            names,
            ["phoenix-channel", "https-jwt", "https-token", "https-token"]
        );
    }
}

#[tokio::test]
async fn the_well_known_path_is_tried_after_a_404_whatever_its_content_type() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let info = mock.info().to_string();
    mock.script(move |seen| match seen.path.as_str() {
        "/.well-known/amorphos" => Some((StatusCode::OK, info.clone())),
        _ => Some((StatusCode::NOT_FOUND, String::new())),
    });
    assert_eq!(
        b.discover(&name("m.example")).await.unwrap().connections()[0].name(),
        "https-jwt"
    );
}

#[tokio::test]
async fn concurrent_callers_share_one_fetch_and_later_ones_the_cache() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let peer = name("m.example");
    assert!(
        join_all((0..50).map(|_| b.discover(&peer)))
            .await
            .iter()
            .all(Result::is_ok)
    );
    mock.log_in(&b).await;
    assert_eq!(mock.requests("/.amorphos").len(), 1);
}

#[tokio::test]
async fn a_failure_is_remembered_briefly() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|_| Some("<html>Welcome</html>"));
    for _ in 0..20 {
        assert_says(
            &b.discover(&name("m.example")).await.unwrap_err(),
            ErrorKind::BadHostInfo,
            "HTML",
        );
    }
    assert!(mock.requests("/.amorphos").len() < 5);
    mock.script(|_| None::<()>);
    until("it is asked again", async || {
        b.discover(&name("m.example")).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn five_redirects_are_followed_and_paths_stay_with_the_name_asked_for() {
    for (hops, followed) in [(5, true), (6, false)] {
        let hosts = Federation::new(Over::Any);
        let (mock, elsewhere) = (
            Mock::start(&hosts, "m.example").await,
            Mock::start(&hosts, "n.example").await,
        );
        let b = hosts.start("b.example", []).await;
        mock.script(|seen| {
            (seen.path == "/.amorphos").then(|| Redirect::permanent("https://N.example/1"))
        });
        let info = mock.info().to_string();
        elsewhere.script(move |seen| match seen.path[1..].parse::<usize>().unwrap() {
            hop if hop < hops => Some(Redirect::temporary(&format!("{}", hop + 1)).into_response()),
            _ => Some(info.clone().into_response()),
        });
        if followed {
            b.notify("m.example/lab/bench/echo", &()).unwrap();
            assert_eq!(mock.message(0).await["host"], "m.example");
        } else {
            assert_says(
                &failure(&b, "m.example").await,
                ErrorKind::BadHostInfo,
                "more than 5 times",
            );
        }
    }
}

#[tokio::test]
async fn the_policy_holds_for_names_literals_mapped_forms_and_each_redirect() {
    let hosts = Federation::new(Over::Any);
    let mock = Mock::start(&hosts, "m.example").await;
    let forbidden = std::net::TcpListener::bind("127.0.0.2:0").unwrap();
    let port = forbidden.local_addr().unwrap().port();
    hosts.resolve("inside.example", forbidden.local_addr().unwrap());
    let b = hosts
        .start_with(
            hosts
                .config("b.example")
                .address_policy(AddressPolicy::new(["127.0.0.1"]).unwrap()),
            [],
        )
        .await;
    mock.script(move |_| Some(Redirect::temporary(&format!("https://127.0.0.2:{port}/"))));
    for peer in [
        "inside.example",
        "m.example",
        &format!("127.0.0.2:{port}"),
        &format!("0x7f.2:{port}"),
        &format!("[::ffff:127.0.0.2]:{port}"),
    ] {
        assert_says(
            &failure(&b, peer).await,
            ErrorKind::NotAllowed,
            "not a public address",
        );
    }
    assert_eq!(mock.requests("/.amorphos").len(), 1);

    let strict = hosts
        .start_with(
            hosts
                .config("a.example")
                .address_policy(AddressPolicy::default()),
            [],
        )
        .await;
    assert_says(
        &failure(&strict, &format!("localhost:{}", mock.address.port())).await,
        ErrorKind::NotAllowed,
        "not a public address",
    );
    forbidden.set_nonblocking(true).unwrap();
    assert_eq!(
        forbidden.accept().unwrap_err().kind(),
        std::io::ErrorKind::WouldBlock
    );
}

#[tokio::test]
async fn a_redirect_away_from_https_is_not_followed() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|_| Some(Redirect::temporary("http://m.example/.amorphos")));
    assert_says(
        &failure(&b, "m.example").await,
        ErrorKind::BadHostInfo,
        "not a plain HTTPS address",
    );
}

#[tokio::test]
async fn an_advertised_path_cannot_leave_its_host_and_credentials_follow_no_redirect() {
    for path in [
        "https://n.example/their/login",
        "//n.example/their/login",
        "\\\\\\\\n.example/their/login",
        "https://m.example:444/x",
        "/their/login",
    ] {
        let hosts = Federation::new(Over::Any);
        let (mock, elsewhere) = (
            Mock::start(&hosts, "m.example").await,
            Mock::start(&hosts, "n.example").await,
        );
        let b = hosts.start("b.example", []).await;
        let info = mock.info().to_string().replace("/their/login", path);
        mock.script(move |seen| match seen.path.as_str() {
            "/.amorphos" => Some(info.clone().into_response()),
            _ => Some(Redirect::temporary("https://n.example/their/login").into_response()),
        });
        let error = failure(&b, "m.example").await;
        match path {
            "/their/login" => assert_says(&error, ErrorKind::Refused, "307"),
            _ => assert_says(
                &error,
                ErrorKind::BadHostInfo,
                "must be a path on that host",
            ),
        }
        assert!(elsewhere.requests("/their/login").is_empty());
    }
}

#[tokio::test]
async fn host_information_is_bounded_in_size_and_time() {
    let hosts = Federation::new(Over::Any);
    for (host, size) in [
        ("under.example", 64 << 10),
        ("over.example", (64 << 10) + 1),
    ] {
        let mock = Mock::start(&hosts, host).await;
        let info = mock.info().to_string();
        mock.script(move |_| Some(info.clone() + &" ".repeat(size - info.len())));
    }
    let spaces = || stream::repeat_with(|| Ok::<_, std::io::Error>(vec![b' '; 1024]));
    Mock::start(&hosts, "endless.example")
        .await
        .script(move |_| Some(Body::from_stream(spaces().take(1 << 20))));
    Mock::start(&hosts, "slow.example")
        .await
        .script(move |_| Some(Body::from_stream(spaces().take(1).chain(stream::pending()))));
    let mut limits = Limits::default();
    limits.host_info_timeout = Duration::from_secs(3);
    let b = hosts
        .start_with(hosts.config("b.example").limits(limits), [])
        .await;

    b.discover(&name("under.example")).await.unwrap();
    assert_says(
        &failure(&b, "over.example").await,
        ErrorKind::BadHostInfo,
        "host-info-bytes of 65536",
    );
    assert_says(
        &failure(&b, "endless.example").await,
        ErrorKind::BadHostInfo,
        "host-info-bytes of 65536",
    );
    assert_says(
        &failure(&b, "slow.example").await,
        ErrorKind::TimedOut,
        "host-info-timeout of 3s",
    );
}

#[tokio::test]
async fn an_address_family_that_leads_nowhere_does_not_hide_the_other() {
    let hosts = Federation::new(Over::Any);
    let ours = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = ours.local_addr().unwrap();
    // A listener whose queue is full leaves further connections unanswered, as a dead route does.
    let silent = tokio::net::TcpSocket::new_v6().unwrap();
    silent.bind("[::1]:0".parse().unwrap()).unwrap();
    let silent = silent.listen(0).unwrap();
    let nowhere = silent.local_addr().unwrap();
    let connect = || std::net::TcpStream::connect_timeout(&nowhere, Duration::from_millis(300));
    let queued: Vec<_> = (0..8).map_while(|_| connect().ok()).collect();
    assert!(queued.len() < 8, "the listener never fell silent");
    hosts.resolve("dual.example", nowhere);
    hosts.resolve("dual.example", address);
    hosts
        .start_with(
            hosts.config("dual.example").listener(ours),
            [Lab::new().protocol()],
        )
        .await;
    let a = hosts.start("a.example", []).await;
    a.call::<_, ()>("dual.example/lab/bench/echo", &())
        .await
        .unwrap();
}

#[tokio::test]
async fn a_tls_failure_keeps_its_cause() {
    let hosts = Federation::new(Over::Any);
    hosts.resolve(
        "alias.example",
        hosts.loopback.address("c.example").unwrap(),
    );
    hosts.start("c.example", []).await;
    let unknown = amorphos::dev::Authority::new()
        .unwrap()
        .issue(&name("b.example"))
        .unwrap();
    hosts
        .start_with(
            hosts
                .config("b.example")
                .certificate(Pem::text(unknown.certificate), Pem::text(unknown.key)),
            [],
        )
        .await;
    let a = hosts.start("a.example", []).await;

    assert_says(
        &failure(&a, "alias.example").await,
        ErrorKind::Tls,
        "for another name",
    );
    let chainless = failure(&a, "b.example").await;
    assert_says(&chainless, ErrorKind::Tls, "no chain");
    assert!(chainless.advice().unwrap().contains("full chain"));
    let last = a.inspect("b.example").await.pop().unwrap();
    assert_eq!(
        (last.step.as_str(), last.outcome.unwrap_err().to_string()),
        ("tls", chainless.to_string())
    );
}

#[tokio::test]
async fn having_no_protocol_in_common_names_both_sides() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    let info = mock.info().to_string().replace("1.0.0", "2.0.0");
    mock.script(move |_| Some(info.clone()));
    let error = failure(&b, "m.example").await;
    assert_says(
        &error,
        ErrorKind::NoCommonProtocol,
        "m.example offers [https-jwt 2.0.0], and we offer [phoenix-channel 1.0.0",
    );
}
