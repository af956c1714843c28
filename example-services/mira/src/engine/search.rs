//! Queries. What the caller may not see is neither shown nor matched.

use std::time::Duration;

use amorphos::store::{Row, sql};
use amorphos::{Failure, HostName};
use amorphos_bridge::spellings;

use super::rows::{first_column, parsed};
use super::state::{Cx, Local, seen};
use super::{memberships, names, remote, users};
use crate::limits::{FIELD_BYTES, PAGE};
use crate::service::federation::{DESCRIBE_USER, Named};
use crate::service::*;

/// A page ends early once its lists hold this many names, so that it fits in a payload.
const NAMES_PER_PAGE: usize = 200;

/// Makes a page from rows whose first column is their id. `read` also gives a count of names.
async fn page<T, F: Future<Output = Result<(T, usize), Failure>>>(
    rows: Vec<Row>,
    read: impl Fn(Row) -> F,
) -> Result<Found<T>, Failure> {
    let (mut page, mut names, mut last) = (Found::from_iter([]), 0, None);
    for row in rows {
        if page.found.len() == PAGE || names >= NAMES_PER_PAGE {
            page.next = last;
            break;
        }
        last = Some(row.get(0)?);
        let (item, listed) = read(row).await?;
        page.found.push(item);
        names += listed;
    }
    Ok(page)
}

fn text(row: &Row, column: usize) -> Result<Option<Text>, Failure> {
    let text: Option<String> = row.get(column)?;
    text.map(Text::try_from).transpose()
}

/// The users of this host that match, as the user with the id `caller` may see them.
async fn local_users(cx: &Cx, caller: i64, filter: &UserFilter) -> Result<Found<User>, Failure> {
    let query = sql("SELECT a.id, a.name, u.email, u.first_name, u.last_name \
        FROM bridge_accounts a LEFT JOIN mira_users u ON u.id = a.id \
        WHERE a.protocol = 'mira' AND a.id > $2 AND ($3 IS NULL OR a.name = $3) \
        AND ($4 IS NULL OR (u.email = $4 AND a.id = $1)) \
        AND ($5 IS NULL OR u.first_name = ANY($9)) AND ($6 IS NULL OR u.last_name = ANY($10)) \
        AND ($7 IS NULL OR EXISTS (SELECT 1 FROM mira_memberships mine, mira_memberships theirs \
            WHERE mine.user_id = $1 AND mine.group_name = $7 AND mine.state <> 'asked' \
            AND theirs.user_id = a.id AND theirs.group_name = $7 AND theirs.state <> 'asked')) \
        ORDER BY a.id LIMIT $8");
    let username = match stored(cx, &filter.username) {
        Some(typed) => {
            let account = cx.state().accounts.find(cx.store()?, &typed).await?;
            Some(account.map_or(typed, |account| account.name().to_owned()))
        }
        None => None,
    };
    let query = (query.bind(caller).bind(filter.after.unwrap_or(0)))
        .bind(username)
        .bind(filter.email.as_ref().map(Text::as_str))
        .bind(filter.first_name.as_ref().map(Text::as_str))
        .bind(filter.last_name.as_ref().map(Text::as_str))
        .bind(stored_group(cx, caller, &filter.group).await?)
        .bind(PAGE as i64 + 1)
        .bind(forms(&filter.first_name))
        .bind(forms(&filter.last_name));
    let rows = cx.store()?.fetch_all(query).await?;
    page(rows, |row| async move {
        let id: i64 = row.get(0)?;
        let shared = sql("SELECT theirs.group_name FROM mira_memberships mine \
            JOIN mira_memberships theirs ON theirs.group_name = mine.group_name \
            WHERE mine.user_id = $1 AND theirs.user_id = $2 \
            AND mine.state <> 'asked' AND theirs.state <> 'asked' ORDER BY theirs.ticket");
        let shared = cx.store()?.fetch_all(shared.bind(caller).bind(id)).await?;
        let user = User {
            username: parsed(&row, 1)?,
            email: text(&row, 2)?.filter(|_| id == caller),
            first_name: text(&row, 3)?,
            last_name: text(&row, 4)?,
            groups: first_column(&shared)?,
        };
        Ok((user, shared.len()))
    })
    .await
}

fn stored(cx: &Cx, name: &Option<Name>) -> Option<String> {
    name.as_ref().map(|name| seen(cx, name).to_string())
}

async fn stored_group(
    cx: &Cx,
    caller: i64,
    name: &Option<Name>,
) -> Result<Option<String>, Failure> {
    Ok(match name {
        Some(name) => Some(names::group(cx, caller, name).await?.to_string()),
        None => None,
    })
}

