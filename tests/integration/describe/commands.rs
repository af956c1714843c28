//! `command` in a `[[service]]`.

use std::os::unix::fs::PermissionsExt;

use futures_util::future::join_all;
use serde_json::json;

use super::{json_of, order, pair, shop};
use crate::support::daemon::{Daemon, Output, Site};
use crate::support::wait;

const SCRIPT: &str = "command = ['sh', 'script']";
/// Leaves a child that holds the program's pipes, and notes its id.
const FORK: &str = "sleep 300 & echo $! > child\n";

async fn run(a: &Daemon, b: &Daemon, script: &str) -> Output {
    b.write("script", script);
    order(a, "{}").await
}

async fn until_child_is_gone(b: &Daemon) {
    let pid: u32 = b.read("child").trim().parse().unwrap();
    wait::until("the child has ended", async || {
        let state = std::fs::read_to_string(format!("/proc/{pid}/stat"));
        let is_there = b
            .program("sh", &["-c", &format!("kill -0 {pid}")])
            .output()
            .await;
        !is_there.unwrap().status.success() || state.is_ok_and(|it| it.contains(") Z "))
    })
    .await;
}

#[tokio::test]
async fn a_message_reaches_only_standard_input_and_no_secret_reaches_the_program() {
    let site = Site::new(["a.example", "b.example"]);
    let mut b = site.daemon(
        "b.example",
        &shop("command = ['sh', 'script', '$HOME; *', '']"),
    );
    b.write(
        "script",
        "env > environment; printf '<%s>' \"$@\" > arguments; read -r line; printf '%s' \"$line\"",
    );
    b.set("DATABASE_PASSWORD", "hunter2");
    b.set("AMORPHOS_LOG_LEVEL", "info");
    let (a, ()) = tokio::join!(site.start("a.example", ""), b.start());
    let answer = order(
        &a,
        "{\n\"item\": \"$(touch x)\\n\", \"n\": 12345678901234567890123}",
    )
    .await;
    assert!(answer.ok().contains("12345678901234567890123"));
    let message = json_of(&answer);
    assert_eq!(message["payload"]["item"], "$(touch x)\n");
    assert_eq!(
        (&message["sender"]["host"], &message["action"]),
        (&json!("a.example"), &json!("order"))
    );
    assert_eq!(b.read("arguments"), "<$HOME; *><>");
    let environment = b.read("environment");
    assert!(environment.contains("PATH="));
    for word in ["hunter2", "AMORPHOS_", "touch", "a.example"] {
        assert!(!environment.contains(word), "{environment}");
    }
}

#[tokio::test]
async fn exit_codes_and_output_become_answers_and_standard_error_goes_only_to_the_log() {
    let (a, b) = pair(&shop(SCRIPT), &[]).await;
    for (script, code) in [
        ("exit 64", "invalid-payload"),
        ("exit 65", "invalid-payload"),
        ("exit 69", "unavailable"),
        ("exit 75", "overloaded"),
        ("exit 77", "forbidden"),
        ("echo '{}'; printf 'a \\033secret' >&2; exit 1", "internal"),
        ("echo '{}'; kill -9 $$", "internal"),
        (
            r#"echo '{"error-code": "sold-out", "error-reason": "none"}'; exit 3"#,
            "sold-out: none",
        ),
        ("yes", "too-large"),
    ] {
        let failed = run(&a, &b, script).await;
        failed.fails(&[code]);
        assert!(!failed.stderr.contains("secret"));
    }
    for script in [
        "",
        "echo done",
        "printf '\\377'",
        "yes | head -c 5000000 >&2",
    ] {
        assert_eq!(run(&a, &b, script).await.ok(), "{}");
    }
    wait::until("it is logged", async || {
        b.log().contains("the rest is dropped")
    })
    .await;
    let log = b.log();
    assert!(
        log.contains("secret") && log.contains("SIGKILL") && !log.contains('\u{1b}'),
        "{log}"
    );
    assert!(log.len() < 100_000);
}

