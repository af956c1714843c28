//! What a native client sees, which is the same in every set-up.

use futures_util::future::join_all;

use super::*;
use crate::support::bridge::in_every_setup;
use crate::support::wait;

in_every_setup!(
    both_forms_share_a_connection_and_text_comes_back_as_typed,
    records_are_created_changed_and_marked_deleted,
    writes_need_a_login_and_failures_read_alike,
    encoded_messages_are_decoded,
    an_array_of_requests_gets_an_array_of_responses,
    clients_that_race_create_one_record,
    records_and_accounts_outlive_a_crash,
    curl_is_a_client_and_plain_text_is_refused,
);

async fn get(client: &mut LineClient, key: &str) -> Received {
    ask(client, RECORDS, envelope("GET", json!({"key": key}))).await
}

async fn both_forms_share_a_connection_and_text_comes_back_as_typed(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let text = "Crème 発電機 🔧\0\r\n\r\nDELETE /records.yamtp YAMTP/0.0.03\r\n";
    let request = with(envelope("POST", text), "callback", "App.pages::done");
    let expected = json!({
        "headers": {"method": "POST", "mime": "application/json", "enc": null, "auth": false, "status": 200},
        "message": {"passes": true, "data": text},
        "callback": "App.pages::done",
    });
    let lenient = http(ECHO, &request)
        .replace(FRONT, "A.EXAMPLE:8443")
        .replace("text/json", "text/json; charset=utf-8");
    let by_address = native(ECHO, &request)
        .replace(FRONT, "127.0.0.1")
        .replace("\r\n", "\n");
    c.trickle(native(ECHO, &request)).await;
    c.write(
        [
            lenient,
            by_address,
            http(ECHO, &request).replace("Host:", "Connection: close\r\nHost:"),
        ]
        .concat(),
    )
    .await;
    for version in ["YAMTP/0.0.03", "HTTP/1.1"].repeat(2) {
        let response = Received::from(c).await;
        assert_eq!(
            (&response.head[0], &response.content),
            (&format!("{version} 200 OK"), &expected)
        );
    }
    assert_eq!(c.line().await, None);
}

