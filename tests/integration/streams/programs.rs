//! Commands and HTTP servers that stream, `amorphos stream`, and `POST /v1/stream`.

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

use super::{A, B};
use crate::support::daemon::{Daemon, Site, signal};
use crate::support::wait::until;

const TAIL: [&str; 5] = ["stream", B, "logs", "web", "tail"];
const SCRIPT: &str = "command = ['sh', 'script']";

fn service(keys: &str) -> String {
    format!(
        "[[service]]\nprotocol = 'logs'\nversion = '1.0.0'\nservice = 'web'\nstreams = ['tail']\n{keys}"
    )
}

async fn pair(keys: &str) -> (Daemon, Daemon) {
    let (site, service) = (Site::new([A, B]), service(&format!("allow = '*'\n{keys}")));
    tokio::join!(site.start(A, ""), site.start(B, &service))
}

/// Starts `amorphos stream`, and waits for its first item.
async fn begin(a: &Daemon) -> (Child, Value) {
    let mut reader = a.command(&TAIL).spawn().unwrap();
    let mut lines = BufReader::new(reader.stdout.as_mut().unwrap()).lines();
    let first = serde_json::from_str(&lines.next_line().await.unwrap().unwrap());
    (reader, first.unwrap())
}

async fn until_gone(b: &Daemon, pid: &Value) {
    until("the script is killed", async || {
        let probe = b.program("sh", &["-c", &format!("kill -0 {pid}")]).output();
        !probe.await.unwrap().status.success()
    })
    .await;
}

#[tokio::test]
async fn a_shell_script_streams_to_another_host_until_the_reader_or_its_welcome_ends() {
    let (mut a, mut b) = pair(&format!("{SCRIPT}\ntimeout = '1ms'")).await;
    b.write("script", "echo \"{\\\"pid\\\": $$}\"; exec sleep 600");
    let (mut reader, first) = begin(&a).await;
    let (_, metrics) = b.http("GET", "/metrics", "").await;
    assert!(
        metrics.contains("\namorphos_streams_served 1\n"),
        "{metrics}"
    );
    assert_eq!(a.get("/v1/stats").await["streams-read"], 1);
    signal(reader.id().unwrap(), "TERM");
    assert!(!reader.wait().await.unwrap().success());
    until_gone(&b, &first["pid"]).await;

    let ends_with = async |reader: Child, words| {
        let output = reader.wait_with_output().await.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && said.contains(words),
            "{said}"
        );
    };
    let (reader, first) = begin(&a).await;
    a.stop().await;
    ends_with(reader, "not whole").await;
    until_gone(&b, &first["pid"]).await;

    a.start().await;
    let (reader, first) = begin(&a).await;
    b.configure(B, &service(&format!("{SCRIPT}\ntimeout = '1ms'")));
    b.signal("HUP");
    ends_with(reader, "forbidden").await;
    until_gone(&b, &first["pid"]).await;

    let (reader, _) = begin(&b).await;
    b.stop().await;
    ends_with(reader, "not whole").await;
}

