//! The protocol, as another implementation would speak it.

use amorphos::{Context, Error, Failure, Host, Protocol, Service};
use serde_json::{Value, json};

use super::{COUNT, Pair, wanted};
use crate::support::schemas::assert_fits;

async fn ask(host: &Host, action: &str, request: Value) -> Result<Value, Error> {
    assert_fits("streams", &format!("{action}-request"), &request);
    let to = format!("b.example/amorphos-streams/streams/{action}");
    let answer = host.call(to, &request).await?;
    assert_fits("streams", &format!("{action}-answer"), &answer);
    Ok(answer)
}

#[tokio::test(start_paused = true)]
async fn requests_may_be_repeated_and_only_the_reader_can_name_its_stream() {
    let pair = Pair::start().await;
    let (a, c) = (&pair.a, &pair.network.start("c.example", []).await.unwrap());
    let open = json!({
        "id": "one", "protocol": "school", "service": "abacus", "action": "count",
        "payload": wanted(1, 0, "wait"),
    });
    for _ in 0..2 {
        assert_eq!(ask(a, "open", open.clone()).await.unwrap(), json!({}));
    }
    assert_eq!(pair.abacus.alive(), 1);

    let pull = |part: u64, had: u64| json!({"id": "one", "part": part, "had": had, "room": 1000});
    let code = |outcome: Result<Value, Error>| outcome.unwrap_err().code().unwrap().to_owned();
    assert_eq!(code(ask(c, "pull", pull(0, 0)).await), "unknown-stream");
    ask(c, "close", json!({"id": "one"})).await.unwrap();
    for _ in 0..2 {
        let part = ask(a, "pull", pull(0, 0)).await.unwrap();
        assert_eq!(part, json!({"items": [{"n": 0, "text": ""}]}));
    }
    assert_eq!(
        ask(a, "pull", pull(1, 1)).await.unwrap(),
        json!({"items": []})
    );
    for part in [0, 33, u64::MAX] {
        assert_eq!(code(ask(a, "pull", pull(part, 1)).await), "invalid-payload");
    }
    ask(a, "close", json!({"id": "one"})).await.unwrap();
    pair.abacus.until_dropped().await;
    assert_eq!(code(ask(a, "pull", pull(2, 2)).await), "unknown-stream");
}

#[tokio::test(start_paused = true)]
async fn a_host_without_streams_is_explained_in_plain_words() {
    let pair = Pair::start().await;
    let as_released = async |_: Context, open: Value| {
        assert_fits("streams", "open-request", &open);
        Err::<(), _>(Failure::new(
            "unknown-protocol",
            "no protocol \"amorphos-streams\"",
        ))
    };
    let streams = Service::new("streams").action("open", as_released);
    let streams = Protocol::new("amorphos-streams", "1.0.0").service(streams);
    let old = pair.network.start("old.example", [streams]).await.unwrap();
    let opening = pair.a.stream(COUNT.at(old.name()), &wanted(1, 0, "end"));
    let error = opening.await.unwrap_err().to_string();
    assert!(
        error.contains("old.example does not support streams"),
        "{error}"
    );
}
