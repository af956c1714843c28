//! `amorphos demo`

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::daemon::{Output, Site, signal};

#[tokio::test]
async fn the_demo_passes_its_checks_and_leaves_nothing_behind() {
    let mut user = Site::new([]).blank();
    user.set("TMPDIR", user.path("").display());
    user.set("AMORPHOS_NAME", "mine.example");
    let output = user.run(&["demo"]).await;
    for shown in [
        "/.amorphos",
        "a third host",
        "over phoenix-channel",
        "over https-jwt",
        "over https-token",
        "from 0 to 1",
        "has stopped counting",
        "exactly once",
        "gets the history",
        "bytes that fit the hash",
        "holds the lamp",
        "holds the record",
        "bob reads M ada@a.example team",
        "from::ada@a.example",
    ] {
        assert!(
            output.ok().contains(shown),
            "no {shown:?} in {}",
            output.stdout
        );
    }
    assert_eq!(output.stderr, "");
    assert_eq!(user.path("").read_dir().unwrap().count(), 0);
}

/// Runs the lines of a kept demo that are `wanted`, and gives what each printed.
async fn try_suggestions(wanted: impl Fn(&str) -> bool) -> Vec<String> {
    let mut user = Site::new([]).blank();
    std::fs::create_dir(user.path("ada's files")).unwrap();
    user.set("TMPDIR", user.path("ada's files").display());
    user.set("no_proxy", "*");
    let mut demo = user.command(&["demo", "--keep"]).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let (mut printed, mut token, mut console) = (Vec::new(), None, None);
    while let Some(line) = lines.next_line().await.unwrap() {
        if let Some((_, rest)) = line.split_once("Bearer ") {
            token = rest.split('\'').next().map(str::to_owned);
        } else if let Some((_, rest)) = line.split_once("/#token=") {
            console = Some(rest.to_owned());
        }
        if wanted(&line) {
            let output = Output::of(user.program("sh", &["-c", &line]), b"").await;
            printed.push(output.ok().to_owned());
        } else if line.starts_with("Ctrl-C") {
            signal(demo.id().unwrap(), "INT");
        }
    }
    assert!(demo.wait().await.unwrap().success());
    assert_eq!(console.unwrap(), token.unwrap());
    printed
}

#[tokio::test]
async fn the_commands_that_a_kept_demo_prints_work() {
    assert!(
        try_suggestions(|line| line.contains(" --config "))
            .await
            .len()
            >= 5
    );
}

#[tokio::test]
#[ignore = "needs nc and curl"]
async fn the_nc_and_curl_lines_that_a_kept_demo_prints_work() {
    let printed = try_suggestions(|line| line.contains("curl ") || line.contains("| nc ")).await;
    let expected = [
        "amorphos_peers",
        "Flickers.",
        "green",
        "ML team@b.example bob@b.example",
        "CONNECTED",
    ];
    assert_eq!(printed.len(), expected.len());
    for (printed, expected) in printed.iter().zip(expected) {
        assert!(printed.contains(expected), "no {expected:?} in {printed}");
    }
}
