//! Discovery through web servers that were not set up for it.

use std::time::{Duration, SystemTime};

use amorphos::ErrorKind;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use tokio::time::Instant;

use super::server::{serve, serve_as};
use super::{assert_explains, failed_call, failed_step};
use crate::support::federation::{Federation, Over, name};
use crate::support::mock::{Mock, mock_and_host};
use crate::support::wait::until;

#[tokio::test]
async fn any_reply_that_is_not_host_information_leads_to_the_second_path() {
    let replies: [fn() -> Response; 6] = [
        || StatusCode::FORBIDDEN.into_response(),
        || StatusCode::BAD_GATEWAY.into_response(),
        || "<html>Welcome</html>".into_response(),
        || r#"{"error": "no such user"}"#.into_response(),
        || Redirect::to("/.amorphos").into_response(),
        || Redirect::to("https://nowhere.invalid/").into_response(),
    ];
    for reply in replies {
        let (_hosts, mock, b, _) = mock_and_host().await;
        let info = mock.info().to_string();
        mock.script(move |seen| match seen.path.as_str() {
            "/.well-known/amorphos" => Some(info.clone().into_response()),
            _ => Some(reply()),
        });
        b.discover(&name("m.example")).await.unwrap();
    }
}

#[tokio::test]
async fn a_failure_names_each_path_with_its_result() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|seen| (seen.path == "/.amorphos").then_some(StatusCode::FORBIDDEN));
    let (step, error) = failed_step(&b, "m.example").await;
    assert_eq!(step, "host-info");
    let cause = "/.amorphos: the status is 403; /.well-known/amorphos: the status is 404";
    assert_explains(&error, cause, "pass /.amorphos");
}

#[tokio::test]
async fn no_compression_is_asked_for_and_a_server_that_insists_is_named() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|_| Some(([("content-encoding", "gzip")], vec![0x1f, 0x8b, 8, 0])));
    assert_explains(&failed_call(&b, "m.example").await, "gzip", "uncompressed");
    assert_eq!(
        mock.requests("/.amorphos")[0].headers["accept-encoding"],
        "identity"
    );
}

#[tokio::test]
async fn the_next_address_is_tried_whatever_stage_failed() {
    for certified in ["another.example", "m.example"] {
        let hosts = Federation::new(Over::Any);
        let issued = hosts.loopback.authority().issue(&name(certified)).unwrap();
        let site = (&*issued.certificate, &*issued.key);
        serve_as(&hosts, "m.example", site, async |mut connection| {
            while connection.request().await.is_some() {
                connection.reply(404, "", "").await;
            }
        })
        .await;
        let mock = Mock::start(&hosts, "m.example").await;
        let b = hosts.start("b.example", []).await;
        b.discover(&name("m.example")).await.unwrap();
        b.send("m.example/lab/bench/echo", &()).await.unwrap();
        mock.message(0).await;
    }
}

#[tokio::test]
async fn a_server_that_hangs_up_on_the_first_path_is_asked_for_the_second() {
    let hosts = Federation::new(Over::Any);
    serve(&hosts, "m.example", async |mut connection| {
        let request = connection.request().await.unwrap();
        if request.path == "/.well-known/amorphos" {
            let info = super::server::usual_body(&request).unwrap();
            connection.reply(200, "", &info).await;
        }
    })
    .await;
    let b = hosts.start("b.example", []).await;
    b.discover(&name("m.example")).await.unwrap();
}

async fn retry_after_is_honoured_at(path: &'static str, protocol: &'static str) {
    for as_date in [false, true] {
        let (_hosts, mock, b, _) = mock_and_host().await;
        mock.offer(&[protocol]);
        mock.script(move |seen| {
            let wait = match as_date {
                true => httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(5)),
                false => "4".to_owned(),
            };
            (seen.path == path).then_some((StatusCode::TOO_MANY_REQUESTS, [("retry-after", wait)]))
        });
        let started = Instant::now();
        until("it is asked again", async || {
            let call = b.call::<_, ()>("m.example/lab/bench/echo", &());
            let error = call.timeout(Duration::from_millis(200)).await.unwrap_err();
            assert!(
                matches!(error.kind(), ErrorKind::Overloaded | ErrorKind::TimedOut),
                "{error}"
            );
            mock.requests(path).len() > 1
        })
        .await;
        assert!(started.elapsed() > Duration::from_secs(3), "{as_date}");
        assert!(mock.requests("/.well-known/amorphos").is_empty());
    }
}

#[tokio::test]
async fn retry_after_is_honoured_in_both_forms_at_every_step() {
    tokio::join!(
        retry_after_is_honoured_at("/.amorphos", "https-jwt"),
        retry_after_is_honoured_at("/their/login", "https-jwt"),
        retry_after_is_honoured_at("/their/packets", "https-jwt"),
        retry_after_is_honoured_at("/their/request", "https-token"),
        retry_after_is_honoured_at("/their/socket?vsn=2.0.0", "phoenix-channel"),
    );
}

#[tokio::test]
async fn a_refusal_does_not_say_that_the_issuer_was_busy() {
    let (_hosts, mock, b, _) = mock_and_host().await;
    mock.script(|_| Some((StatusCode::TOO_MANY_REQUESTS, [("retry-after", "20")])));
    for _ in 0..2 {
        mock.authenticate(&b, &mock.assertion(&b))
            .await
            .assert_refused(401, "could not be fetched");
    }
    assert_eq!(mock.requests("/.amorphos").len(), 1);
}
