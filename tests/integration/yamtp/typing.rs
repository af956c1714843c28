//! What people write, and what their editors add.

use amorphos::Payload;
use amorphos_yamtp::{Method, Outcome, Page, PageCall};
use base64::prelude::{BASE64_STANDARD, Engine};
use proptest::collection::vec;

use super::*;
use crate::support::bridge::{FORMS, PREFIXES, any_number, any_text, in_every_setup, samples};

in_every_setup!(any_text_and_number_comes_back_as_it_was_written);

/// A request whose message is the JSON text `message`.
fn written(page: &str, envelope: &Value, message: &str) -> String {
    let method = envelope["headers"]["method"].as_str().unwrap();
    let content = with(envelope.clone(), "message", "…").to_string();
    frame(
        &format!("{method} {page} YAMTP/0.0.03"),
        &content.replace("\"…\"", message),
    )
}

#[track_caller]
fn assert_data(response: &Received, data: &str) {
    let expected = format!(r#""message":{{"data":{data},"passes":true}}"#);
    assert!(
        response.text.contains(&expected),
        "{data} in {}",
        response.text
    );
}

async fn any_text_and_number_comes_back_as_it_was_written(setup: Setup) {
    let rig = rig(setup, Settings::default()).await;
    let (writer, reader) = (&mut rig.tls_client().await, &mut rig.tls_client().await);
    let post = envelope("POST", json!({}));
    let cases = samples((vec(any_text(), 5), vec(any_number(), 30)), 12);
    for (key, (texts, numbers)) in cases.into_iter().enumerate() {
        let (texts, first) = (json!(texts), &numbers[0]);
        let value = format!(
            r#"{{"a":{first},"b":[[{}]],"c":{texts}}}"#,
            numbers.join(",")
        );
        assert_data(
            &exchange(writer, &written(ECHO, &post, &value)).await,
            &value,
        );

        let encoded = with(post.clone(), "message", BASE64_STANDARD.encode(&value));
        assert_data(
            &ask(writer, ECHO, with(encoded, "headers.enc", "BASE64")).await,
            &value,
        );

        let message = format!(r#"{{"key":"{key}","value":{value}}}"#);
        let put = written(RECORDS, &as_ada("PUT", json!({})), &message);
        assert!(exchange(writer, &put).await.passes());
        let get = envelope("GET", json!({"key": key.to_string()}));
        assert_data(&ask(reader, RECORDS, get.clone()).await, &value);
        assert_data(
            &batch(reader, &format!("GET {RECORDS}"), vec![get]).await,
            &value,
        );
    }
}

#[tokio::test]
async fn numbers_are_kept_in_calls_and_in_the_outbox() {
    let rig = rig(Setup::Home, Settings::default().durable_post(true)).await;
    let numbers = "[1.10,1e400,-0,123456789012345678901234567890]";
    let request: Payload = format!(r#"{{"page":"{ECHO}","message":{numbers}}}"#)
        .parse()
        .unwrap();
    let (host, to) = (rig.host(FRONT), "b.example/yamtp/pages/post");
    let answer: Payload = host.call(to, &request).await.unwrap();
    assert!(answer.as_str().contains(numbers), "{answer}");
    host.send(to, &request).await.unwrap();
}

#[tokio::test]
async fn what_terminals_and_editors_put_before_a_request_is_skipped() {
    let rig = rig(Setup::Engine, Settings::default()).await;
    let post = envelope("POST", "hi");
    for prefix in PREFIXES {
        let c = &mut rig.tls_client().await;
        c.trickle([prefix, native(ECHO, &post).as_bytes()].concat())
            .await;
        assert_eq!(Received::from(c).await.data(), "hi");
    }
    let from_a_file = frame("POST /echo.yamtp YAMTP/0.0.03", &format!("\u{feff}{post}"));
    assert_eq!(
        exchange(&mut rig.tls_client().await, &from_a_file)
            .await
            .data(),
        "hi"
    );
}

#[tokio::test]
async fn a_user_logs_in_with_any_form_of_the_name() {
    let rig = rig(Setup::Engine, Settings::default()).await;
    rig.add_user(FORMS[0], "secret").await;
    let post = as_user(envelope("POST", "hi"), FORMS[1], "secret");
    assert_eq!(
        ask(&mut rig.tls_client().await, ECHO, post).await.data(),
        "hi"
    );
}

#[tokio::test]
async fn a_page_of_your_own_can_keep_numbers_too() {
    let wrap = async |call: PageCall| {
        assert_eq!(call.message(), &json!({"n": [1.1, f64::MAX]}));
        Outcome::pass_json(&format!("[{}, 2.50]", call.message_json()))
    };
    let page = Page::new().on(Method::Post, wrap);
    let rig = rig(Setup::Engine, Settings::default().page("/wrap", page)).await;
    let request = written(
        "/wrap",
        &envelope("POST", json!({})),
        r#"{"n": [1.10, 1e400]}"#,
    );
    let response = exchange(&mut rig.tls_client().await, &request).await;
    assert_data(&response, r#"[{"n":[1.10,1e400]},2.50]"#);
}
