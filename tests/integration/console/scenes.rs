//! The hosts for the scenes of `tests/browser/scenes.js`.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicUsize};

use axum::http::StatusCode;
use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::PATIENCE;
use crate::feeds::daemon::FEED;
use crate::support::daemon::{Daemon, Port, Site, signal};
use crate::support::nats::NatsServer;
use crate::support::postgres::Postgres;

#[derive(Clone, Copy, PartialEq)]
enum Setting {
    Sqlite,
    /// `a.example` also follows the feed of `b.example`.
    Following,
    Postgres,
    /// `a.example` follows, and has a second replica.
    Cluster,
}

/// Behind the durable service of `b.example`, and the follow of `a.example`.
struct Program {
    status: AtomicU16,
    posts: AtomicUsize,
}

/// Processes that are stopped until this is dropped. A server must run in order to be shut down.
#[derive(Default)]
struct Frozen(Vec<u32>);

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|pid| signal(*pid, "CONT"));
    }
}

struct Stage {
    frozen: Frozen,
    /// `a` and `b`, and in a cluster `a2`.
    daemons: BTreeMap<&'static str, Daemon>,
    program: Arc<Program>,
    postgres: Option<Postgres>,
    nats: Option<NatsServer>,
    _second_port: Port,
}

impl Program {
    async fn start() -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let program = Arc::new(Self {
            status: 200.into(),
            posts: 0.into(),
        });
        let own = Arc::clone(&program);
        let take = async move |_body: String| {
            own.posts.fetch_add(1, Relaxed);
            (
                StatusCode::from_u16(own.status.load(Relaxed)).unwrap(),
                "{}",
            )
        };
        let routes = axum::Router::new().route("/", axum::routing::post(take));
        tokio::spawn(axum::serve(listener, routes).into_future());
        (program, url)
    }
}

impl Stage {
    async fn set(setting: Setting) -> Self {
        let (program, url) = Program::start().await;
        let postgres = matches!(setting, Setting::Postgres | Setting::Cluster).then(Postgres::new);
        let (mut a, mut nats) = (String::new(), None);
        if let Some(postgres) = &postgres {
            a += &format!("[store]\nurl = '{}'\n", postgres.url());
        }
        if setting == Setting::Cluster {
            a += &format!(
                "[cluster]\nnats = '{}'\n",
                nats.insert(NatsServer::new().await).url()
            );
        }
        if matches!(setting, Setting::Following | Setting::Cluster) {
            a += &format!(
                "[[follow]]\nhost = 'b.example'\nprotocol = 'blog'\nfeed = 'posts'\nfrom = 'start'\nurl = '{url}'\n"
            );
        }
        let b = format!(
            "{FEED}[[service]]\nprotocol = 'shop'\nversion = '1.0.0'\nservice = 'desk'\n\
             actions = ['order']\ndurable = true\nurl = '{url}'\nallow = ['*']"
        );
        let (site, port) = (
            Site::new(["a.example", "b.example", "typo.example"]),
            Port::reserve(),
        );
        let b = site.start("b.example", &b).await;
        let mut daemons = BTreeMap::from([("a", site.daemon("a.example", &a))]);
        if setting == Setting::Cluster {
            let second = daemons.entry("a2").or_insert(site.daemon("a.example", &a));
            second.set("AMORPHOS_LISTEN", port.address());
        }
        join_all(daemons.values_mut().map(Daemon::start)).await;
        daemons.insert("b", b);
        Self {
            frozen: Frozen::default(),
            daemons,
            program,
            postgres,
            nats,
            _second_port: port,
        }
    }

