//! Gives a group's events to this host's users. A user gets only those between their own joining
//! and parting, and a group's host cannot add one who never asked.

use amorphos::Failure;
use amorphos::store::{Transaction, sql};

use super::state::Cx;
use super::{inbox, remote};
use crate::service::{Event, Movement, Name};

/// Gives an event of `group` to its members here, and follows their own joining and parting. The
/// caller has locked the group.
pub(super) async fn receive(
    cx: &Cx,
    tx: &mut Transaction,
    group: &Name,
    event: &Event,
    ticket: Option<i64>,
) -> Result<(), Failure> {
    let live = sql("SELECT user_id FROM mira_memberships WHERE group_name = $1 AND state = 'live'");
    let live = tx.fetch_all(live.bind(group)).await?;
    let audience = live.iter().map(|row| row.get(0));
    let audience = audience.collect::<Result<_, _>>()?;
    if let Event::Joined(Movement { user, .. }) | Event::Parted(Movement { user, .. }) = event
        && user.host().is_none()
    {
        let held = sql(
            "SELECT m.state FROM mira_memberships m JOIN mira_users u ON u.id = m.user_id \
            WHERE m.ticket = $1 AND m.group_name = $2 AND u.name = $3",
        );
        let held = held.bind(ticket).bind(group).bind(user);
        let state = tx.fetch_optional(held).await?;
        let state: Option<String> = state.map(|row| row.get(0)).transpose()?;
        let change = match (event, state.as_deref()) {
            (Event::Joined(_), Some("live")) => return Ok(()),
            (Event::Joined(_), Some(_)) => {
                Some("UPDATE mira_memberships SET state = 'live' WHERE ticket = $1")
            }
            // The user never asked, or has given up since.
            (Event::Joined(_), None) => {
                return remote::part(cx, user, group, ticket.unwrap_or_default()).await;
            }
            (_, Some(_)) => Some("DELETE FROM mira_memberships WHERE ticket = $1"),
            (_, None) => None,
        };
        if let Some(change) = change {
            tx.execute(sql(change).bind(ticket)).await?;
        }
    }
    inbox::deliver(cx, tx, audience, event).await
}
