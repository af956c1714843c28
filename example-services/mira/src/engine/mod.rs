//! The built-in engine, on the host's store.
//!
//! A host plays two parts. As a user's host it keeps accounts, [`memberships`] and each user's
//! [`inbox`]. As a group's host it keeps the [`group`]'s members and puts its events in order. The two
//! meet in one transaction if they are the same host, and through [`federation`] otherwise.
//!
//! Names are stored as this host's users see them. On PostgreSQL, locks are taken in this order: all
//! memberships, one group or one writer, [`unconfirmed`] messages, users' rows by id, the outbox.

mod federation;
mod files;
mod group;
mod inbox;
mod memberships;
mod messages;
mod ownership;
mod remote;
mod search;
mod unconfirmed;
mod upkeep;
mod users;
mod utilities;

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use amorphos::store::{Row, Schema};
use amorphos::{Context, Failure, Protocol};
use amorphos_bridge::{Accounts, Bridge, Session, Sessions};

use crate::service::{self, *};
use crate::{Registration, Settings};
pub(crate) use upkeep::keep_up;
pub(crate) use users::check_user_name;
pub(crate) use utilities::Utilities;
pub use utilities::{Usage, Utility};

const SCHEMA: Schema = Schema::new("mira", &[include_str!("1.sql")]);
const DAY: i64 = 24 * 3600;

type Cx = Context<Engine>;

#[derive(Clone)]
pub(crate) struct Engine {
    settings: Arc<Settings>,
    accounts: Accounts,
    sessions: Sessions,
}

/// A user of this host.
#[derive(Clone)]
struct Local {
    id: i64,
    name: Name,
}

impl Local {
    /// A guest's session is left over from when this host had an upstream.
    fn of(session: &Session) -> Result<Self, Failure> {
        Ok(Self {
            id: session.account().ok_or_else(no_session)?,
            name: session.user().parse()?,
        })
    }
}

impl Engine {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            settings: Arc::new(settings.clone()),
            accounts: settings.accounts(),
            sessions: Sessions::new(PROTOCOL, &settings.options.limits),
        }
    }

    pub(crate) fn offer(self, protocol: Protocol) -> Protocol {
        let schemas = self.settings.utilities.schemas();
        let protocol = schemas.fold(protocol.schema(SCHEMA), Protocol::schema);
        service::offer(protocol, &self.settings.options, &self)
            .service(federation::service(&self))
            .service(upkeep::service(&self))
    }
}

/// Hands each action to the function that does it, with the session's user.
macro_rules! for_user {
    ($($module:ident::$method:ident($request:ty) -> $answer:ty;)*) => {$(
        async fn $method(cx: &Cx, session: &Session, request: $request) -> Result<$answer, Failure> {
            $module::$method(cx, &Local::of(session)?, request).await
        }
    )*};
}

impl Backend for Engine {
    fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    fn takes_registrations(&self) -> bool {
        self.settings.registration == Registration::Open
    }

    async fn register(cx: Cx, request: Register) -> Result<Registered, Failure> {
        users::register(&cx, request).await
    }

    async fn log_in(cx: Cx, request: Login) -> Result<LoggedIn, Failure> {
        users::log_in(&cx, request).await
    }

    async fn log_out(cx: &Cx, session: &Session, (): ()) -> Result<(), Failure> {
        users::log_out(cx, session).await
    }

    async fn fetch(cx: &Cx, session: &Session, at: Position) -> Result<Fetched, Failure> {
        inbox::fetch(cx, session, at.after.max(0)).await
    }

    async fn acknowledge(cx: &Cx, session: &Session, at: Position) -> Result<(), Failure> {
        inbox::acknowledge(cx, session, at.after.max(0)).await
    }

    for_user! {
        search::find_users(UserFilter) -> Found<User>;
        search::find_groups(GroupFilter) -> Found<Group>;
        ownership::create(Create) -> ();
        ownership::configure(Configure) -> ();
        ownership::invite(Invite) -> Invited;
        memberships::join(Join) -> Group;
        memberships::part(InGroup) -> ();
        memberships::list_groups(()) -> Groups;
        memberships::list_members(ListMembers) -> Members;
        messages::post(Post) -> ();
        messages::tell(Tell) -> ();
        utilities::list_utilities(InGroup) -> Workplace;
        utilities::run_utility(UtilityMessage) -> UtilityReplies;
    }
}

/// `name` without its host, if that is this one.
fn seen(cx: &Cx, name: &Name) -> Name {
    name.seen_from(cx.host().name())
}

/// `name` as it is passed to another host.
fn full(cx: &Cx, name: &Name) -> Name {
    name.in_full(cx.host().name())
}

fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_secs().cast_signed())
}

/// A text column as a name, a host or a text.
fn parsed<T: std::str::FromStr>(row: &Row, column: usize) -> Result<T, Failure> {
    row.get::<String>(column)?.parse().map_err(|_| {
        tracing::error!(column, "a row of Mira's tables is damaged");
        Failure::internal()
    })
}

fn first_column<T: std::str::FromStr>(rows: &[Row]) -> Result<Vec<T>, Failure> {
    rows.iter().map(|row| parsed(row, 0)).collect()
}

/// Refuses one more of something, of which `count` is a row that says how many there are.
fn check_room(count: &Row, most: u32, limit: &str) -> Result<(), Failure> {
    match count.get::<i64>(0)? < most.into() {
        true => Ok(()),
        false => Err(Failure::too_large(format!(
            "the limit {limit} of {most} is reached"
        ))),
    }
}

fn not_a_member() -> Failure {
    Failure::new("not-a-member", "only a member of the group may do that")
}