/// The Unicode forms that a filter matches. One that is too long for any field matches nothing.
fn forms(filter: &Option<impl ToString>) -> Vec<String> {
    let value = filter.as_ref().map(ToString::to_string);
    let value = value.filter(|value| value.len() <= 3 * FIELD_BYTES);
    value.map(|value| spellings(&value)).unwrap_or_default()
}

/// A user of this host, as a stranger may see them.
pub(super) async fn describe_local(cx: &Cx, username: Name) -> Result<User, Failure> {
    let filter = UserFilter {
        username: Some(username),
        ..UserFilter::default()
    };
    let mut page = local_users(cx, 0, &filter).await?;
    page.found.pop().ok_or_else(users::no_such_user)
}

pub(super) async fn describe_foreign(
    cx: &Cx,
    host: &HostName,
    username: &Name,
    timeout: Duration,
) -> Result<User, Failure> {
    let username = username.clone();
    let mut user = User::new(username.clone(), Vec::new());
    let call = cx.call(DESCRIBE_USER.at(host), &Named { username });
    let answer = call.timeout(timeout).await;
    let answer = answer.map_err(|error| remote::failure(host, &error))?;
    if answer.username.is_equivalent(&user.username) {
        user.username = answer.username;
    }
    (user.first_name, user.last_name) = (answer.first_name, answer.last_name);
    Ok(user)
}

pub(super) async fn find_users(
    cx: &Cx,
    user: &Local,
    filter: UserFilter,
) -> Result<Found<User>, Failure> {
    filter.check()?;
    let name = filter.username.as_ref().map(|name| seen(cx, name));
    let Some((name, host)) = name.as_ref().and_then(|name| Some((name, name.host()?))) else {
        return local_users(cx, user.id, &filter).await;
    };
    let found = match describe_foreign(cx, host, name, remote::READ_TIMEOUT).await {
        Err(failure) if failure.code() == users::no_such_user().code() => None,
        found => Some(found?),
    };
    let fits = |wanted: &Option<Text>, actual: &Option<Text>| {
        wanted.is_none()
            || forms(wanted)
                .iter()
                .any(|form| forms(actual).contains(form))
    };
    let matches = |user: &User| {
        (filter.email.is_none() && filter.group.is_none())
            && fits(&filter.first_name, &user.first_name)
            && fits(&filter.last_name, &user.last_name)
    };
    Ok(found.into_iter().filter(matches).collect())
}

pub(super) async fn find_groups(
    cx: &Cx,
    user: &Local,
    filter: GroupFilter,
) -> Result<Found<Group>, Failure> {
    let stored_name = stored_group(cx, user.id, &filter.group).await?;
    let name: Option<Name> = stored_name.as_deref().map(str::parse).transpose()?;
    if let Some(name) = name.filter(|name| name.host().is_some()) {
        let request = ListMembers::names_only(name.clone());
        let members = memberships::list_members(cx, user, request).await?.names();
        let wanted = filter.member.map(|member| seen(cx, &member));
        let matches =
            wanted.is_none_or(|member| members.iter().any(|other| other.is_equivalent(&member)));
        let group = matches.then(|| Group::new(name, members));
        return Ok(group.into_iter().collect());
    }
    let query = sql("SELECT g.id, g.name, mine.ticket FROM mira_groups g \
        LEFT JOIN mira_memberships mine ON mine.user_id = $1 AND mine.group_name = g.name \
        WHERE g.id > $2 AND ($3 IS NULL OR g.name = $3) \
        AND ($4 IS NULL OR (mine.ticket IS NOT NULL \
            AND EXISTS (SELECT 1 FROM mira_members m WHERE m.group_id = g.id AND m.name = ANY($6)))) \
        ORDER BY g.id LIMIT $5");
    let query = (query.bind(user.id).bind(filter.after.unwrap_or(0)))
        .bind(stored_name)
        .bind(stored(cx, &filter.member))
        .bind(PAGE as i64 + 1)
        .bind(forms(&stored(cx, &filter.member)));
    let rows = cx.store()?.fetch_all(query).await?;
    page(rows, |row| async move {
        let mut group = Group::new(parsed(&row, 1)?, Vec::new());
        if row.get::<Option<i64>>(2)?.is_some() {
            let member_names = super::group::member_names(row.get(0)?);
            group.members = first_column(&cx.store()?.fetch_all(member_names).await?)?;
        }
        let listed = group.members.len();
        Ok((group, listed))
    })
    .await
}
