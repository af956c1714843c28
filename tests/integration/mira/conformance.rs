//! Every token and rule, over real sockets, in every set-up.

use amorphos_mira::Settings;
use serde_json::json;

use super::chat::Chat;
use super::{A, PASSWORD, call, session, settings};
use crate::support::bridge::{Rig, Setup, in_every_setup};

in_every_setup!(
    accounts_and_logins,
    groups_and_messages,
    lines_and_quoting,
    queries,
    utilities_and_invitations,
    events_wait_through_logouts_and_a_crash,
);

async fn accounts_and_logins(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::at(&rig, A).await;
    let private = "LW,LM g,LU g,NG g,JG g,PG g,M g hi,PM ada hi,UT Files g LIST,Q U *";
    for command in private.split(',') {
        ada.refused(command, "log in first").await;
    }
    ada.check("PI foo\nPO bar", &["PO foo"]).await;
    let register = "NU ada ada@mail.example \"two words\" Ada";
    ada.check(register, &["UA 1 ada"]).await;
    ada.refused(register, "already has").await;
    ada.refused("NU bob bob@mail.example pw", "first name")
        .await;
    ada.refused("NU bob nowhere hunter2 Bob", "has an @").await;
    for name in ["a,b", "\"a b\"", "bob@c.example", "\"\""] {
        let command = format!("NU {name} x@mail.example hunter2 X");
        ada.refused(&command, "name has").await;
    }
    let wrong = ["E L \"wrong user name or password\""];
    ada.check("L ada hunter2", &wrong).await;
    ada.check("L nobody hunter2", &wrong).await;
    ada.check("L ada \"two words\"", &["LS"]).await;
    ada.refused("L ada \"two words\"", "already").await;
    ada.check("LW", &["WL"]).await;

    // The operator's accounts have no profile, and take messages before their first login.
    rig.add_user("bob", PASSWORD).await;
    ada.check("PM bob hi", &["PM ada bob \"hi\" T"]).await;
    ada.check("Q U * N=bob", &["U bob"]).await;
    ada.leave().await;
    let greeting = Chat::at(&rig, A).await.log_in("bob").await;
    assert_eq!(greeting, ["LS", "PM ada bob \"hi\" T"]);
}

async fn groups_and_messages(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    let mut eve = Chat::new_user(&rig, A, "eve").await;
    ada.check("NG Mira", &["GA Mira"]).await;
    bob.refused("NG Mira", "already").await;
    bob.refused("NG other nobody", "no such user").await;
    bob.refused("NG other@c.example", "own host").await;
    bob.refused("JG other", "no such group").await;
    bob.check("JG Mira", &["GJ Mira", "G Mira ada,bob"]).await;
    ada.hears(&["NM bob Mira"]).await;
    bob.check("JG Mira", &["GJ Mira", "G Mira ada,bob"]).await;

    let welcome = ["M ada Mira \"Welcome to Group Mira\" T"];
    ada.check("M Mira \"Welcome to Group Mira\"", &welcome)
        .await;
    bob.hears(&welcome).await;
    let private = ["PM bob ada \"Hello ada\" T"];
    bob.check("PM ada \"Hello ada\"", &private).await;
    ada.hears(&private).await;
    ada.check("PM ada memo", &["PM ada ada \"memo\" T"]).await;
    ada.refused("PM nobody hi", "no such user").await;
    for command in "M Mira hi,LM Mira,LU Mira,PG Mira,UT Files Mira LIST,M none hi".split(',') {
        eve.refused(command, "only a member").await;
    }

    ada.check("NG \"Blues Project\" bob", &["GA \"Blues Project\""])
        .await;
    bob.hears(&["NM ada \"Blues Project\""]).await;
    bob.check("LW", &["WL \"1:Mira,2:Blues Project\""]).await;
    ada.check("LM Mira", &["ML Mira ada:n,bob:n"]).await;
    bob.leave().await;
    ada.eventually("LM Mira", &["ML Mira ada:n,bob:f"]).await;
    let mut bob = Chat::at(&rig, A).await;
    let greeting = ["LS", "G Mira ada,bob", "G \"Blues Project\" bob,ada"];
    assert_eq!(bob.log_in("bob").await, greeting);

    bob.check("PG Mira", &["GP bob Mira"]).await;
    ada.hears(&["GP bob Mira"]).await;
    ada.check("M Mira alone", &["M ada Mira \"alone\" T"]).await;
    bob.refused("M Mira hi", "only a member").await;
    bob.hears_nothing().await;
    eve.hears_nothing().await;
    // Hanging up is a logout too.
    drop(bob);
    let members = ["ML \"Blues Project\" bob:f,ada:n"];
    ada.eventually("LM \"Blues Project\"", &members).await;
}

