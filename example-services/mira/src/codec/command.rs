//! What a client says. Surplus parameters are ignored.

use amorphos::Failure;

use super::query::{self, GroupField, Query, UserField};
use super::words::{Line, Parameters, token};
use crate::service::{
    Create, GroupFilter, Join, Login, Name, Post, Register, Tell, Text, UserFilter, UtilityMessage,
};

/// The surplus parameter of `L` by which a client that counts its events resumes.
const AFTER: &str = "after=";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    NewUser(Register),
    LogIn(Login),
    LogOut,
    NewGroup(Create),
    Join(Join),
    Part(Name),
    ListGroups,
    ListMembers(Name),
    ListUtilities(Name),
    Message(Post),
    PrivateMessage(Tell),
    Utility(UtilityMessage),
    QueryUsers(Vec<UserField>, UserFilter),
    QueryGroups(Vec<GroupField>, GroupFilter),
    Ping(Text),
    Pong(Text),
}

impl Command {
    /// Reads a line that has no line ending.
    pub fn parse(line: &str) -> Result<Self, Failure> {
        let mut next = Parameters::of(line)?;
        Ok(match token(line) {
            "NU" => Self::NewUser(Register {
                username: next.required("user name")?,
                email: next.required("e-mail address")?,
                password: next.required("password")?,
                first_name: next.required("first name")?,
                last_name: next.optional()?,
            }),
            "L" => Self::LogIn(Login {
                username: next.required("user name")?,
                password: next.required("password")?,
                after: (next.rest()).find_map(|word| word.strip_prefix(AFTER)?.parse().ok()),
            }),
            "LO" => Self::LogOut,
            "NG" => Self::NewGroup(Create {
                group: next.required("group")?,
                owner: next.optional()?,
            }),
            "JG" => Self::Join(Join {
                group: next.required("group")?,
                invitation: next.optional()?,
            }),
            "PG" => Self::Part(next.required("group")?),
            "LW" => Self::ListGroups,
            "LM" => Self::ListMembers(next.required("group")?),
            "LU" => Self::ListUtilities(next.required("group")?),
            "M" => Self::Message(Post {
                group: next.required("group")?,
                text: next.required("message")?,
            }),
            "PM" => Self::PrivateMessage(Tell {
                to: next.required("user name")?,
                text: next.required("message")?,
            }),
            "UT" => Self::Utility(read_utility(next)?),
            "Q" => match query::parse(next)? {
                Query::Users(fields, filter) => Self::QueryUsers(fields, filter),
                Query::Groups(fields, filter) => Self::QueryGroups(fields, filter),
            },
            "PI" => Self::Ping(next.required("id")?),
            "PO" => Self::Pong(next.required("id")?),
            _ => return Err(Failure::invalid_payload("a client has no such command")),
        })
    }

    /// Writes it as exactly one line, with its line ending.
    pub fn to_line(&self) -> String {
        let line = match self {
            Self::NewUser(user) => Line::new("NU")
                .word(&user.username)
                .word(&user.email)
                .word(user.password.reveal())
                .word(&user.first_name)
                .words(&user.last_name),
            Self::LogIn(login) => Line::new("L")
                .word(&login.username)
                .word(login.password.reveal())
                .words(login.after.map(|after| format!("{AFTER}{after}"))),
            Self::LogOut => Line::new("LO"),
            Self::NewGroup(create) => Line::new("NG").word(&create.group).words(&create.owner),
            Self::Join(join) => Line::new("JG").word(&join.group).words(&join.invitation),
            Self::Part(group) => Line::new("PG").word(group),
            Self::ListGroups => Line::new("LW"),
            Self::ListMembers(group) => Line::new("LM").word(group),
            Self::ListUtilities(group) => Line::new("LU").word(group),
            Self::Message(post) => Line::new("M").word(&post.group).quoted(&post.text),
            Self::PrivateMessage(tell) => Line::new("PM").word(&tell.to).quoted(&tell.text),
            Self::Utility(message) => write_utility(message),
            Self::QueryUsers(fields, filter) => query::write_users(fields, filter),
            Self::QueryGroups(fields, filter) => query::write_groups(fields, filter),
            Self::Ping(id) => Line::new("PI").word(id),
            Self::Pong(id) => Line::new("PO").word(id),
        };
        line.end()
    }
}

pub(super) fn read_utility(mut next: Parameters) -> Result<UtilityMessage, Failure> {
    Ok(UtilityMessage {
        utility: next.required("utility")?,
        group: next.required("group")?,
        arguments: next.rest().map(Text::try_from).collect::<Result<_, _>>()?,
    })
}

pub(super) fn write_utility(message: &UtilityMessage) -> Line {
    let line = Line::new("UT").words([&message.utility, &message.group]);
    line.words(&message.arguments)
}
