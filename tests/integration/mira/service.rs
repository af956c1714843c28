//! The crate as a library, and its service as other programs call it.

use amorphos::store::{Schema, sql};
use amorphos::{ErrorKind, Failure};
use amorphos_bridge::Bridge;
use amorphos_mira::service::{Event, FETCH, InSession, LOG_IN, Login, Position, TELL, Tell, Text};
use amorphos_mira::{Settings, Usage, Utility};
use serde_json::{Value, json};

use super::chat::Chat;
use super::{A, C, PASSWORD, call, refusal, session, settings};
use crate::support::bridge::{Rig, Setup, in_every_setup};
use crate::support::federation::name;

in_every_setup!(a_caller_s_text_stays_text_and_its_password_is_not_kept);

async fn a_caller_s_text_stays_text_and_its_password_is_not_kept(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let (c, to) = (rig.caller(C).await, rig.service());
    let login = Login::new("ada".parse().unwrap(), PASSWORD.parse().unwrap());
    assert!(!format!("{login:?}").contains(PASSWORD));
    let token = c.call(LOG_IN.at(&name(to)), &login).await.unwrap().session;

    let tell = Tell::new("ada".parse().unwrap(), "a\" 1 “b\\".parse().unwrap());
    let sent = c.send(TELL.at(&name(to)), &InSession::new(&token, tell.clone()));
    let receipt = sent.await.unwrap();
    c.outbox().answer::<Value>(receipt.id()).await.unwrap();
    ada.hears(&[r#"PM ada ada "a\" 1 \“b\\" T"#]).await;
    let position = InSession::new(&token, Position::new(0));
    assert_eq!(format!("{position:?}"), "InSession { .. }");
    let events = c.call(FETCH.at(&name(to)), &position).await.unwrap().events;
    assert!(matches!(&events[0].event, Event::PrivateMessage(got) if got.text == tell.text));
    for (action, mut request) in [
        ("messages/tell", json!({"to": "ada", "text": "x\nLO"})),
        ("messages/tell", json!({"to": "ada\" x", "text": "x"})),
        ("groups/create", json!({"group": "a,b"})),
        ("users/find", json!({"first-name": "x,N=ada"})),
    ] {
        request["session"] = json!(token);
        assert_eq!(refusal(&c, to, action, request).await, "invalid-payload");
    }

    let mut register = json!({"username": "bob", "email": "b@mail.example", "first-name": "B", "password": 8675309});
    assert_eq!(
        refusal(&c, to, "users/register", register.clone()).await,
        "invalid-payload"
    );
    register["password"] = json!(PASSWORD);
    for (from, action) in [(&c, "register"), (rig.host(A), "log-in")] {
        let sent = from
            .send(format!("{to}/mira/users/{action}"), &register)
            .await;
        assert_eq!(sent.unwrap_err().kind(), ErrorKind::Invalid);
    }
    call(&c, to, "users/register", register).await.unwrap();
    session(&c, to, "bob").await;
    let store = rig.host(to).store().await.unwrap();
    let answers = store.fetch_all(sql("SELECT payload FROM amorphos_answers"));
    let answers = answers.await.unwrap();
    assert!(answers.len() > 3);
    for row in answers {
        let answer: String = row.get(0).unwrap();
        let secrets = [PASSWORD, "8675309", &token];
        assert!(
            !secrets.iter().any(|secret| answer.contains(secret)),
            "{answer}"
        );
    }
}

/// Counts its uses in each group, and fails after counting if it is given a word.
struct Tally(&'static str);

impl Utility for Tally {
    fn name(&self) -> &str {
        self.0
    }

    fn schema(&self) -> Option<Schema> {
        Some(Schema::new(
            "tally",
            &["CREATE TABLE tally (group_id BIGINT)"],
        ))
    }

    async fn run(&self, usage: Usage<'_>) -> Result<Vec<Vec<Text>>, Failure> {
        let (tx, group) = (usage.transaction, usage.group_id);
        tx.execute(sql("INSERT INTO tally VALUES ($1)").bind(group))
            .await?;
        let count = sql("SELECT COUNT(*) FROM tally WHERE group_id = $1").bind(group);
        let count: i64 = tx.fetch_one(count).await?.get(0)?;
        match usage.arguments {
            [] => Ok(vec![
                vec![count.to_string().parse()?],
                vec![usage.user.to_string().parse()?],
            ]),
            _ => Err(Failure::new("no", "two\nlines")),
        }
    }
}

#[tokio::test]
async fn a_utility_of_one_s_own_has_tables_and_a_transaction() {
    let rig = Rig::start(Setup::Upstream, settings().utility(Tally("Tally"))).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.check("NG g\nLU g", &["GA g", "UL g Files,Tally", "WD g \"\""])
        .await;
    ada.check("UT Tally g", &["UT Tally g 1", "UT Tally g ada"])
        .await;
    ada.check("UT Tally g fail", &["E UT \"two lines\""]).await;
    ada.check("UT Tally g", &["UT Tally g 2", "UT Tally g ada"])
        .await;
}

#[tokio::test]
async fn settings_that_cannot_work_are_named_at_launch() {
    let table = |table| serde_json::from_value::<Settings>(table);
    assert!(table(json!({"registration": "ajar"})).is_err());
    let utmost = json!({"registration": "open", "groups-per-user": 1000, "members-per-group": 1000, "waiting-events": 1});
    for (settings, problem) in [
        (table(utmost).unwrap(), None),
        (settings().groups_per_user(1001), Some("groups-per-user")),
        (
            settings().members_per_group(1001),
            Some("members-per-group"),
        ),
        (settings().waiting_events(0), Some("waiting-events")),
        (settings().utility(Tally("Files")), Some("two utilities")),
        (settings().utility(Tally("a,b")), Some("name of a utility")),
    ] {
        let (protocol, launcher) = settings.prepare();
        let network = amorphos::testing::Network::new();
        let host = network.start(A, [protocol]).await.unwrap();
        match (launcher.launch(&host).await, problem) {
            (Ok(_), None) => {}
            (Err(error), Some(problem)) => assert!(error.to_string().contains(problem), "{error}"),
            (launched, _) => panic!("expected {problem:?}, got {:?}", launched.err()),
        }
    }
}