    /// Does what the script asks for, and gives the reply.
    async fn grant(&mut self, wish: &[&str]) -> String {
        let has_replica = self.daemons.contains_key("a2");
        match (
            wish,
            self.daemons.get_mut(wish[1]),
            &mut self.postgres,
            &mut self.nats,
        ) {
            (["run", _, arguments @ ..], Some(daemon), ..) => {
                let output = daemon.run(arguments).await;
                return (output.stdout + &output.stderr).trim_end().into();
            }
            (["link", _], Some(daemon), ..) => {
                return format!(
                    "http://{}/#token={}",
                    daemon.admin_address(),
                    daemon.token()
                );
            }
            (["other", "replica"], ..) => return if has_replica { "a2" } else { "a" }.into(),
            (["count", "posts"], ..) => return self.program.posts.load(Relaxed).to_string(),
            (["program", status], ..) => {
                self.program.status.store(status.parse().unwrap(), Relaxed)
            }
            (["kill", _], Some(daemon), ..) => daemon.kill().await,
            (["start", _], Some(daemon), ..) => daemon.start().await,
            (["signal", _, name], Some(daemon), ..) => daemon.signal(name),
            (["database", "stop"], _, Some(postgres), _) => postgres.stop(),
            (["database", "start"], _, Some(postgres), _) => postgres.start(),
            (["database", "freeze"], _, Some(postgres), _) => {
                // The server first, so that it neither starts nor reaps a child meanwhile.
                signal(postgres.pids()[0], "STOP");
                self.frozen = Frozen(postgres.pids());
                self.frozen.0.iter().for_each(|pid| signal(*pid, "STOP"));
            }
            (["database", "thaw"], ..) => self.frozen = Frozen::default(),
            (["nats", "kill"], _, _, Some(nats)) => nats.kill().await,
            (["nats", "start"], _, _, Some(nats)) => nats.start().await,
            _ => panic!("the script asked for {wish:?}"),
        }
        String::new()
    }
}

async fn play(setting: Setting, scenes: &[&str]) {
    let mut stage = Stage::set(setting).await;
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("browser/scenes.js");
    let mut script = stage.daemons["a"].program("node", &[file.to_str().unwrap()]);
    let mut script = script
        .args(scenes)
        .stderr(Stdio::inherit())
        .spawn()
        .unwrap();
    let mut replies = script.stdin.take().unwrap();
    let mut wishes = BufReader::new(script.stdout.take().unwrap()).lines();
    while let Some(line) = timeout(PATIENCE, wishes.next_line())
        .await
        .unwrap()
        .unwrap()
    {
        let wish: Vec<String> = serde_json::from_str(&line).unwrap();
        let reply = stage
            .grant(&Vec::from_iter(wish.iter().map(String::as_str)))
            .await;
        let line = format!("{}\n", serde_json::json!(reply));
        replies.write_all(line.as_bytes()).await.unwrap();
    }
    assert!(script.wait().await.unwrap().success());
}

macro_rules! tests {
    ($needs:literal; $($name:ident: $setting:ident, $scenes:expr;)*) => {$(
        #[tokio::test]
        #[ignore = $needs]
        async fn $name() {
            play(Setting::$setting, &$scenes).await;
        }
    )*};
}

tests! {
    "needs Chromium and Node";
    find_takes_an_id_or_a_key: Sqlite, ["find"];
    a_double_click_acts_once: Sqlite, ["doubleClick"];
    a_second_tab_cannot_skip_an_event_that_it_has_not_seen: Following, ["twoTabsSkip"];
    drop_all_drops_what_it_counted_and_blocking_all_asks: Sqlite, ["dropAll"];
    a_stopped_follow_is_warned_of_at_the_top: Following, ["stoppedFollow"];
    the_advice_for_a_stored_failure_works_in_bulk: Sqlite, ["storedFailure"];
    an_inspection_is_dated_and_goes_when_its_peer_is_back: Sqlite, ["oldInspection"];
    a_blocked_peer_is_called_so_and_sends_to_it_are_warned_of: Sqlite, ["blockedPeer"];
    a_frozen_peer_is_not_answering: Sqlite, ["frozenPeer"];
    a_mistyped_host_raises_no_alarm: Sqlite, ["mistypedHost"];
    a_page_that_has_lost_its_host_says_where_to_look: Sqlite, ["lostHost"];
    the_filter_and_the_call_form_say_what_is_so_also_on_a_phone: Sqlite, ["smallTruths"];
}

tests! {
    "needs Chromium, Node and PostgreSQL";
    messages_are_found_and_mended_on_postgres: Postgres, ["find", "dropAll", "storedFailure"];
    a_database_that_does_not_answer_is_warned_of: Postgres, ["silentDatabase"];
}

tests! {
    "needs Chromium, Node, PostgreSQL and NATS";
    replicas_agree_and_guard_against_each_other: Cluster, ["replicas", "twoTabsSkip"];
}
