//! PostgreSQL's failures as this crate's errors, each with its cure where one is known.

use std::error::Error as _;
use std::fmt::Display;
use std::io;

use tokio_postgres::error::{DbError, SqlState};

use crate::Error;

/// What went wrong on a connection, before it is put in terms of a [`Place`].
pub(super) enum Fault {
    /// The server answered with an error.
    Server(Box<DbError>),
    Tls(String),
    /// The connection failed, or what came over it made no sense.
    Broken(String),
}

impl Fault {
    pub(super) fn is(&self, code: SqlState) -> bool {
        matches!(self, Self::Server(error) if *error.code() == code)
    }

    fn of_socket(error: &io::Error) -> Self {
        match error.get_ref() {
            Some(inner) if inner.is::<rustls::Error>() => Self::Tls(error.to_string()),
            _ => Self::Broken(error.to_string()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::of_socket(&error)
    }
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(answer) = error.as_db_error() {
            return Self::Server(Box::new(answer.clone()));
        }
        match error.source().map(|cause| (cause, cause.downcast_ref())) {
            Some((_, Some(of_socket))) => Self::of_socket(of_socket),
            Some((cause, None)) => Self::Broken(format!("{error}: {cause}")),
            None => Self::Broken(error.to_string()),
        }
    }
}

/// What an error may say about the database: nothing secret.
pub(super) struct Place {
    pub(super) name: String,
    /// Both as they would be written in a `GRANT`.
    pub(super) role: String,
    pub(super) schema: String,
}

impl Place {
    pub(super) fn unreachable(&self, detail: impl Display) -> Error {
        Error::Unreachable {
            place: self.name.clone(),
            detail: detail.to_string(),
        }
    }

    pub(super) fn busy(&self, detail: impl Display) -> Error {
        Error::Busy {
            place: self.name.clone(),
            detail: detail.to_string(),
        }
    }

    /// For the first connection, when trouble with TLS is a mistake in the set-up. Later it is an
    /// outage, which a renewed certificate ends.
    pub(super) fn classify_first(&self, fault: Fault) -> Error {
        match fault {
            Fault::Tls(trouble) => {
                let trouble = with_cure(&trouble);
                Error::Other(format!("cannot use TLS with {}: {trouble}", self.name))
            }
            fault => self.classify(fault),
        }
    }

    pub(super) fn classify(&self, fault: Fault) -> Error {
        let Self { name, role, schema } = self;
        let error = match fault {
            Fault::Server(error) => error,
            Fault::Tls(trouble) => return self.unreachable(with_cure(&trouble)),
            Fault::Broken(detail) => return self.unreachable(detail),
        };
        let (place, detail) = (name.clone(), error.message().to_owned());
        let denied = |cure| Error::Other(format!("{name} refused: {detail}; as its owner, {cure}"));
        // SQLSTATE: a class of two characters, then the condition.
        match error.code().code().split_at_checked(2).unwrap_or_default() {
            ("23", _) => Error::Constraint { detail },
            ("25", "P03") => Error::Revoked,
            ("53", "100") => Error::Full { place, detail },
            ("53", "300") => self.busy(format!("{detail}; {FEWER_CONNECTIONS}")),
            ("XX", "001" | "002") => Error::Damaged { place, detail },
            // Deadlock, lock timeout, statement timeout.
            ("40", _) | ("55", "P03") | ("57", "014") => Error::Busy { place, detail },
            // Connection lost, out of resources, shutting down, I/O error, demoted to a standby.
            ("08" | "53" | "57" | "58", _) | ("25", "006") => Error::Unreachable { place, detail },
            ("28" | "3D", _) => Error::Other(format!(
                "cannot log in to {place}: {detail}; check the user, password and database in the URL"
            )),
            ("42", "501") if detail.contains("for database") => {
                denied(format!("grant CONNECT on the database to {role}"))
            }
            ("42", "501") if detail.contains("must be owner") => denied(format!(
                "hand the tables over with `ALTER TABLE … OWNER TO {role}`, or start once as their owner"
            )),
            ("42", "501") if !detail.contains(" schema ") => denied(format!(
                "run `GRANT ALL ON ALL TABLES IN SCHEMA {schema} TO {role}; \
                 GRANT ALL ON ALL SEQUENCES IN SCHEMA {schema} TO {role}`"
            )),
            ("42", "501") | ("3F", "000") => denied(format!(
                "run `GRANT USAGE, CREATE ON SCHEMA {schema} TO {role}`"
            )),
            _ => Error::Other(format!("a statement failed on {place}: {detail}")),
        }
    }
}

pub(super) const FEWER_CONNECTIONS: &str =
    "raise the limit, or lower `store.max-connections` until every replica's fit within it";

/// Goes by the text, since rustls gives some of its reasons in no other form.
fn with_cure(trouble: &str) -> String {
    const CURES: &[(&str, &str)] = &[
        (
            "UnsupportedCertVersion",
            "a certificate is of X.509 version 1; reissue it as version 3, by giving it a \
             subjectAltName (`openssl x509 -req -extfile`)",
        ),
        (
            "CaUsedAsEndEntity",
            "the server's certificate is marked as an authority's; name it, or the one that signed \
             it, in sslrootcert, or reissue it with basicConstraints=CA:FALSE",
        ),
        (
            "not valid for name",
            "use a host name that is in the certificate's subjectAltName, or reissue it",
        ),
        (
            "xpired",
            "renew the certificate, or set this machine's clock",
        ),
        (
            "invalid peer certificate",
            "name the authority that issued the server's certificate in sslrootcert",
        ),
        ("sslrootcert", "name a PEM file of the authorities to trust"),
        ("does not support TLS", "turn on `ssl` at the server"),
    ];
    let cure = CURES.iter().find(|(words, _)| trouble.contains(words));
    let cure = cure.map_or("check the URL's sslcert and sslkey", |(_, cure)| cure);
    format!("{trouble}; {cure}")
}