async fn lines_and_quoting(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    ada.check("   NG g ada surplus\r\n\n  \r", &["GA g"]).await;
    for (typed, shown) in [
        ("word surplus", r#""word""#),
        ("“curly quotes”", r#""curly quotes""#),
        ("”mixed quotes\"", r#""mixed quotes""#),
        (r#""say \"hi\" \“twice\”""#, r#""say \"hi\" \“twice\”""#),
        (r#""\\server\my files\\""#, r#""\\server\my files\\""#),
        ("\"naïve 日本語 'x'; --\t.\"", "\"naïve 日本語 'x'; --\t.\""),
        (r#""x\" 1 \nLO""#, r#""x\" 1 \nLO""#),
        (r#""""#, r#""""#),
    ] {
        let echo = format!("M ada g {shown} T");
        ada.check(&format!("M g {typed}"), &[&echo]).await;
    }
    for typed in [r#""open"#, r#"shut""#, r#""a "b c" d""#, r#""a\""#, "ok \""] {
        ada.refused(&format!("M g {typed}"), "unbalanced").await;
    }
    ada.refused("M g \"a\rLO\"", "control character").await;
    ada.refused("M g \"a\0b\"", "control character").await;
    ada.refused("M g", "message is missing").await;
    for command in ["T a b", "m g hi", "LS", "GA g", "WP g"] {
        ada.refused(command, "no such command").await;
    }
    ada.0.write(b"M g \xff\n").await;
    ada.hears(&["E * \"the line is not UTF-8\""]).await;
    ada.0.trickle("M g “é é”\r\n").await;
    ada.hears(&["M ada g \"é é\" T"]).await;
    let replies = ["M ada g \"1\" T", "WL 1:g", "M ada g \"2\" T", "GP ada g"];
    ada.check("M g 1\nLW\nM g 2\nPG g", &replies).await;
}

async fn queries(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::at(&rig, A).await;
    bob.say(&format!(
        "NU bob bob@mail.example {PASSWORD} Bob \"van Dam\""
    ))
    .await;
    bob.log_in("bob").await;
    bob.say("NG Mira\nNG \"Blues Project\"").await;
    ada.join("Mira").await;

    let own = "U ada ada@mail.example First Last Mira";
    let other = "U bob \"\" Bob \"van Dam\" Mira";
    ada.check("Q USERS *", &[own, other]).await;
    ada.check("Q USERS * FirstName=Bob,LastName=\"van Dam\"", &[other])
        .await;
    ada.check("Q U * \"L=van Dam,G=Mira\"", &[other]).await;
    ada.check("Q U * E=ada@mail.example", &[own]).await;
    ada.check("Q U N", &["U ada", "U bob"]).await;
    ada.check("Q U eMail,FirstName N=bob", &["U bob \"\" Bob"])
        .await;
    ada.check("Q U GroupIDs N=ada", &["U ada \"\" \"\" \"\" Mira"])
        .await;
    let groups = ["G Mira bob,ada", "G \"Blues Project\""];
    ada.check("Q GROUPS *", &groups).await;
    ada.check("Q GROUPS * GroupName=Mira", &groups[..1]).await;
    ada.check("Q G * N=Mira", &groups[..1]).await;
    ada.check("Q G * M=bob", &groups[..1]).await;
    ada.check("Q G GroupName N=Mira", &["G Mira"]).await;
    // What is hidden cannot be found out by guessing either.
    for filter in ["E=bob@mail.example", "G=\"Blues Project\"", "F=Bob,L=Last"] {
        ada.refused(&format!("Q U * {filter}"), "nothing matches")
            .await;
    }
    ada.refused("Q U Password", "no such field").await;
    ada.refused("Q U * N", "Field=Value").await;
    ada.refused("Q U * N=ada,N=bob", "two filters").await;
    ada.refused("Q FILES *", "USERS or GROUPS").await;
}

async fn utilities_and_invitations(setup: Setup) {
    let rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    ada.say("NG g\nNG h").await;
    ada.check("LU g", &["UL g Files", "WD g \"\""]).await;
    ada.check("UT Files g CREATE a.txt", &["UT Files g CREATED a.txt T"])
        .await;
    ada.check(
        "UT Files g CREATE \"b c\"",
        &["UT Files g CREATED \"b c\" T"],
    )
    .await;
    ada.refused("UT Files g CREATE a.txt", "already").await;
    ada.check("UT Files g LIST", &["UT Files g LIST a.txt \"b c\""])
        .await;
    ada.check("UT Files h LIST", &["UT Files h LIST"]).await;
    ada.refused("UT Files h DELETE a.txt", "no such file").await;
    ada.check("UT Files g DELETE a.txt", &["UT Files g DELETED a.txt T"])
        .await;
    ada.check("UT Files g LIST", &["UT Files g LIST \"b c\""])
        .await;
    ada.refused("UT Files g CREATE", "Files takes").await;
    ada.refused("UT Dice g", "no such utility").await;

    let (host, engine) = (rig.host(rig.engine()), rig.engine());
    let session = session(host, engine, "ada").await;
    let change = json!({"session": session, "group": "g", "description": "Our plans", "invitation-only": true});
    call(host, engine, "groups/configure", change)
        .await
        .unwrap();
    ada.check("LU g", &["UL g Files", "WD g \"Our plans\""])
        .await;
    let invite = async || {
        let request = json!({"session": session, "group": "g", "user": "bob"});
        let answer = call(host, engine, "groups/invite", request).await.unwrap();
        answer["invitation"].as_str().unwrap().to_owned()
    };
    bob.refused("JG g", "invitation").await;
    let id = invite().await;
    bob.refused("JG g 999", "invitation").await;
    bob.check(&format!("JG g {id}"), &["GJ g", "G g ada,bob"])
        .await;
    bob.check("PG g", &["GP bob g"]).await;
    bob.refused(&format!("JG g {id}"), "invitation").await;
    invite().await;
    bob.join("g").await;
    ada.hears(&["NM bob g", "GP bob g", "NM bob g"]).await;
    ada.check("PG g", &["GP ada g"]).await;
    ada.check("JG g", &["GJ g", "G g bob,ada"]).await;
}

async fn events_wait_through_logouts_and_a_crash(setup: Setup) {
    let mut rig = Rig::start(setup, settings()).await;
    let mut ada = Chat::new_user(&rig, A, "ada").await;
    let mut bob = Chat::new_user(&rig, A, "bob").await;
    ada.say("NG g").await;
    bob.join("g").await;
    ada.hears(&["NM bob g"]).await;
    bob.leave().await;
    ada.flood("g", 60).await;
    let mut waiting = ada.lines(60).await;
    waiting.extend(ada.say("PM bob psst").await);

    let engine = rig.engine();
    rig.crash(engine).await;
    if engine != A {
        let lines = ada.say("LW").await;
        let is_error = |line: &String| line.starts_with("E LW") && line.contains("not available");
        assert!(lines.iter().any(is_error), "{lines:?}");
    }
    rig.restart(engine).await;
    if engine != A {
        ada.eventually("LW", &["WL 1:g"]).await;
    }

    let mut bob = Chat::at(&rig, A).await;
    let greeting = bob.log_in("bob").await;
    assert_eq!(greeting[..2], ["LS", "G g ada,bob"]);
    assert_eq!(greeting[2..], waiting);
    // A second client gets what is new, and nothing that the first has read.
    let mut second = Chat::at(&rig, A).await;
    assert_eq!(second.log_in("bob").await, ["LS", "G g ada,bob"]);
    bob.check("M g both", &["M bob g \"both\" T"]).await;
    second.hears(&["M bob g \"both\" T"]).await;
}

#[tokio::test]
async fn registration_is_closed_by_default() {
    let rig = Rig::start(Setup::Engine, Settings::default()).await;
    let mut ada = Chat::at(&rig, A).await;
    ada.refused("NU ada a@mail.example pw Ada", "closed").await;
    ada.refused("L ada pw", "wrong").await;
    assert_eq!(rig.stored_answers(A).await, 0);
}

#[tokio::test]
async fn the_listener_and_the_upstream_speak_tls() {
    let rig = Rig::start(Setup::Upstream, settings().tls(true)).await;
    let mut ada = Chat(rig.tls_client().await).register("ada").await;
    ada.check("PM ada hi", &["PM ada ada \"hi\" T"]).await;
}
