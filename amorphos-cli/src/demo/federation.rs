//! Hosts find each other, and make requests.

use amorphos::Payload;
use amorphos_example::{SUBMIT, Submission};
use amorphos_status::PING;

use super::stage::{A, B, C, PATIENCE, Stage, copies};
use crate::Outcome;

pub(super) async fn play(stage: &mut Stage) -> Outcome {
    let [a, b, c] = [A, B, C].map(|name| stage.host(name));

    stage.scene("Discovery: a name is all that a host needs")?;
    stage.tell(format!("{A} fetches https://{B}/.amorphos"))?;
    let info = a.discover(b.name()).await?;
    let services: Vec<_> = info.protocols().iter().map(|entry| entry.name()).collect();
    let connections: Vec<_> = info
        .connections()
        .iter()
        .map(|entry| entry.name())
        .collect();
    let (services, connections) = (services.join(", "), connections.join(" or "));
    stage.check(
        info == b.info(),
        format!("{B} serves {services}, over {connections}"),
    )?;

    stage.scene("A request and its answer")?;
    let ping: Payload = r#"{"hello": "b", "big": 12345678901234567890123}"#.parse()?;
    stage.tell(format!("{A} calls {B}/status/monitor/ping with {ping}"))?;
    let pong = a.call(PING.at(b.name()), &ping).timeout(PATIENCE).await?;
    stage.check(pong == ping, format!("the answer is {pong}"))?;

    stage.scene("A handler that calls a third host")?;
    let text = "by way of b";
    stage.tell(format!(
        "{B}'s form is given {text:?}, and its handler posts that to {C}"
    ))?;
    let submission = Submission::new(c.name().clone(), text);
    b.call(SUBMIT.at(b.name()), &submission)
        .timeout(PATIENCE)
        .await?;
    let held = copies(&c, text).await? == 1;
    stage.check(held, format!("{C}'s repository holds the text"))?;

    stage.scene("Each pair of hosts picks a connection protocol that both speak")?;
    for (from, to, expected) in [
        (&a, &b, "phoenix-channel"),
        (&a, &c, "https-jwt"),
        (&b, &c, "https-token"),
    ] {
        from.call(PING.at(to.name()), &ping)
            .timeout(PATIENCE)
            .await?;
        let peer = from
            .peers()
            .into_iter()
            .find(|peer| peer.host == *to.name());
        let link = peer.and_then(|peer| peer.links.into_iter().next());
        let claim = format!("{} calls {} over {expected}", from.name(), to.name());
        stage.check(link.is_some_and(|link| link.protocol == expected), claim)?;
    }
    Ok(())
}