#[tokio::test]
async fn a_program_may_leave_its_input_unread_or_write_before_it_reads() {
    let (a, b) = pair(&shop(SCRIPT), &[]).await;
    let large = json!({"item": "x".repeat(400_000)}).to_string();
    for script in [
        "echo '{\"n\":1}'",
        "yes '' | head -c 400000; cat > /dev/null; echo '{\"n\":1}'",
    ] {
        b.write("script", script);
        assert_eq!(order(&a, &large).await.ok(), r#"{"n":1}"#);
    }
}

#[tokio::test]
async fn children_that_hold_the_pipe_neither_hold_up_the_answer_nor_outlive_it() {
    let (a, b) = pair(&shop(&format!("{SCRIPT}\ntimeout = '200s'")), &[]).await;
    assert_eq!(
        run(&a, &b, &format!("{FORK}echo '{{\"n\":1}}'")).await.ok(),
        r#"{"n":1}"#
    );
    until_child_is_gone(&b).await;
}

#[tokio::test]
async fn a_timeout_ends_the_whole_process_group() {
    let (a, b) = pair(&shop(&format!("{SCRIPT}\ntimeout = '2s'")), &[]).await;
    // On a very busy machine the time may be up before the script has begun.
    wait::until("the script has run", async || {
        run(&a, &b, &format!("trap '' TERM\n{FORK}wait"))
            .await
            .fails(&["unavailable"]);
        b.read("child").ends_with('\n')
    })
    .await;
    until_child_is_gone(&b).await;
}

#[tokio::test]
async fn a_stop_lets_a_program_finish_and_kills_one_that_does_not() {
    let keys = format!("{SCRIPT}\ntimeout = '200s'\n[limits]\nshutdown-timeout = '60s'");
    let script = "echo > begun; until [ -e go ]; do sleep 0.05; done; echo '{\"n\":1}'";
    let (a, mut b) = pair(&shop(&keys), &[("script", script)]).await;
    let stop = async {
        wait::until("it runs", async || !b.read("begun").is_empty()).await;
        b.signal("TERM");
        wait::until("the host stops", async || b.log().contains("stopping")).await;
        b.write("go", "");
    };
    assert_eq!(tokio::join!(order(&a, "{}"), stop).0.ok(), r#"{"n":1}"#);
    b.exited().await;

    b.set("AMORPHOS_LIMITS_SHUTDOWN_TIMEOUT", "100ms");
    b.write("script", format!("{FORK}wait"));
    b.start().await;
    a.run(&["send", "b.example", "shop", "desk", "order", "{}"])
        .await
        .ok();
    wait::until("it runs", async || b.read("child").ends_with('\n')).await;
    b.stop().await;
    until_child_is_gone(&b).await;
}

#[tokio::test]
async fn no_more_than_16_run_at_once_and_the_rest_wait_their_turn() {
    let script = "touch running/$$; ls running | wc -l >> counts\n\
        until [ -e go ]; do sleep 0.2; done; rm running/$$";
    let (a, b) = pair(
        &shop(&format!("{SCRIPT}\ntimeout = '200s'")),
        &[("script", script)],
    )
    .await;
    std::fs::create_dir(b.path("running")).unwrap();
    let calls = (0..40).map(|_| {
        a.http(
            "POST",
            "/v1/call/b.example/shop/desk/order?timeout=170s",
            "{}",
        )
    });
    let release = async {
        wait::until("all have come, and 16 run", async || {
            b.read("counts").lines().count() >= 16 && b.get("/v1/stats").await["running"] == 40
        })
        .await;
        // Long enough for the pace to let more through, if it were going to.
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        b.write("go", "");
    };
    let (answers, ()) = tokio::join!(join_all(calls), release);
    assert!(
        answers.iter().all(|it| *it == (200, "{}".into())),
        "{answers:?}"
    );
    let counts: Vec<u32> = b
        .read("counts")
        .lines()
        .map(|it| it.trim().parse().unwrap())
        .collect();
    assert_eq!((counts.len(), counts.iter().max()), (40, Some(&16)));
}

#[tokio::test]
async fn a_send_waits_for_a_program_that_is_missing_or_cannot_run() {
    let (a, b) = pair(&shop("command = ['./answer']\ndurable = true"), &[]).await;
    let logs = async |words| wait::until(words, async || b.log().contains(words)).await;
    logs("there is no file").await;
    let id = a
        .run(&["send", "b.example", "shop", "desk", "order", "{}"])
        .await;
    b.write("answer", "#!/bin/sh\r\necho\r\n");
    order(&a, "{}").await.fails(&["unavailable"]);
    logs("chmod +x").await;
    std::fs::set_permissions(b.path("answer"), PermissionsExt::from_mode(0o755)).unwrap();
    order(&a, "{}").await.fails(&["unavailable"]);
    logs("Unix line ends").await;
    b.write("mended", "#!/bin/sh\necho >> runs; echo '{\"n\":1}'");
    std::fs::set_permissions(b.path("mended"), PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::rename(b.path("mended"), b.path("answer")).unwrap();
    let ended = a.get(&format!("/v1/messages/{}?wait=90s", id.ok())).await;
    assert_eq!(
        (&ended["payload"], b.read("runs")),
        (&json!({"n": 1}), "\n".into())
    );
}

#[test]
fn a_command_that_is_written_wrongly_is_refused_with_the_cure() {
    for (keys, words) in [
        ("command = []", "name a program"),
        ("command = 'python3 answer.py'", "no shell"),
        ("command = ['x', 1]", "text in quotes"),
        ("command = [\"x\", \"\\u0000\"]", "NUL"),
        (
            "command = ['x']\nurl = 'http://127.0.0.1:1/'",
            "one of the two",
        ),
        ("command = ['x']\ntoken = 't'", "leave it out"),
        ("", "or command ="),
    ] {
        let text = format!(
            "name = 'b.example'\nlisten = '127.0.0.1:1'\nbehind-proxy = true\n{}",
            shop(keys)
        );
        let mistake = amorphos_cli::check_configuration(&text, Default::default()).unwrap_err();
        assert!(mistake.contains(words), "{mistake}");
    }
}
