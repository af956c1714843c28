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
mod group_events;
mod inbox;
mod memberships;
mod messages;
mod names;
mod ownership;
mod remote;
mod retention;
mod rows;
mod search;
mod state;
mod unconfirmed;
mod upkeep;
mod users;
mod utilities;
mod utility;
mod utility_list;

use amorphos::store::Schema;
use amorphos::{Failure, Protocol};
use amorphos_bridge::{Session, Sessions};

use crate::backend::{self, Backend};
use crate::service::*;
pub(crate) use state::{Config, Engine};
use state::{Cx, Local};
pub(crate) use upkeep::run_upkeep;
pub(crate) use users::check_user_name;
pub use utility::{Usage, Utility};
pub(crate) use utility_list::Utilities;

const SCHEMA: Schema = Schema::new("mira", &[include_str!("1.sql"), include_str!("2.sql")]);

impl Engine {
    pub(crate) fn offer(self, protocol: Protocol) -> Protocol {
        let schemas = self.config.utilities.schemas();
        let protocol = schemas.fold(protocol.schema(SCHEMA), Protocol::schema);
        backend::offer(protocol, &self.config.options, &self)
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
        self.config.takes_registrations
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
