//! Finds the stored name of a group that a user has typed in some Unicode form.
//!
//! This is done once, where a user's request comes in. From there on, and between hosts, a group's
//! name is compared exactly, so two that the first release let differ only in form stay apart.

use amorphos::Failure;
use amorphos::store::sql;

use super::rows::first_column;
use super::state::{Cx, seen};
use crate::service::Name;

/// The group of this host, or of `user`'s groups elsewhere, that `typed` names. Failing that, `typed`.
pub(super) async fn group(cx: &Cx, user: i64, typed: &Name) -> Result<Name, Failure> {
    let typed = seen(cx, typed);
    let forms = typed.spellings();
    if forms.len() == 1 {
        return Ok(typed);
    }
    let query = match typed.host() {
        None => sql("SELECT name FROM mira_groups WHERE name = ANY($1)").bind(forms.clone()),
        Some(_) => sql(
            "SELECT group_name FROM mira_memberships WHERE group_name = ANY($1) AND user_id = $2",
        )
        .bind(forms.clone())
        .bind(user),
    };
    let stored: Vec<String> = first_column(&cx.store()?.fetch_all(query).await?)?;
    let best = forms.iter().find(|form| stored.contains(form));
    best.map_or(Ok(typed), |name| name.parse())
}
