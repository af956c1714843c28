//! Hosts find each other, and make requests.

use amorphos::Payload;
use amorphos_example::{SUBMIT, Submission};
use amorphos_status::PING;

use super::hosts::{A, B, C, Hosts, PATIENCE, copies};
use crate::outcome::Outcome;

pub(super) async fn show(hosts: &mut Hosts) -> Outcome {
    let [a, b, c] = [A, B, C].map(|name| hosts.host(name));

    hosts.step("Discovery: a name is all that a host needs")?;
    hosts.tell(format!("{A} fetches https://{B}/.amorphos"))?;
    let info = a.discover(b.name()).await?;
    let services: Vec<_> = info.protocols().iter().map(|entry| entry.name()).collect();
    let connections: Vec<_> = info
        .connections()
        .iter()
        .map(|entry| entry.name())
        .collect();
    let (services, connections) = (services.join(", "), connections.join(" or "));
    hosts.check(
        info == b.info(),
        format!("{B} serves {services}, over {connections}"),
    )?;

    hosts.step("A request and its answer")?;
    let ping: Payload = r#"{"hello": "b", "big": 12345678901234567890123}"#.parse()?;
    hosts.tell(format!("{A} calls {B}/status/monitor/ping with {ping}"))?;
    let pong = a.call(PING.at(b.name()), &ping).timeout(PATIENCE).await?;
    hosts.check(pong == ping, format!("the answer is {pong}"))?;

    hosts.step("A handler that calls a third host")?;
    let text = "by way of b";
    hosts.tell(format!(
        "{B}'s form is given {text:?}, and its handler posts that to {C}"
    ))?;
    let submission = Submission::new(c.name().clone(), text);
    b.call(SUBMIT.at(b.name()), &submission)
        .timeout(PATIENCE)
        .await?;
    let held = copies(&c, text).await? == 1;
    hosts.check(held, format!("{C}'s repository holds the text"))?;

    hosts.step("Each pair of hosts picks a connection protocol that both speak")?;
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
        hosts.check(link.is_some_and(|link| link.protocol == expected), claim)?;
    }
    Ok(())
}
