//! What an application implements to give groups a tool of its own. What it writes commits with its
//! answer.

use amorphos::Failure;
use amorphos::store::{Schema, Transaction};

use crate::service::{Name, Text};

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

// `Debug` leaves out the arguments.
amorphos_bridge::debug_only! { Usage<'a> { user, group, group_id } }
