//! An existing Mira server in place of the built-in engine: each action as a native command.

mod backlog;
mod connection;
mod relay;

use amorphos::{Context, Failure, Host};
use amorphos_bridge::{Options, Session, SessionRouter, Sessions, Upstream};

use crate::backend::Backend;
use crate::codec::{Command, Reply};
use crate::limits::LINE_BYTES;
use crate::service::*;
use backlog::Backlog;
use connection::{Connection, read_replies, without_password};
use relay::{Outcome, Relay, SessionRequest};

type Cx = Context<Proxy>;

#[derive(Clone)]
pub(crate) struct Proxy {
    server: Upstream,
    sessions: Sessions,
    router: SessionRouter<SessionRequest, Outcome>,
    queued_bytes: usize,
}

/// The values that those of some replies which fit a pattern give.
macro_rules! each {
    ($replies:expr, $pattern:pat => $value:expr) => {
        $replies.iter().cloned().filter_map(|reply| match reply {
            $pattern => Some($value),
            _ => None,
        })
    };
}

/// The first of them, which must be there.
macro_rules! pick {
    ($cx:expr, $replies:expr, $pattern:pat => $value:expr) => {
        (each!($replies, $pattern => $value).next())
            .ok_or_else(|| $cx.state().server.fault("a command did not get its reply"))
    };
}

impl Proxy {
    pub(crate) fn new(server: Upstream, options: &Options) -> Self {
        Self {
            server,
            sessions: Sessions::new(PROTOCOL, &options.limits),
            router: SessionRouter::new(PROTOCOL),
            queued_bytes: options.limits.queued_bytes,
        }
    }

    pub(crate) fn start(&self, host: &Host) {
        self.router.start(host);
    }
}

async fn ask(cx: &Cx, session: &Session, request: SessionRequest) -> Result<Outcome, Failure> {
    let outcome = cx.state().router.ask(cx.host(), session, request).await?;
    outcome.ok_or_else(no_session)
}

/// Gives a command on the session's own connection. An `E` is a failure.
async fn say(cx: &Cx, session: &Session, command: Command) -> Result<Vec<Reply>, Failure> {
    let line = command.to_line();
    if line.len() > LINE_BYTES + 1 {
        let problem = format!("a Mira line has {LINE_BYTES} bytes at most");
        return Err(Failure::invalid_payload(problem));
    }
    let outcome = ask(cx, session, SessionRequest::Say(line)).await?;
    read_replies(&outcome.replies)
}

fn unsupported(what: &str) -> Failure {
    let reason = format!("Mira has no command to {what}; do that at the upstream server");
    Failure::new("unsupported", reason)
}

impl Backend for Proxy {
    fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// The upstream decides.
    fn takes_registrations(&self) -> bool {
        true
    }

    async fn register(cx: Cx, request: Register) -> Result<Registered, Failure> {
        let (server, password) = (&cx.state().server, request.password.clone());
        let mut connection = Connection::open(server, cx.host()).await?;
        let command = Command::NewUser(request).to_line();
        let lines = connection.exchange(&command, drop).await?;
        let replies =
            read_replies(&lines).map_err(|failure| without_password(&password, failure))?;
        pick!(cx, replies, Reply::UserAccepted(user) => user)
    }

    async fn log_in(cx: Cx, request: Login) -> Result<LoggedIn, Failure> {
        // A native server keeps its own count, so ours goes on from wherever the caller's is.
        let after = request.after.unwrap_or(0).clamp(0, i64::MAX / 2);
        let (proxy, user) = (cx.state(), request.username.to_string());
        let backlog = Backlog::new(after, proxy.queued_bytes);
        let mut relay = Relay::new(&proxy.server, cx.host(), request, backlog);
        relay.connect().await?;
        let (token, session) = proxy.sessions.open_guest(&cx, &user).await?;
        let (requests, host) = (proxy.router.attach(&session), cx.host().clone());
        let sessions = proxy.sessions.clone();
        cx.after_commit(move || host.spawn(relay.run(sessions, session, requests)));
        Ok(LoggedIn::new(token, after))
    }

