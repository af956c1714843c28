//! Reading a PostgreSQL URL as libpq does. A parameter that asks for protection is honoured or
//! refused, never ignored. No error quotes the URL, since it may hold a password.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::tunnel::TlsParameters;
use crate::Error;

/// What sqlx reads itself.
const PASSED_ON: &[&str] = &[
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "hostaddr",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];
const FILES: &[&str] = &["sslrootcert", "sslcert", "sslkey"];
/// As `sslrootcert`, the public authorities.
const SYSTEM: &str = "system";
/// Tuning, of libpq and of the clients that providers print URLs for.
const HARMLESS: &[&str] = &[
    "client_encoding",
    "connection_limit",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "krbsrvname",
    "load_balance_hosts",
    "max_protocol_version",
    "min_protocol_version",
    "pool_timeout",
    "ssl_max_protocol_version",
    "sslcompression",
    "sslnegotiation",
    "sslsni",
    "supa",
    "tcp_user_timeout",
];
/// Parameters that cannot be set, each with the values that describe what is done anyway.
const FIXED: &[(&str, &[&str])] = &[
    ("channel_binding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("passfile", &[]),
    ("replication", &["0", "false", "no", "off"]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("requiressl", &["0"]),
    ("schema", &["public"]),
    ("service", &[]),
    ("ssl", &["false"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("sslcertmode", &["allow"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslpassword", &[]),
    ("target_session_attrs", &["any", "primary", "read-write"]),
];

pub(super) struct Url {
    /// At least one.
    pub(super) servers: Vec<Server>,
    pub(super) connect_timeout: Option<Duration>,
}

/// One of the URL's servers, as a URL of its own that sqlx can read.
pub(super) struct Server {
    url: String,
    pub(super) tls: TlsParameters,
}

impl Server {
    /// Made afresh for each connection, since sqlx keeps the certificates that it has read.
    pub(super) fn options(&self) -> sqlx::Result<PgConnectOptions> {
        let options: PgConnectOptions = self.url.parse()?;
        let is_socket = options.get_socket().is_some() || options.get_host().starts_with('/');
        Ok(match options.get_ssl_mode() {
            _ if is_socket => options.ssl_mode(PgSslMode::Disable),
            PgSslMode::Require if self.tls.sslrootcert.is_some() => {
                options.ssl_mode(PgSslMode::VerifyCa)
            }
            _ => options,
        })
    }
}

pub(super) fn invalid(reason: impl std::fmt::Display) -> Error {
    Error::Other(format!(
        "the PostgreSQL URL is not valid: {reason}; write it as \
         postgres://user:password@host:port/database, with special characters percent-encoded"
    ))
}

pub(super) fn parse(url: &str) -> Result<Url, Error> {
    let Some(("postgres" | "postgresql", rest)) = url.trim().split_once("://") else {
        return Err(invalid("it does not start with postgres://"));
    };
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    // A bare `/`, `?` or `#` in a password would turn part of it into the port or database name,
    // and those do appear in errors.
    if tail.contains('@') {
        return Err(invalid("it has an `@` after a `/`, `?` or `#`"));
    }
    let tail = tail.split('#').next().unwrap_or_default();
    let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
    let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));

    // The login goes among the parameters, because a URL that has one must have a host.
    let mut parameters = Parameters::default();
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    for (name, value) in [("user", user), ("password", password)] {
        if !value.is_empty() {
            parameters.pass_on(name, &value.replace('+', "%2B").replace('&', "%26"));
        }
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        parameters.read(name, value)?;
    }
    parameters.finish(hosts, path)
}

#[derive(Default)]
struct Parameters<'a> {
    passed_on: String,
    hosts: Option<&'a str>,
    ports: Option<&'a str>,
    connect_timeout: Option<Duration>,
    tls: TlsParameters,
    verify_fully: bool,
}

impl<'a> Parameters<'a> {
    fn pass_on(&mut self, name: &str, value: &str) {
        self.passed_on.extend(["&", name, "=", value]);
    }

    fn read(&mut self, name: &str, value: &'a str) -> Result<(), Error> {
        let fixed = FIXED.iter().find(|(known, _)| *known == name);
        match (name, value) {
            ("host", _) => self.hosts = Some(value),
            ("port", _) => self.ports = Some(value),
            ("connect_timeout", _) => {
                let seconds = value.parse::<i32>();
                let seconds = seconds.map_err(|_| invalid("connect_timeout is not in seconds"))?;
                let limit = Duration::from_secs(seconds.unsigned_abs().into());
                self.connect_timeout = (seconds > 0).then_some(limit);
            }
            // First, so that a stricter `sslmode` wins wherever it stands.
            ("ssl", "true") | ("requiressl", "1") => {
                self.passed_on.insert_str(0, "&sslmode=require");
            }
            ("sslrootcert", SYSTEM) => {
                self.verify_fully = true;
                self.tls.sslrootcert = Some(SYSTEM.into());
            }
            ("channel_binding", "require") => {
                tracing::warn!(
                    "channel binding is not supported; to the same end, PostgreSQL's certificate \
                     is checked as by sslmode=verify-full"
                );
                self.verify_fully = true;
            }
            _ if PASSED_ON.contains(&name) => {
                // sqlx would not say which file. A value with a `%` may be a certificate itself.
                if FILES.contains(&name) && !value.contains('%') {
                    std::fs::File::open(value).map_err(|error| {
                        Error::Other(format!(
                            "cannot read {value}, the PostgreSQL URL's {name}: {error}"
                        ))
                    })?;
                }
                let spaced = value.replace('+', " ");
                let decoded = Some(percent_decode_str(&spaced).decode_utf8_lossy().into());
                match name {
                    "sslrootcert" => self.tls.sslrootcert = decoded,
                    "sslcert" => self.tls.sslcert = decoded,
                    "sslkey" => self.tls.sslkey = decoded,
                    "hostaddr" => self.tls.hostaddr = decoded,
                    _ => {}
                }
                self.pass_on(name, value);
            }
            _ if HARMLESS.contains(&name) => {
                tracing::warn!("ignoring the parameter {name} of the PostgreSQL URL");
            }
            _ if fixed.is_some_and(|(_, values)| value.is_empty() || values.contains(&value)) => {}
            _ if fixed.is_some() => {
                return Err(Error::Other(format!(
                    "the PostgreSQL URL's parameter {name} asks for something that is not \
                     supported; take it out if you can do without"
                )));
            }
            // It may be a misspelt `sslmode`, or a piece of a password.
            _ => {
                return Err(Error::Other(format!(
                    "the PostgreSQL URL has a parameter that libpq does not know; the usual ones \
                     are host, port, connect_timeout, {}",
                    PASSED_ON.join(", ")
                )));
            }
        }
        Ok(())
    }

    fn finish(mut self, hosts: &'a str, path: &str) -> Result<Url, Error> {
        if self.verify_fully {
            self.pass_on("sslmode", "verify-full");
        }
        let or_variable = |given: Option<String>, name| {
            given.or_else(|| std::env::var(name).ok().filter(|value| !value.is_empty()))
        };
        let tls = TlsParameters {
            sslrootcert: match self.tls.sslrootcert {
                Some(file) if file == SYSTEM => None,
                given => or_variable(given, "PGSSLROOTCERT"),
            },
            sslcert: or_variable(self.tls.sslcert, "PGSSLCERT"),
            sslkey: or_variable(self.tls.sslkey, "PGSSLKEY"),
            hostaddr: or_variable(self.tls.hostaddr, "PGHOSTADDR"),
        };
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let hosts = self.hosts.map_or(hosts, |list| list.split(',').collect());
        let ports = self.ports.map_or(ports, |list| list.split(',').collect());
        if ports.len() != 1 && ports.len() != hosts.len() {
            return Err(invalid("it must have one port, or one for each host"));
        }
        let server = |(host, port): (&str, &&str)| {
            let mut url = format!("postgres://{path}?");
            for (name, value) in [("host", host), ("port", port)] {
                if !value.is_empty() {
                    url.extend(["&", name, "=", value]);
                }
            }
            Server {
                url: url + &self.passed_on,
                tls: tls.clone(),
            }
        };
        Ok(Url {
            servers: hosts
                .into_iter()
                .zip(ports.iter().cycle())
                .map(server)
                .collect(),
            connect_timeout: self.connect_timeout,
        })
    }
}

fn split_port(address: &str) -> (&str, &str) {
    match address.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, port),
        _ => (address, ""),
    }
}

#[cfg(test)]
mod tests {
    use sqlx::ConnectOptions;

    use super::*;

    fn options(url: &str) -> Vec<PgConnectOptions> {
        let servers = parse(url).unwrap().servers;
        servers
            .iter()
            .map(|server| server.options().unwrap())
            .collect()
    }

    #[test]
    fn a_url_that_sqlx_reads_means_the_same() {
        for url in [
            "postgres://ada:a+b&c=%40%2F:@db.example:6543/my%20db?sslmode=require",
            "postgres://a%40b:x@[::1]:5433/db",
            "postgresql://ada@db.example?dbname=db&password=a+b&port=7&application_name=x",
            "postgres://ada@ignored:9/db?host=db.example",
        ] {
            let direct: PgConnectOptions = url.parse().unwrap();
            assert_eq!(options(url)[0].to_url_lossy(), direct.to_url_lossy());
        }
    }

    #[test]
    fn servers_are_listed_in_either_place() {
        for url in [
            "postgres://u@a:1,b:2/db",
            "postgres:///db?host=a,b&port=1,2",
        ] {
            let options = options(url);
            let servers: Vec<_> = options
                .iter()
                .map(|o| (o.get_host(), o.get_port()))
                .collect();
            assert_eq!(servers, [("a", 1), ("b", 2)]);
        }
        assert!(parse("postgres:///db?host=a,b,c&port=1,2").is_err());
    }

    #[test]
    fn no_parameter_weakens_another() {
        for query in [
            "sslmode=verify-full&ssl=true",
            "channel_binding=require&sslmode=require",
            "sslrootcert=system",
        ] {
            let mode = options(&format!("postgres://u@a/db?{query}"))[0].get_ssl_mode();
            assert!(matches!(mode, PgSslMode::VerifyFull), "{query}");
        }
    }
}