#[tokio::test]
async fn each_line_of_a_command_is_an_item_and_its_exit_code_is_the_end() {
    let (a, b) = pair(&format!("{SCRIPT}\nactions = ['size']")).await;
    b.write("script", r#"cat; printf '\nplain "text"\r\n{"n": 1.50}'"#);
    let output = a.run(&[&TAIL[..], &[r#"{"last": 3}"#]].concat()).await;
    assert!(output.ok().ends_with(r#"{"n": 1.50}"#));
    let lines = output.lines();
    assert_eq!(
        (&lines[0]["sender"]["host"], &lines[0]["payload"]),
        (&json!(A), &json!({"last": 3}))
    );
    assert_eq!(
        (&lines[1], lines.len()),
        (&json!({"line": "plain \"text\""}), 3)
    );

    let request = json!({"host": B, "protocol": "logs", "service": "web", "action": "tail"});
    let post = async || a.http("POST", "/v1/stream", &request.to_string()).await;
    b.write("script", "echo {}");
    assert_eq!(
        post().await,
        (200, "{\"item\":{}}\n{\"end\":true}\n".into())
    );
    for (rest, code) in [
        ("printf '{\"half'; exit 77", "forbidden"),
        ("kill -9 $$", "internal"),
        (r#"echo '{"error-code": "rotated"}'; sleep 600"#, "rotated"),
        ("yes | tr -d '\\n'", "too-large"),
    ] {
        b.write("script", format!("echo {{}}; {rest}"));
        let output = a.run(&TAIL).await;
        output.fails(&[code]);
        assert_eq!(output.stdout, "{}\n");
        let last: Value = serde_json::from_str(post().await.1.lines().last().unwrap()).unwrap();
        assert_eq!(last["error"]["error-code"], code);
    }

    let wrong = a.run(&["call", B, "logs", "web", "tail"]).await;
    wrong.fails(&["amorphos stream"]);
    let wrong = a.run(&["stream", B, "logs", "web", "size"]).await;
    wrong.fails(&["amorphos call"]);
    assert!(
        a.run(&["describe", B])
            .await
            .ok()
            .contains("tail  (streaming)")
    );
    let export = a.run(&["describe", B, "--openapi"]).await;
    assert!(export.ok().contains("web/size") && !export.ok().contains("web/tail"));
    let old = a.run(&["describe", B, "--json"]).await;
    a.write("old.json", old.ok().replace("\"streaming\"", "\"other\""));
    let check = a.run(&["describe", B, "--check", "old.json"]).await;
    assert!(check.code == Some(1) && format!("{check:?}").contains("it now streams"));
}

/// Takes one post, and writes `reply`.
async fn serve(listener: &TcpListener, reply: &str) -> TcpStream {
    let (mut socket, mut request) = (listener.accept().await.unwrap().0, Vec::new());
    while !request.ends_with(b"}}") {
        assert!(socket.read_buf(&mut request).await.unwrap() > 0);
    }
    socket.write_all(reply.as_bytes()).await.unwrap();
    socket
}

#[tokio::test]
async fn each_line_of_a_servers_reply_is_an_item_and_only_a_whole_reply_ends_well() {
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n\
                           1\r\n{\r\n2\r\n}\n\r\n";
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("url = 'http://{}/'", listener.local_addr().unwrap());
    let (a, _b) = pair(&format!("{url}\noutput = 'json'")).await;
    for (reply, items, failure) in [
        (&*format!("{CHUNKED}2\r\n{{}}\r\n0\r\n\r\n"), 2, None),
        (CHUNKED, 1, Some("cut off")),
        (
            &format!("{CHUNKED}3\r\nOK\n\r\n"),
            1,
            Some("not a JSON object"),
        ),
        ("HTTP/1.0 200 OK\r\ncontent-length: 3\r\n\r\n{}\n", 1, None),
        (
            "HTTP/1.0 200 OK\r\ncontent-length: 6\r\n\r\n{}\n",
            1,
            Some("cut off"),
        ),
        (
            "HTTP/1.0 200 OK\r\n\r\n{}\n",
            1,
            Some("does not mark its end"),
        ),
        ("HTTP/1.0 403 No\r\n\r\n{}\n", 0, Some("forbidden")),
    ] {
        let (output, ()) =
            tokio::join!(a.run(&TAIL), async { drop(serve(&listener, reply).await) });
        assert_eq!(output.stdout, "{}\n".repeat(items), "{reply}");
        match failure {
            Some(words) => output.fails(&[words]),
            None => _ = output.ok(),
        }
    }

    let ((mut reader, _), socket) = tokio::join!(begin(&a), serve(&listener, CHUNKED));
    reader.kill().await.unwrap();
    until("the post is closed", async || {
        matches!(socket.try_read(&mut [0]), Ok(0))
    })
    .await;
}