    async fn log_out(cx: &Cx, session: &Session, (): ()) -> Result<(), Failure> {
        _ = ask(cx, session, SessionRequest::Quit).await;
        let mut tx = cx.transaction().await?;
        let closed = cx.state().sessions.close(&mut tx, session.id()).await;
        closed.map(drop)
    }

    async fn find_users(
        cx: &Cx,
        session: &Session,
        filter: UserFilter,
    ) -> Result<Found<User>, Failure> {
        filter.check()?;
        let replies = say(cx, session, Command::QueryUsers(Vec::new(), filter)).await?;
        Ok(each!(replies, Reply::User(user) => user).collect())
    }

    async fn create(cx: &Cx, session: &Session, mut create: Create) -> Result<(), Failure> {
        // The definition of `NG` requires the owner, though its example leaves it out.
        create.owner.get_or_insert(session.user().parse()?);
        let replies = say(cx, session, Command::NewGroup(create)).await?;
        pick!(cx, replies, Reply::GroupAccepted(_) => ())
    }

    async fn configure(_: &Cx, _: &Session, _: Configure) -> Result<(), Failure> {
        Err(unsupported("change a group"))
    }

    async fn invite(_: &Cx, _: &Session, _: Invite) -> Result<Invited, Failure> {
        Err(unsupported("invite a user"))
    }

    async fn join(cx: &Cx, session: &Session, join: Join) -> Result<Group, Failure> {
        let replies = say(cx, session, Command::Join(join)).await?;
        pick!(cx, replies, Reply::Group(group) => group)
    }

    async fn part(cx: &Cx, session: &Session, of: InGroup) -> Result<(), Failure> {
        say(cx, session, Command::Part(of.group)).await.map(drop)
    }

    async fn list_groups(cx: &Cx, session: &Session, (): ()) -> Result<Groups, Failure> {
        let replies = say(cx, session, Command::ListGroups).await?;
        pick!(cx, replies, Reply::GroupList(groups) => Groups::new(groups))
    }

    async fn list_members(cx: &Cx, session: &Session, of: ListMembers) -> Result<Members, Failure> {
        let replies = say(cx, session, Command::ListMembers(of.group)).await?;
        pick!(cx, replies, Reply::MemberList(_, members) => Members::new(members))
    }

    async fn find_groups(
        cx: &Cx,
        session: &Session,
        filter: GroupFilter,
    ) -> Result<Found<Group>, Failure> {
        let replies = say(cx, session, Command::QueryGroups(Vec::new(), filter)).await?;
        Ok(each!(replies, Reply::Group(group) => group).collect())
    }

    async fn post(cx: &Cx, session: &Session, post: Post) -> Result<(), Failure> {
        say(cx, session, Command::Message(post)).await.map(drop)
    }

    async fn tell(cx: &Cx, session: &Session, tell: Tell) -> Result<(), Failure> {
        let command = Command::PrivateMessage(tell);
        say(cx, session, command).await.map(drop)
    }

    async fn list_utilities(cx: &Cx, session: &Session, of: InGroup) -> Result<Workplace, Failure> {
        let replies = say(cx, session, Command::ListUtilities(of.group)).await?;
        let description = each!(replies, Reply::Description(_, text) => text).next();
        let utilities = pick!(cx, replies, Reply::UtilityList(_, names) => names)?;
        Ok(Workplace::new(utilities, description.unwrap_or_default()))
    }

    async fn run_utility(
        cx: &Cx,
        session: &Session,
        message: UtilityMessage,
    ) -> Result<UtilityReplies, Failure> {
        let replies = say(cx, session, Command::Utility(message)).await?;
        let replies = each!(replies, Reply::Event(Event::Utility(reply)) => reply.arguments);
        Ok(UtilityReplies::new(replies.collect()))
    }

    async fn fetch(cx: &Cx, session: &Session, at: Position) -> Result<Fetched, Failure> {
        let outcome = ask(cx, session, SessionRequest::Fetch(at.after)).await?;
        Ok(Fetched::new(outcome.events, outcome.more))
    }

    async fn acknowledge(cx: &Cx, session: &Session, at: Position) -> Result<(), Failure> {
        ask(cx, session, SessionRequest::Forget(at.after))
            .await
            .map(drop)
    }
}