async fn records_are_created_changed_and_marked_deleted(setup: Setup) {
    let rig = rig(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let value = json!({"näme": ["鍵", 1.5, null]});
    let steps = [
        ("UPDATE", json!(0), false, None),
        ("DELETE", json!(0), false, None),
        ("PUT", value.clone(), true, Some(&value)),
        ("PUT", json!(1), false, Some(&value)),
        ("UPDATE", json!(2), true, Some(&json!(2))),
        ("DELETE", json!(0), true, None),
        ("UPDATE", json!(3), false, None),
        ("DELETE", json!(0), false, None),
        ("PUT", json!(4), true, Some(&json!(4))),
    ];
    for (method, value, passes, after) in steps {
        assert_eq!(
            ask(c, RECORDS, as_ada(method, record("ключ", value)))
                .await
                .passes(),
            passes,
            "{method}"
        );
        let found = get(c, "ключ").await;
        assert_eq!(found.passes().then(|| found.data()), after, "{method}");
    }
    let store = rig.host(rig.engine()).store().await.unwrap();
    let kept = store
        .fetch_one(amorphos::store::sql(
            "SELECT json FROM yamtp_records WHERE deleted = 1",
        ))
        .await;
    assert_eq!(kept.unwrap().get::<String>(0).unwrap(), "2");
    for message in [
        json!({"key": "k"}),
        json!({"key": 1, "value": 1}),
        json!("k"),
    ] {
        assert_eq!(ask(c, RECORDS, as_ada("PUT", message)).await.status(), 422);
    }
}

async fn writes_need_a_login_and_failures_read_alike(setup: Setup) {
    let rig = rig(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let put = envelope("PUT", record("k", 1));
    let wrong_password = ask(c, RECORDS, as_user(put.clone(), "ada", "x")).await;
    let unknown_user = ask(c, RECORDS, as_user(put, "bo", "x")).await;
    assert_eq!(wrong_password.head[0], "YAMTP/0.0.03 401 Unauthorized");
    assert_eq!(
        (wrong_password.head, wrong_password.content),
        (unknown_user.head, unknown_user.content)
    );

    let login = json!({"username": "ada", "password": "correct horse"});
    let older = with(
        with(envelope("POST", json!({"n": 1})), "headers.auth", true),
        "message.authentication",
        login,
    );
    assert_eq!(ask(c, ECHO, older.clone()).await.data(), &json!({"n": 1}));
    assert_eq!(
        ask(c, ECHO, with(older, "message.authentication.password", "x"))
            .await
            .status(),
        401
    );
    // There are no sessions, and credentials count only with `auth`.
    for method in ["PUT", "UPDATE", "DELETE"] {
        assert_eq!(
            ask(
                c,
                RECORDS,
                with(as_ada(method, record("k", 1)), "headers.auth", false)
            )
            .await
            .status(),
            401
        );
    }
    assert!(!get(c, "k").await.passes());
}

async fn encoded_messages_are_decoded(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let cases = [
        (
            "URL",
            "text/plain",
            json!("caf%C3%A9+au%20lait"),
            json!("café au lait"),
        ),
        (
            "BASE64",
            "text/plain",
            json!(["Y2Fmw6k=", "Q2F0"]),
            json!(["café", "Cat"]),
        ),
        ("UU", "text/html", json!("#0V%T"), json!("Cat")),
        (
            "UUENCODE",
            "text/plain",
            json!("begin 644 c\n%8V%FPZD`\n`\nend\n"),
            json!("café"),
        ),
        (
            "BASE64",
            "text/json",
            json!("eyJuIjoxfQ=="),
            json!({"n": 1}),
        ),
    ];
    for (enc, mime, message, decoded) in cases {
        let request = with(
            with(envelope("POST", message), "headers.enc", enc),
            "headers.mime",
            mime,
        );
        assert_eq!(ask(c, ECHO, request).await.data(), &decoded);
    }
    for (enc, message) in [
        ("URL", "100%"),
        ("URL", "%ff"),
        ("BASE64", "*"),
        ("UU", "cat"),
        ("UU", "M0V%T"),
    ] {
        assert_eq!(
            ask(c, ECHO, with(envelope("POST", message), "headers.enc", enc))
                .await
                .status(),
            422
        );
    }
}

async fn an_array_of_requests_gets_an_array_of_responses(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    let last = with(envelope("POST", json!({"n": 1})), "callback", "done");
    let response = batch(
        c,
        "POST /echo.yamtp",
        vec![envelope("POST", "a"), envelope("POST", ""), json!(1), last],
    )
    .await;
    assert_eq!(
        (response.status(), statuses(&response)),
        (200, vec![200, 422, 400, 200])
    );
    assert_eq!(response.content[0]["message"]["data"], "a");
    assert_eq!(response.content[3]["callback"], "done");

    rig.add_user("ada", "correct horse").await;
    let mixed = vec![
        as_ada("PUT", record("k", 7)),
        envelope("GET", json!({"key": "k"})),
        envelope("DELETE", json!({"key": "k"})),
        envelope("PATCH", json!({"key": "k"})),
    ];
    let response = batch(c, "PUT /records.yamtp", mixed).await;
    assert_eq!(statuses(&response), [200, 200, 401, 400]);
    assert_eq!(response.content[1]["headers"]["method"], "GET");
    assert_eq!(response.content[1]["message"]["data"], 7);

    assert_eq!(
        statuses(&batch(c, "POST /echo.yamtp", vec![envelope("POST", "a"); 32]).await),
        [200; 32]
    );
    assert_eq!(
        batch(c, "POST /echo.yamtp", vec![envelope("POST", "a"); 33])
            .await
            .status(),
        413
    );
}

async fn clients_that_race_create_one_record(setup: Setup) {
    let rig = rig(setup, Settings::default()).await;
    let put = async |n: usize| {
        ask(
            &mut rig.tls_client().await,
            RECORDS,
            as_ada("PUT", record("k", n)),
        )
        .await
        .passes()
    };
    let passed = join_all((0..4).map(put)).await;
    let winners: Vec<_> = (0..4).filter(|&n| passed[n]).collect();
    assert_eq!(
        json!(winners),
        json!([get(&mut rig.tls_client().await, "k").await.data()])
    );
}

async fn records_and_accounts_outlive_a_crash(setup: Setup) {
    let mut rig = rig(setup, Settings::default()).await;
    let c = &mut rig.tls_client().await;
    assert!(
        ask(c, RECORDS, as_ada("PUT", record("k", "Ça")))
            .await
            .passes()
    );
    rig.crash(rig.engine()).await;
    if rig.engine() != FRONT {
        assert_eq!(get(c, "k").await.status(), 503);
    }
    rig.restart(rig.engine()).await;
    let c = &mut rig.tls_client().await;
    wait::until("the service is back", async || {
        get(c, "k").await.status() == 200
    })
    .await;
    assert_eq!(get(c, "k").await.data(), "Ça");
    assert!(
        ask(c, RECORDS, as_ada("UPDATE", record("k", 2)))
            .await
            .passes()
    );
}

async fn curl_is_a_client_and_plain_text_is_refused(setup: Setup) {
    let rig = Rig::start(setup, Settings::default()).await;
    let (authority, port) = (
        tempfile::NamedTempFile::new().unwrap(),
        rig.address().port(),
    );
    std::fs::write(&authority, rig.loopback.authority().certificate()).unwrap();
    let request = envelope("POST", "Grüße");
    let output = tokio::process::Command::new("curl")
        .args([
            "-q",
            "-sS",
            "--fail",
            "--noproxy",
            "*",
            "--max-time",
            "90",
            "--expect100-timeout",
            "100",
            "--cacert",
        ])
        .arg(authority.path())
        .args([
            "--resolve",
            &format!("{FRONT}:{port}:127.0.0.1"),
            &format!("https://{FRONT}:{port}{ECHO}"),
        ])
        .args([
            "-H",
            "Content-Type: text/json",
            "-H",
            "YAMTP-Method: POST",
            "-H",
            "Expect: 100-continue",
        ])
        .args(["-d", &request.to_string()])
        .output()
        .await
        .expect("this test needs curl");
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        serde_json::from_slice::<Value>(&output.stdout).unwrap()["message"]["data"],
        "Grüße"
    );

    let mut plain = rig.client().await;
    plain.write(native(ECHO, &request)).await;
    let answer = plain.rest().await;
    assert!(
        answer.len() <= 7,
        "more than a TLS alert: {}",
        answer.escape_ascii()
    );
}
