//! Reading a PostgreSQL URL as libpq does, with libpq's variables for what it leaves out. A parameter
//! that asks for protection is honoured or refused, never ignored. No error quotes the URL, since it
//! may hold a password.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::Error;

const HONOURED: &[&str] = &[
    "host",
    "port",
    "connect_timeout",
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

/// Where the usual packages of PostgreSQL put its Unix socket.
const SOCKET_FOLDERS: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];

pub(super) struct Url {
    /// At least one.
    pub(super) servers: Vec<Server>,
    /// The host of a URL that names none.
    pub(super) default_host: String,
    /// Dialled in place of a server's host, which is then only the name on its certificate.
    pub(super) hostaddr: Option<IpAddr>,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) user: String,
    pub(super) password: Option<String>,
    pub(super) database: String,
    pub(super) application_name: Option<String>,
    pub(super) options: String,
    pub(super) sslmode: SslMode,
    /// This and the next two are paths, or PEM itself.
    pub(super) sslrootcert: Option<String>,
    pub(super) sslcert: Option<String>,
    pub(super) sslkey: Option<String>,
}

pub(super) struct Server {
    /// A name, an address, or the folder of a Unix socket.
    pub(super) host: String,
    pub(super) port: u16,
}

impl Server {
    pub(super) fn is_socket(&self) -> bool {
        self.host.starts_with('/')
    }
}

/// From the least protection to the most.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

fn invalid(reason: &str) -> Error {
    Error::Other(format!(
        "the PostgreSQL URL is not valid: {reason}; write it as \
         postgres://user:password@host:port/database, with special characters percent-encoded"
    ))
}

/// `variable` reads the environment.
pub(super) fn parse(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Url, Error> {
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
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let database = path.trim_start_matches('/');

    let mut parameters = Parameters::default();
    for (name, value) in [("user", user), ("password", password), ("dbname", database)] {
        if !value.is_empty() {
            parameters.given.insert(name, decode(value));
        }
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        parameters.read(name, value)?;
    }
    parameters.finish(hosts, |name| {
        variable(name).filter(|value| !value.is_empty())
    })
}

#[derive(Default)]
struct Parameters<'a> {
    /// Those that are honoured, decoded. Of two with one name, the later counts.
    given: HashMap<&'a str, String>,
    /// Every `options`, since these add up.
    options: Vec<String>,
    verify_fully: bool,
}

