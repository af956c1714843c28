//! The fields and filters of `Q`. Each field has several spellings, in any case, and at most one
//! filter.

use std::fmt::Display;
use std::str::FromStr;

use amorphos::Failure;

use super::words::{Line, Parameters, join};
use crate::service::{GroupFilter, UserFilter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UserField {
    Name,
    Email,
    FirstName,
    LastName,
    Groups,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupField {
    Name,
    Members,
}

/// Each field with its spellings, of which we write the first.
type Spellings<F> = [(F, &'static [&'static str])];

const USER_FIELDS: &Spellings<UserField> = &[
    (UserField::Name, &["UserName", "Name", "N"]),
    (UserField::Email, &["eMail", "E"]),
    (UserField::FirstName, &["FirstName", "F"]),
    (UserField::LastName, &["LastName", "L"]),
    (UserField::Groups, &["GroupIDs", "Groups", "G"]),
];

const GROUP_FIELDS: &Spellings<GroupField> = &[
    (GroupField::Name, &["GroupName", "Name", "N"]),
    (GroupField::Members, &["GroupMembers", "Members", "M"]),
];

pub(super) enum Query {
    Users(Vec<UserField>, UserFilter),
    Groups(Vec<GroupField>, GroupFilter),
}

/// Reads a query. An empty list of fields stands for `*`.
pub(super) fn parse(mut next: Parameters) -> Result<Query, Failure> {
    match next.word("USERS or GROUPS")?.to_ascii_uppercase().as_str() {
        "USERS" | "U" => {
            let (wanted, mut filter) = (wanted(USER_FIELDS, &mut next)?, UserFilter::default());
            for (field, value) in filters(USER_FIELDS, &mut next)? {
                match field {
                    UserField::Name => set(&mut filter.username, &value),
                    UserField::Email => set(&mut filter.email, &value),
                    UserField::FirstName => set(&mut filter.first_name, &value),
                    UserField::LastName => set(&mut filter.last_name, &value),
                    UserField::Groups => set(&mut filter.group, &value),
                }?;
            }
            Ok(Query::Users(wanted, filter))
        }
        "GROUPS" | "G" => {
            let (wanted, mut filter) = (wanted(GROUP_FIELDS, &mut next)?, GroupFilter::default());
            for (field, value) in filters(GROUP_FIELDS, &mut next)? {
                match field {
                    GroupField::Name => set(&mut filter.group, &value),
                    GroupField::Members => set(&mut filter.member, &value),
                }?;
            }
            Ok(Query::Groups(wanted, filter))
        }
        _ => Err(Failure::invalid_payload("a query is for USERS or GROUPS")),
    }
}

fn field<F: Copy>(known: &Spellings<F>, word: &str) -> Result<F, Failure> {
    let fits = |spelling: &&str| spelling.eq_ignore_ascii_case(word);
    let found = known.iter().find(|(_, names)| names.iter().any(fits));
    found.map(|(field, _)| *field).ok_or_else(|| {
        let names = join(known.iter().map(|(_, names)| names[0]));
        Failure::invalid_payload(format!("there is no such field; the fields are {names}"))
    })
}

fn wanted<F: Copy>(known: &Spellings<F>, next: &mut Parameters) -> Result<Vec<F>, Failure> {
    match next.word("list of fields")?.as_str() {
        "*" => Ok(Vec::new()),
        list => list.split(',').map(|word| field(known, word)).collect(),
    }
}

fn filters<F: Copy>(
    known: &Spellings<F>,
    next: &mut Parameters,
) -> Result<Vec<(F, String)>, Failure> {
    next.list(|filter| match filter.split_once('=') {
        Some((name, value)) => Ok((field(known, name)?, value.to_owned())),
        None => Err(Failure::invalid_payload("a filter is Field=Value")),
    })
}

fn set<T: FromStr<Err = Failure>>(slot: &mut Option<T>, value: &str) -> Result<(), Failure> {
    match slot.replace(value.parse()?) {
        None => Ok(()),
        Some(_) => Err(Failure::invalid_payload("a field has two filters")),
    }
}

pub(super) fn write_users(wanted: &[UserField], filter: &UserFilter) -> Line {
    let values = [
        shown(&filter.username),
        shown(&filter.email),
        shown(&filter.first_name),
        shown(&filter.last_name),
        shown(&filter.group),
    ];
    write("USERS", USER_FIELDS, wanted, &values)
}

pub(super) fn write_groups(wanted: &[GroupField], filter: &GroupFilter) -> Line {
    let values = [shown(&filter.group), shown(&filter.member)];
    write("GROUPS", GROUP_FIELDS, wanted, &values)
}

fn shown(value: &Option<impl Display>) -> Option<String> {
    value.as_ref().map(ToString::to_string)
}

/// `values` are in the order of `known`.
fn write<F: PartialEq>(
    subject: &str,
    known: &Spellings<F>,
    wanted: &[F],
    values: &[Option<String>],
) -> Line {
    let spelling = |field| known.iter().find(|(other, _)| other == field);
    let wanted = match wanted {
        [] => "*".to_owned(),
        _ => join(wanted.iter().filter_map(spelling).map(|(_, all)| all[0])),
    };
    let filters = known.iter().zip(values);
    let filters = filters.filter_map(|((_, all), value)| Some([all[0], value.as_ref()?].join("=")));
    Line::new("Q").word(subject).word(wanted).list(filters)
}
