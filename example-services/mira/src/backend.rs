//! The users' actions, offered in the same way by the built-in engine and by an upstream. None but
//! `register` and `log-in` runs without a session of the calling host.

use amorphos::{Context, Failure, Protocol, Request, Service};
use amorphos_bridge::{Options, Session, Sessions};

use crate::service::*;

/// A guard, since the handler's refusal would be stored, and anyone may ask.
fn registration_guard(is_open: bool) -> impl Fn(&Request) -> Result<(), Failure> {
    move |request| match is_open || !request.to().action().eq_ignore_ascii_case("register") {
        true => Ok(()),
        false => Err(Failure::forbidden("registration is closed")),
    }
}

/// Lists the actions that need a session once, as the methods of [`Backend`] and as services.
macro_rules! session_actions {
    ($($service:ident: [$($kind:ident $action:ident => $method:ident($request:ty) -> $answer:ty,)*])*) => {
        pub(crate) trait Backend: Clone + Send + Sync + 'static {
            fn sessions(&self) -> &Sessions;

            /// Whether [`register`](Self::register) is to be called at all.
            fn takes_registrations(&self) -> bool;

            fn register(cx: Context<Self>, request: Register)
                -> impl Future<Output = Result<Registered, Failure>> + Send;

            fn log_in(cx: Context<Self>, request: Login)
                -> impl Future<Output = Result<LoggedIn, Failure>> + Send;

            $($(fn $method(cx: &Context<Self>, session: &Session, request: $request)
                -> impl Future<Output = Result<$answer, Failure>> + Send;)*)*
        }

        pub(crate) fn offer<B: Backend>(protocol: Protocol, options: &Options, backend: &B) -> Protocol {
            $(
                let mut service = Service::with_state(stringify!($service), backend.clone());
                $(service = service.$kind($action, |cx: Context<B>, asked: InSession<$request>| async move {
                    let session = cx.state().sessions().find(&cx, &asked.session).await?;
                    B::$method(&cx, &session.ok_or_else(no_session)?, asked.request).await
                });)*
                service = service.guard(options.guard());
                if stringify!($service) == "users" {
                    service = service.guard(registration_guard(backend.takes_registrations()));
                    // A durable `log-in` would store the session's token.
                    service = service.durable_action(REGISTER, B::register).action(LOG_IN, B::log_in);
                }
                let protocol = protocol.service(service);
            )*
            protocol
        }
    };
}

session_actions! {
    users: [
        durable_action LOG_OUT => log_out(()) -> (),
        action FIND_USERS => find_users(UserFilter) -> Found<User>,
    ]
    groups: [
        durable_action CREATE => create(Create) -> (),
        durable_action CONFIGURE => configure(Configure) -> (),
        durable_action INVITE => invite(Invite) -> Invited,
        durable_action JOIN => join(Join) -> Group,
        durable_action PART => part(InGroup) -> (),
        action LIST_GROUPS => list_groups(()) -> Groups,
        action LIST_MEMBERS => list_members(ListMembers) -> Members,
        action FIND_GROUPS => find_groups(GroupFilter) -> Found<Group>,
    ]
    messages: [
        durable_action POST => post(Post) -> (),
        durable_action TELL => tell(Tell) -> (),
    ]
    utilities: [
        action LIST_UTILITIES => list_utilities(InGroup) -> Workplace,
        durable_action RUN_UTILITY => run_utility(UtilityMessage) -> UtilityReplies,
    ]
    // Repeating either changes nothing, so their answers are not worth storing.
    events: [
        action FETCH => fetch(Position) -> Fetched,
        action ACKNOWLEDGE => acknowledge(Position) -> (),
    ]
}