impl<'a> Parameters<'a> {
    fn read(&mut self, name: &'a str, value: &str) -> Result<(), Error> {
        let fixed = FIXED.iter().find(|(known, _)| *known == name);
        let decoded = decode(&value.replace('+', " "));
        match (name, value) {
            ("options", _) => self.options.push(decoded),
            // An `sslmode` wins wherever it stands, since it may be stricter.
            ("ssl", "true") | ("requiressl", "1") => {
                self.given.entry("sslmode").or_insert("require".into());
            }
            ("sslrootcert", SYSTEM) => {
                self.verify_fully = true;
                self.given.insert(name, decoded);
            }
            ("channel_binding", "require") => {
                tracing::warn!(
                    "channel binding is not supported; to the same end, PostgreSQL's certificate \
                     is checked as by sslmode=verify-full"
                );
                self.verify_fully = true;
            }
            _ if HONOURED.contains(&name) => {
                // A mistake shows now, even if the server turns out not to use TLS. A value with a
                // `%` may be a certificate itself.
                if FILES.contains(&name) && !value.contains('%') {
                    std::fs::File::open(value).map_err(|error| {
                        Error::Other(format!(
                            "cannot read {value}, the PostgreSQL URL's {name}: {error}"
                        ))
                    })?;
                }
                self.given.insert(name, decoded);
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
                     are {}",
                    HONOURED.join(", ")
                )));
            }
        }
        Ok(())
    }

    /// A variable whose value makes no sense is passed over, whereas a parameter is refused.
    fn finish(self, hosts: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Url, Error> {
        let text = |name, or| self.given.get(name).cloned().or_else(|| variable(or));
        let port = variable("PGPORT").and_then(|port| port.parse().ok());
        let port = port.unwrap_or(5432);
        let default_host = variable("PGHOST").unwrap_or_else(|| local_host(port));
        let hostaddr = self.parsed("hostaddr", "an IP address", |text| text.parse().ok())?;
        let seconds = self.parsed("connect_timeout", "in seconds", |text| text.parse().ok())?;
        let seconds = seconds.filter(|seconds: &i32| *seconds > 0);
        let user = text("user", "PGUSER").or_else(|| whoami::username().ok());
        let user = user.unwrap_or_else(|| "unknown".into());

        let sslrootcert = text("sslrootcert", "PGSSLROOTCERT");
        let modes = "disable, allow, prefer, require, verify-ca or verify-full";
        let sslmode = self.parsed("sslmode", modes, ssl_mode)?;
        let sslmode = match sslmode.or_else(|| ssl_mode(&variable("PGSSLMODE")?)) {
            _ if self.verify_fully => SslMode::VerifyFull,
            Some(SslMode::Require) if sslrootcert.is_some() => SslMode::VerifyCa,
            mode => mode.unwrap_or(SslMode::Prefer),
        };
        let options = variable("PGOPTIONS").unwrap_or_default();
        Ok(Url {
            servers: self.servers(hosts, &default_host, port)?,
            default_host,
            hostaddr: hostaddr.or_else(|| variable("PGHOSTADDR")?.parse().ok()),
            connect_timeout: seconds.map(|n| Duration::from_secs(n.unsigned_abs().into())),
            database: text("dbname", "PGDATABASE").unwrap_or_else(|| user.clone()),
            user,
            password: text("password", "PGPASSWORD"),
            application_name: text("application_name", "PGAPPNAME"),
            options: format!("{options} {}", self.options.join(" ")),
            sslmode,
            sslrootcert: sslrootcert.filter(|file| !(self.verify_fully && file == SYSTEM)),
            sslcert: text("sslcert", "PGSSLCERT"),
            sslkey: text("sslkey", "PGSSLKEY"),
        })
    }

    fn parsed<T>(
        &self,
        name: &str,
        expected: &str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let parse =
            |value| parse(value).ok_or_else(|| invalid(&format!("{name} is not {expected}")));
        self.given
            .get(name)
            .map(String::as_str)
            .map(parse)
            .transpose()
    }

    /// Pairs hosts with ports. The parameters of those names replace what stands before the path.
    fn servers(&self, hosts: &str, or_host: &str, or_port: u16) -> Result<Vec<Server>, Error> {
        let hosts = decode(hosts);
        let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let list = |name| Some(self.given.get(name)?.split(',').collect());
        let (hosts, ports) = (list("host").unwrap_or(hosts), list("port").unwrap_or(ports));
        if ports.len() != 1 && ports.len() != hosts.len() {
            return Err(invalid("it must have one port, or one for each host"));
        }
        let server = |(host, port): (&str, &&str)| {
            let host = if host.is_empty() { or_host } else { host }.to_owned();
            let port = if port.is_empty() {
                Ok(or_port)
            } else {
                port.parse()
            };
            let port = port.map_err(|_| invalid("a port is not a number up to 65535"))?;
            Ok(Server { host, port })
        };
        hosts
            .into_iter()
            .zip(ports.iter().cycle())
            .map(server)
            .collect()
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

fn split_port(address: &str) -> (&str, &str) {
    match address.rsplit_once(':') {
        Some((host, port)) if !port.ends_with(']') => (host, port),
        _ => (address, ""),
    }
}

fn ssl_mode(name: &str) -> Option<SslMode> {
    match name.to_ascii_lowercase().as_str() {
        "disable" | "allow" => Some(SslMode::Disable),
        "prefer" => Some(SslMode::Prefer),
        "require" => Some(SslMode::Require),
        "verify-ca" => Some(SslMode::VerifyCa),
        "verify-full" => Some(SslMode::VerifyFull),
        _ => None,
    }
}

/// The folder of this machine's Unix socket for `port`, or else its loopback name.
fn local_host(port: u16) -> String {
    let has_socket = |folder: &&str| Path::new(&socket_path(folder, port)).exists();
    let folder = SOCKET_FOLDERS.into_iter().find(has_socket);
    folder.unwrap_or("localhost").to_owned()
}

pub(super) fn socket_path(folder: &str, port: u16) -> String {
    format!("{folder}/.s.PGSQL.{port}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_variables(url: &str, variables: &[(&str, &str)]) -> Url {
        let variables: HashMap<_, _> = variables.iter().copied().collect();
        parse(url, |name| variables.get(name).map(|&value| value.into())).unwrap()
    }

    fn read(url: &str) -> Url {
        with_variables(url, &[])
    }

    fn servers(url: &Url) -> Vec<(&str, u16)> {
        let servers = url.servers.iter();
        servers.map(|server| (&*server.host, server.port)).collect()
    }

    #[test]
    fn a_plus_is_a_space_only_in_a_parameter() {
        let url = read("postgres://a%40b:a+b&c=%40%2F:@db.example/my%20d+b?application_name=x+y");
        assert_eq!(url.user, "a@b");
        assert_eq!(url.password.unwrap(), "a+b&c=@/:");
        assert_eq!(url.database, "my d+b");
        assert_eq!(url.application_name.unwrap(), "x y");
    }

    #[test]
    fn a_parameter_replaces_the_part_of_the_same_meaning() {
        let url = read("postgresql://a:b@c:9/d?user=e&password=f&host=g&port=7&dbname=h");
        assert_eq!(servers(&url), [("g", 7)]);
        assert_eq!(
            [url.user, url.password.unwrap(), url.database],
            ["e", "f", "h"]
        );
    }

    #[test]
    fn servers_are_listed_in_either_place() {
        for url in [
            "postgres://u@a:1,[::1]:2,%2Frun:3/db",
            "postgres:///db?host=a,[::1],/run&port=1,2,3",
        ] {
            assert_eq!(servers(&read(url)), [("a", 1), ("[::1]", 2), ("/run", 3)]);
        }
        assert_eq!(servers(&read("postgres://[::1]")), [("[::1]", 5432)]);
        assert!(parse("postgres:///db?host=a,b,c&port=1,2", |_| None).is_err());
    }

    #[test]
    fn variables_give_way_to_the_url_but_options_add_up() {
        let variables = [
            ("PGHOST", "a"),
            ("PGPORT", "1"),
            ("PGUSER", "ada"),
            ("PGSSLMODE", "REQUIRE"),
            ("PGOPTIONS", "-c a=1"),
        ];
        let url = with_variables("postgres://", &variables);
        assert_eq!(servers(&url), [("a", 1)]);
        assert_eq!((&*url.database, url.sslmode), ("ada", SslMode::Require));

        let given = "postgres://grace@b:2?sslmode=disable&options=-c+b=2&options=-c+c=3";
        let url = with_variables(given, &variables);
        assert_eq!(servers(&url), [("b", 2)]);
        assert_eq!((&*url.user, url.sslmode), ("grace", SslMode::Disable));
        assert_eq!(url.options, "-c a=1 -c b=2 -c c=3");
    }

    #[test]
    fn nonsense_is_refused_in_the_url_and_passed_over_in_a_variable() {
        for name in ["port", "hostaddr", "sslmode", "connect_timeout"] {
            let error = parse(&format!("postgres://a?{name}=hush"), |_| None).err();
            let error = error.unwrap().to_string();
            assert!(error.contains(name) && !error.contains("hush"), "{error}");
        }
        let variables = [("PGPORT", "x"), ("PGHOSTADDR", "x"), ("PGSSLMODE", "x")];
        let url = with_variables("postgres://a", &variables);
        assert_eq!(servers(&url), [("a", 5432)]);
        assert_eq!((url.hostaddr, url.sslmode), (None, SslMode::Prefer));
    }

    #[test]
    fn no_parameter_weakens_another() {
        for query in [
            "sslmode=verify-full&ssl=true",
            "channel_binding=require&sslmode=require",
            "sslrootcert=system",
        ] {
            let mode = read(&format!("postgres://u@a/db?{query}")).sslmode;
            assert_eq!(mode, SslMode::VerifyFull, "{query}");
        }
    }

    #[test]
    fn the_public_authorities_replace_those_of_a_variable() {
        let variables = [("PGSSLROOTCERT", "ca.pem")];
        let url = with_variables("postgres://a?sslrootcert=system", &variables);
        assert_eq!(url.sslrootcert, None);
    }
}
