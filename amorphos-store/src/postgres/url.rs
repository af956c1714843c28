//! Reading a PostgreSQL URL. No error quotes it, since it may hold a password.

use sqlx::postgres::PgConnectOptions;

use crate::Error;

const PARAMETERS: &[&str] = &[
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];
const FILES: &[&str] = &["sslrootcert", "sslcert", "sslkey"];

pub(super) fn parse(url: &str) -> Result<PgConnectOptions, Error> {
    let invalid = |reason: &str| {
        Error::Other(format!(
            "the PostgreSQL URL is not valid: {reason}; write it as \
             postgres://user:password@host:port/database, with special characters percent-encoded"
        ))
    };
    let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
        return Err(invalid("it does not start with postgres://"));
    };
    // A bare `/`, `?` or `#` in a password would turn part of it into the port or database name,
    // and those do appear in errors.
    if rest
        .split_once(['/', '?', '#'])
        .is_some_and(|(_, tail)| tail.contains('@'))
    {
        return Err(invalid("it has an `@` after a `/`, `?` or `#`"));
    }
    let query = rest.split_once('?').map_or("", |(_, query)| query);
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        // sqlx would log it, value and all, and carry on: without TLS, if it is a misspelt `sslmode`.
        if !PARAMETERS.contains(&name) {
            return Err(Error::Other(format!(
                "the PostgreSQL URL has a parameter that is not one of: {}",
                PARAMETERS.join(", ")
            )));
        }
        // sqlx would not say which file. A value with a `%` may be a certificate itself.
        if FILES.contains(&name) && !value.contains('%') {
            std::fs::File::open(value).map_err(|error| {
                Error::Other(format!(
                    "cannot read {value}, the PostgreSQL URL's {name}: {error}"
                ))
            })?;
        }
    }
    url.parse()
        .map_err(|error: sqlx::Error| invalid(&error.to_string()))
}
