//! PostgreSQL's failures as this crate's errors, each with its cure where one is known.

use std::fmt::Display;

use crate::Error;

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
    pub(super) fn classify_first(&self, error: sqlx::Error) -> Error {
        match tls_trouble(&error) {
            Some(trouble) => Error::Other(format!("cannot use TLS with {}: {trouble}", self.name)),
            None => self.classify(error),
        }
    }

    pub(super) fn classify(&self, error: sqlx::Error) -> Error {
        let Self { name, role, schema } = self;
        if let Some(trouble) = tls_trouble(&error) {
            return self.unreachable(trouble);
        }
        let error = match error {
            sqlx::Error::Database(error) => error,
            sqlx::Error::Io(error) => return self.unreachable(error),
            sqlx::Error::Protocol(_) => return self.unreachable(error),
            error => return Error::Other(format!("a statement failed on {name}: {error}")),
        };
        let (place, detail) = (name.clone(), error.message().to_owned());
        let code = error.code().unwrap_or_default();
        let denied = |cure| Error::Other(format!("{name} refused: {detail}; as its owner, {cure}"));
        // SQLSTATE: a class of two characters, then the condition.
        match code.split_at_checked(2).unwrap_or_default() {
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

pub(super) fn is_too_many_connections(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| code == "53300")
}

/// sqlx hands on rustls's errors as text.
fn tls_trouble(error: &sqlx::Error) -> Option<String> {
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
    let text = match error {
        sqlx::Error::Tls(error) | sqlx::Error::Configuration(error) => error.to_string(),
        sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            error.to_string()
        }
        _ => return None,
    };
    let cure = CURES.iter().find(|(words, _)| text.contains(words));
    let cure = cure.map_or("check the URL's sslcert and sslkey", |(_, cure)| cure);
    Some(format!("{text}; {cure}"))
}
