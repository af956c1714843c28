//! Accounts and logins. A user's rows hang on the account's id, so a later account of the same name
//! inherits nothing.

use amorphos::Failure;
use amorphos::store::{Transaction, sql};
use amorphos_bridge::Session;

use super::inbox;
use super::state::{Cx, Local, seen};
use crate::limits::FIELD_BYTES;
use crate::service::{LoggedIn, Login, Name, Register, Registered, Text};

pub(crate) fn check_user_name(name: &str) -> Result<(), Failure> {
    match name.contains(['@', ' ']) {
        true => Err(Failure::invalid_payload("a user's name has no @ or space")),
        false => name.parse::<Name>().map(drop),
    }
}

pub(super) fn no_such_user() -> Failure {
    Failure::new("no-such-user", "there is no such user")
}

/// The user of this host who has `name`, in any Unicode form. Call it before the transaction begins.
pub(super) async fn find(cx: &Cx, name: &Name) -> Result<Local, Failure> {
    let account = cx
        .state()
        .accounts
        .find(cx.store()?, &name.to_string())
        .await?;
    let account = account.ok_or_else(no_such_user)?;
    Ok(Local {
        id: account.id(),
        name: account.name().parse()?,
    })
}

/// Gives an account its row, if it has none yet.
pub(super) async fn ensure_row(tx: &mut Transaction, user: &Local) -> Result<(), Failure> {
    let insert = sql("INSERT INTO mira_users (id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING");
    match tx.execute(insert.bind(user.id).bind(&user.name)).await? {
        0 => Ok(()),
        _ => drop_earlier_invitations(tx, &user.name).await,
    }
}

/// Invitations from before an account had its row were for an earlier account of that name.
async fn drop_earlier_invitations(tx: &mut Transaction, name: &Name) -> Result<(), Failure> {
    let delete = sql("DELETE FROM mira_invitations WHERE name = $1");
    tx.execute(delete.bind(name)).await?;
    Ok(())
}

pub(super) async fn register(cx: &Cx, request: Register) -> Result<Registered, Failure> {
    let engine = cx.state();
    let (username, email) = (
        seen(cx, &request.username).normalised()?,
        request.email.as_str(),
    );
    let first_name = request.first_name.as_str();
    let last_name = request.last_name.as_ref().map(Text::as_str);
    check_user_name(&username.to_string())?;
    let fits = |field: &str| (1..=FIELD_BYTES).contains(&field.len());
    if !(fits(email) && fits(first_name) && last_name.is_none_or(fits)) {
        return Err(Failure::invalid_payload(format!(
            "an e-mail address, a first name and a last name have 1 to {FIELD_BYTES} bytes"
        )));
    }
    if !email.contains('@') {
        return Err(Failure::invalid_payload("an e-mail address has an @"));
    }
    let hashed = engine.accounts.hash(request.password.reveal()).await?;
    let mut tx = cx.transaction().await?;
    let account = engine
        .accounts
        .insert(&mut tx, request.username.local(), &hashed);
    let id = account.await?.id();
    let insert = sql(
        "INSERT INTO mira_users (id, name, email, first_name, last_name) VALUES ($1, $2, $3, $4, $5)",
    );
    let insert = insert.bind(id).bind(&username).bind(email);
    tx.execute(insert.bind(first_name).bind(last_name)).await?;
    drop_earlier_invitations(&mut tx, &username).await?;
    Ok(Registered::new(id, username))
}

pub(super) async fn log_in(cx: &Cx, request: Login) -> Result<LoggedIn, Failure> {
    let (engine, name) = (cx.state(), seen(cx, &request.username).to_string());
    let password = request.password.reveal();
    let account = engine.accounts.verify(cx.store()?, &name, password).await?;
    let wrong = || Failure::new("login-failed", "wrong user name or password");
    let (token, session) = engine
        .sessions
        .open(cx, &account.ok_or_else(wrong)?)
        .await?;
    let mut tx = cx.transaction().await?;
    ensure_row(&mut tx, &Local::of(&session)?).await?;
    let after = inbox::begin_reading(&mut tx, &session, request.after).await?;
    Ok(LoggedIn::new(token, after))
}

pub(super) async fn log_out(cx: &Cx, session: &Session) -> Result<(), Failure> {
    let mut tx = cx.transaction().await?;
    cx.state().sessions.close(&mut tx, session.id()).await?;
    inbox::end_reading(&mut tx, session).await
}
