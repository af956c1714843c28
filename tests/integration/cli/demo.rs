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
        "exactly once",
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

#[tokio::test]
async fn the_commands_that_a_kept_demo_prints_work() {
    let mut user = Site::new([]).blank();
    std::fs::create_dir(user.path("ada's files")).unwrap();
    user.set("TMPDIR", user.path("ada's files").display());
    let mut demo = user.command(&["demo", "--keep"]).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let mut tried = 0;
    while let Some(line) = lines.next_line().await.unwrap() {
        if line.contains(" --config ") {
            Output::of(user.program("sh", &["-c", &line]), b"")
                .await
                .ok();
            tried += 1;
        } else if line.starts_with("Ctrl-C") {
            signal(demo.id().unwrap(), "INT");
        }
    }
    assert!(tried >= 5);
    assert!(demo.wait().await.unwrap().success());
}
