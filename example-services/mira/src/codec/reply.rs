//! What a server says. A token that is not known is passed over, not refused.

use amorphos::Failure;

use super::command::{read_utility, write_utility};
use super::words::{Line, Parameters, join, token};
use crate::service::{
    Event, Group, Listed, Member, Message, Movement, Name, Registered, Text, User,
};

/// Takes the place of the command in an `E` that answers none.
pub const NO_COMMAND: &str = "*";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The command's token, and the reason.
    Error(String, String),
    UserAccepted(Registered),
    LoginSuccess,
    GroupAccepted(Name),
    GroupJoined(Name),
    Group(Group),
    User(User),
    MemberList(Name, Vec<Member>),
    UtilityList(Name, Vec<Name>),
    GroupList(Vec<Listed>),
    Description(Name, Text),
    Event(Event),
    Ping(Text),
    Pong(Text),
}

impl Reply {
    /// Reads a line that has no line ending. A token that we do not know gives `None`.
    pub fn parse(line: &str) -> Result<Option<Self>, Failure> {
        let mut next = Parameters::of(line)?;
        Ok(Some(match token(line) {
            "E" => match next.word("command")? {
                command if command == NO_COMMAND => {
                    Self::Event(Event::Notice(next.optional()?.unwrap_or_default()))
                }
                command => Self::Error(command, next.rest().next().unwrap_or_default()),
            },
            "UA" => Self::UserAccepted(Registered {
                id: next.number("id")?,
                username: next.required("user name")?,
            }),
            "LS" => Self::LoginSuccess,
            "GA" => Self::GroupAccepted(next.required("group")?),
            "GJ" => Self::GroupJoined(next.required("group")?),
            "G" => Self::Group(Group::new(next.required("group")?, next.list(str::parse)?)),
            "U" => Self::User(User {
                username: next.required("user name")?,
                email: next.optional()?,
                first_name: next.optional()?,
                last_name: next.optional()?,
                groups: next.list(str::parse)?,
            }),
            "ML" => Self::MemberList(next.required("group")?, next.list(read_member)?),
            "UL" => Self::UtilityList(next.required("group")?, next.list(str::parse)?),
            "WL" => Self::GroupList(next.list(read_listed)?),
            "WD" => Self::Description(
                next.required("group")?,
                next.optional()?.unwrap_or_default(),
            ),
            "M" => Self::Event(Event::Message(read_message(next)?)),
            "PM" => Self::Event(Event::PrivateMessage(read_message(next)?)),
            "NM" => Self::Event(Event::Joined(read_movement(next)?)),
            "GP" => Self::Event(Event::Parted(read_movement(next)?)),
            "UT" => Self::Event(Event::Utility(read_utility(next)?)),
            "PI" => Self::Ping(next.required("id")?),
            "PO" => Self::Pong(next.required("id")?),
            _ => return Ok(None),
        }))
    }

    /// Writes it as exactly one line, with its line ending.
    pub fn to_line(&self) -> String {
        self.line().end()
    }

    /// The same with an event's number as one more parameter.
    pub fn to_numbered_line(&self, number: i64) -> String {
        self.line().word(number).end()
    }

    fn line(&self) -> Line {
        match self {
            Self::Error(command, reason) => Line::new("E").word(command).quoted(reason),
            Self::UserAccepted(user) => Line::new("UA").word(user.id).word(&user.username),
            Self::LoginSuccess => Line::new("LS"),
            Self::GroupAccepted(group) => Line::new("GA").word(group),
            Self::GroupJoined(group) => Line::new("GJ").word(group),
            Self::Group(group) => Line::new("G").word(&group.group).list(&group.members),
            Self::User(user) => write_user(user),
            Self::MemberList(group, members) => {
                let mark = |member: &Member| if member.online { 'n' } else { 'f' };
                let entry = |member: &Member| format!("{}:{}", member.user, mark(member));
                Line::new("ML").word(group).list(members.iter().map(entry))
            }
            Self::UtilityList(group, names) => Line::new("UL").word(group).list(names),
            Self::GroupList(groups) => {
                let entry = |listed: &Listed| format!("{}:{}", listed.id, listed.group);
                Line::new("WL").list(groups.iter().map(entry))
            }
            Self::Description(group, text) => Line::new("WD").word(group).quoted(text),
            Self::Event(Event::Message(message)) => write_message("M", message),
            Self::Event(Event::PrivateMessage(message)) => write_message("PM", message),
            Self::Event(Event::Joined(who)) => Line::new("NM").words([&who.user, &who.group]),
            Self::Event(Event::Parted(who)) => Line::new("GP").words([&who.user, &who.group]),
            Self::Event(Event::Utility(message)) => write_utility(message),
            Self::Event(Event::Notice(text)) => Line::new("E").word(NO_COMMAND).quoted(text),
            Self::Ping(id) => Line::new("PI").word(id),
            Self::Pong(id) => Line::new("PO").word(id),
        }
    }
}

fn read_member(entry: &str) -> Result<Member, Failure> {
    match entry.rsplit_once(':') {
        Some((user, mark @ ("n" | "f"))) => Ok(Member::new(user.parse()?, mark == "n")),
        _ => Err(Failure::invalid_payload("a member is name:n or name:f")),
    }
}

fn read_listed(entry: &str) -> Result<Listed, Failure> {
    match entry.split_once(':').map(|(id, name)| (id.parse(), name)) {
        Some((Ok(id), name)) => Ok(Listed::new(id, name.parse()?)),
        _ => Err(Failure::invalid_payload("a workplace is id:name")),
    }
}

fn read_message(mut next: Parameters) -> Result<Message, Failure> {
    Ok(Message {
        from: next.required("sender")?,
        to: next.required("receiver")?,
        text: next.required("message")?,
        time: next.number("timestamp")?,
    })
}

fn write_message(token: &'static str, message: &Message) -> Line {
    let line = Line::new(token).words([&message.from, &message.to]);
    line.quoted(&message.text).word(message.time)
}

fn read_movement(mut next: Parameters) -> Result<Movement, Failure> {
    Ok(Movement {
        user: next.required("user name")?,
        group: next.required("group")?,
    })
}

/// Fields are told apart by their place, so `""` stands for one that is withheld.
fn write_user(user: &User) -> Line {
    let texts = [&user.email, &user.first_name, &user.last_name].map(join);
    let mut fields = [&texts[..], &[join(&user.groups)]].concat();
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    Line::new("U").word(&user.username).words(fields)
}
