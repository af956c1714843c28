//! Utilities: tools that every group has, reached with `UT`.

use std::fmt;
use std::sync::Arc;

use amorphos::Failure;
use amorphos::store::{Schema, Transaction};
use futures_util::future::BoxFuture;

use super::files::Files;
use super::group::Hosted;
use super::{Cx, Local, memberships, remote, seen};
use crate::service::federation::{LIST_UTILITIES, RUN_UTILITY};
use crate::service::{InGroup, Name, Text, UtilityMessage, UtilityReplies, Workplace};

type Replies = Result<Vec<Vec<Text>>, Failure>;

/// A tool that the members of a group use with `UT name group …`. It runs at the group's host, for
/// members of any host, and for one member of a group at a time.
///
/// ```
/// use amorphos::Failure;
/// use amorphos_mira::service::Text;
/// use amorphos_mira::{Settings, Usage, Utility};
///
/// struct Count;
///
/// impl Utility for Count {
///     fn name(&self) -> &str {
///         "Count"
///     }
///
///     async fn run(&self, usage: Usage<'_>) -> Result<Vec<Vec<Text>>, Failure> {
///         let count = usage.arguments.len().to_string();
///         Ok(vec![vec!["WORDS".parse()?, count.parse()?]])
///     }
/// }
///
/// // `UT Count team one two` now gets `UT Count team WORDS 2`.
/// let settings = Settings::default().utility(Count);
/// ```
pub trait Utility: Send + Sync + 'static {
    /// Its name, which follows the rules of a [`Name`] and has no `@`.
    fn name(&self) -> &str;

    /// Its tables, if it has any.
    fn schema(&self) -> Option<Schema> {
        None
    }

    /// Gives the words of each reply to the member. A failure is an `E`, and undoes what was written.
    /// A transaction is open, so do nothing slow.
    fn run(&self, usage: Usage<'_>)
    -> impl Future<Output = Result<Vec<Vec<Text>>, Failure>> + Send;
}

/// One use of a [`Utility`].
#[non_exhaustive]
pub struct Usage<'a> {
    /// The member who asks.
    pub user: &'a Name,
    /// The group.
    pub group: &'a Name,
    /// A number that no other group of this host ever has, to keep rows under.
    pub group_id: i64,
    /// The words after the group's name.
    pub arguments: &'a [Text],
    /// Commits together with the answer.
    pub transaction: &'a mut Transaction,
}

/// A [`Utility`] in a form that can be listed with others.
trait Erased: Send + Sync {
    fn title(&self) -> &str;
    fn tables(&self) -> Option<Schema>;
    fn start<'a>(&'a self, usage: Usage<'a>) -> BoxFuture<'a, Replies>;
}

impl<U: Utility> Erased for U {
    fn title(&self) -> &str {
        self.name()
    }

    fn tables(&self) -> Option<Schema> {
        self.schema()
    }

    fn start<'a>(&'a self, usage: Usage<'a>) -> BoxFuture<'a, Replies> {
        Box::pin(self.run(usage))
    }
}

#[derive(Clone)]
pub(crate) struct Utilities(Vec<Arc<dyn Erased>>);

impl Default for Utilities {
    fn default() -> Self {
        Self(vec![Arc::new(Files)])
    }
}

impl Utilities {
    pub(crate) fn add(&mut self, utility: impl Utility) {
        self.0.push(Arc::new(utility));
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        for (index, utility) in self.0.iter().enumerate() {
            let name = utility.title();
            if name.contains('@') || name.parse::<Name>().is_err() {
                return Err(format!("{name:?} cannot be the name of a utility"));
            }
            if self.0[..index].iter().any(|other| other.title() == name) {
                return Err(format!("there are two utilities called {name:?}"));
            }
        }
        Ok(())
    }

    pub(super) fn schemas(&self) -> impl Iterator<Item = Schema> {
        self.0.iter().filter_map(|utility| utility.tables())
    }
}

pub(super) async fn list_utilities(
    cx: &Cx,
    user: &Local,
    request: InGroup,
) -> Result<Workplace, Failure> {
    let group = seen(cx, &request.group);
    memberships::require(cx, user, &group).await?;
    match group.host() {
        Some(host) => remote::read(cx, user, host, LIST_UTILITIES, request).await,
        None => list_here(cx, &user.name, &group).await,
    }
}

pub(super) async fn list_here(cx: &Cx, member: &Name, group: &Name) -> Result<Workplace, Failure> {
    let group = Hosted::of_member(cx, group, member).await?;
    let all = cx.state().settings.utilities.0.iter();
    let names: Result<_, _> = all.map(|utility| utility.title().parse()).collect();
    Ok(Workplace::new(names?, group.description))
}

pub(super) async fn run_utility(
    cx: &Cx,
    user: &Local,
    message: UtilityMessage,
) -> Result<UtilityReplies, Failure> {
    let group = seen(cx, &message.group);
    memberships::require(cx, user, &group).await?;
    match group.host() {
        Some(host) => remote::read(cx, user, host, RUN_UTILITY, message).await,
        None => run_here(cx, &user.name, &group, &message).await,
    }
}

pub(super) async fn run_here(
    cx: &Cx,
    member: &Name,
    group: &Name,
    message: &UtilityMessage,
) -> Result<UtilityReplies, Failure> {
    let (mut tx, wanted) = (cx.transaction().await?, message.utility.to_string());
    let group_id = Hosted::lock_for(&mut tx, group, member).await?.id;
    let mut all = cx.state().settings.utilities.0.iter();
    let utility = all.find(|utility| utility.title() == wanted);
    let unknown = || Failure::new("no-such-utility", "there is no such utility");
    let running = utility.ok_or_else(unknown)?.start(Usage {
        user: member,
        group,
        group_id,
        arguments: &message.arguments,
        transaction: &mut tx,
    });
    running.await.map(UtilityReplies::new)
}

/// Leaves out the arguments.
impl fmt::Debug for Usage<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Usage")
            .field("user", self.user)
            .field("group", self.group)
            .field("group_id", &self.group_id)
            .finish_non_exhaustive()
    }
}
