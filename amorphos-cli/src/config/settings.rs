//! Every setting of a host, and the top-level keys. A `Settings` exists only if it has no mistake.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use amorphos::cluster::Nats;
use amorphos::net::{Acme, AddressPolicy, Pem, Proxy};
use amorphos::{Config, HostList, HostName, Limits};
use tracing::level_filters::LevelFilter;

use super::changes::Given;
use super::feeds::Feeds;
use super::files::Files;
use super::limits;
use super::section::{PREFIX, Section, Source};
use super::services::{Allowed, Services};
use super::telemetry::Telemetry;
use super::value::{Read, Value, address, amount, boolean, hosts, list, map, one_of, parsed, text};

pub(crate) const DEFAULT_FILE: &str = "amorphos.toml";
pub(crate) const FILE_VARIABLE: &str = "AMORPHOS_CONFIG";
pub(crate) const CONNECTIONS: &[&str] = &["phoenix-channel", "https-jwt", "https-token"];
const FILE_BYTES: usize = 16 << 20;

pub(crate) struct Settings {
    pub(crate) name: HostName,
    endpoint: Option<HostName>,
    pub(crate) renamed_from: Option<HostName>,
    pub(crate) listen: SocketAddr,
    pub(crate) data_dir: PathBuf,
    behind_proxy: bool,
    certificate: Option<(Pem, Pem)>,
    acme: Option<Acme>,
    pub(crate) federation: Federation,
    pub(crate) admin: SocketAddr,
    pub(crate) postgres: Option<String>,
    pub(crate) postgres_connections: Option<u32>,
    nats: Option<Nats>,
    files: Files,
    pub(crate) limits: Limits,
    pub(crate) log_level: LevelFilter,
    pub(crate) log_json: bool,
    pub(crate) telemetry: Option<Telemetry>,
    pub(crate) services: Services,
    pub(crate) feeds: Feeds,
    pub(crate) allowed: Allowed,
    pub(crate) given: Given,
    /// What is odd, but does not stop a start.
    pub(crate) warnings: Vec<String>,
}

/// Whom the host deals with, and how it reaches them.
pub(crate) struct Federation {
    pub(crate) connections: Vec<&'static str>,
    pub(crate) allow: HostList,
    pub(crate) deny: HostList,
    policy: AddressPolicy,
    resolve: Vec<(HostName, Vec<SocketAddr>)>,
    pub(crate) trusted: Vec<Pem>,
    proxy: Option<Proxy>,
    keep_linked: Vec<HostName>,
}

impl Settings {
    /// Reads `file`, with the environment's overrides.
    pub(crate) fn load(file: &Path) -> Result<Self, String> {
        let mut variables = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy();
            if name.starts_with(PREFIX) && name != FILE_VARIABLE {
                let value = value.into_string();
                let value = value.map_err(|_| format!("the variable {name} is not valid UTF-8"))?;
                variables.insert(name.into_owned(), value);
            }
        }
        Self::load_with(file, variables)
    }

    /// Whether there is nothing to load, and nobody has asked for a certain file.
    pub(crate) fn is_absent(file: &Path) -> bool {
        file == DEFAULT_FILE && !file.exists() && std::env::var_os("AMORPHOS_NAME").is_none()
    }

    pub(crate) fn load_with(
        file: &Path,
        variables: BTreeMap<String, String>,
    ) -> Result<Self, String> {
        let shown = file.display();
        let text = match File::open(file) {
            Ok(opened) => crate::text::read(BufReader::new(opened), FILE_BYTES)
                .map_err(|(line, problem)| format!("{shown}, line {line}: {problem}"))?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(format!("cannot read {shown}: {error}"));
            }
            Err(_) if file == DEFAULT_FILE && !Self::is_absent(file) => String::new(),
            Err(_) => {
                return Err(format!(
                    "there is no {shown}; make one with `amorphos init NAME`, or name the file with --config"
                ));
            }
        };
        Self::parse(file, &text, variables)
    }

    pub(crate) fn parse(
        file: &Path,
        text: &str,
        variables: BTreeMap<String, String>,
    ) -> Result<Self, String> {
        let source = Source::new(file, text, variables)?;
        let settings = Self::read(&source.root());
        let given = source.take_given();
        let warnings = source.finish()?;
        let settings = settings.expect("a required key that is missing was noted as a mistake");
        Ok(Self {
            given,
            warnings,
            ..settings
        })
    }

    fn read(root: &Section<'_>) -> Option<Self> {
        let name = root.require("name", "\"a.example\"", parsed);
        let renamed_from = root.get("renamed-from", parsed);
        let endpoint = root.get("endpoint", parsed);
        let listen = root.require("listen", "\"0.0.0.0:443\"", address);
        let data_dir = root.get("data-dir", root.path());
        let behind_proxy = root.get("behind-proxy", boolean).unwrap_or(false);
        let tls = root.table("tls");
        let orders = tls.table("acme");
        let (acme, is_ordered) = (acme(&orders), orders.is_given());
        // The file that `init` writes names a pair, which these hosts need never get.
        let needs_no_pair = behind_proxy || is_ordered;
        let is_absent = |key| {
            tls.get(key, tls.path())
                .is_some_and(|file| matches!(file.try_exists(), Ok(false)))
        };
        let certificate =
            certificate(&tls).filter(|_| !(needs_no_pair && is_absent("cert") && is_absent("key")));
        if is_ordered && certificate.is_some() {
            tls.complain(
                "cert",
                "[tls.acme] replaces `cert` and `key`; take them out",
            );
        }
        if is_ordered && behind_proxy {
            root.complain(
                "behind-proxy",
                "the authority would reach only the proxy; have that get the certificate, and take [tls.acme] out",
            );
        }
        if !needs_no_pair && !tls.has("cert") && !tls.has("key") {
            tls.complain(
                "cert",
                "it is missing; give `cert` and `key` under [tls], order them with [tls.acme], or set behind-proxy = true if a proxy in front ends TLS",
            );
        }
        let federation = Federation::read(&root.table("federation"), &tls);
        let admin = root.table("admin").get("listen", address);
        let (store, cluster) = (root.table("store"), root.table("cluster"));
        let (postgres, nats) = (store.get("url", postgres_url), nats(&cluster));
        let postgres_connections = store.get("max-connections", amount);
        if nats.is_some() && !store.has("url") {
            cluster.complain(
                "nats",
                "replicas share their state through PostgreSQL; set `url` under [store] too",
            );
        }
        let files = Files::read(&root.table("files"));
        let limits = read_limits(&root.table("limits"));
        let log = root.table("log");
        let level = log.get(
            "level",
            one_of(&["error", "warn", "info", "debug", "trace"]),
        );
        let log_json = log.get("format", one_of(&["text", "json"])) == Some("json");
        let mut allowed = Allowed::new();
        let services = Services::read(root, &mut allowed);
        let feeds = Feeds::read(root, &services, &mut allowed);
        let telemetry = Telemetry::read(&root.table("telemetry"));
        Some(Self {
            name: name?,
            endpoint,
            renamed_from,
            listen: listen?,
            data_dir: data_dir.unwrap_or_else(|| root.locate("data")),
            behind_proxy,
            certificate,
            acme,
            federation,
            admin: admin.unwrap_or((Ipv4Addr::LOCALHOST, 0).into()),
            postgres,
            postgres_connections,
            nats,
            files,
            limits,
            log_level: level
                .and_then(|level| level.parse().ok())
                .unwrap_or(LevelFilter::INFO),
            log_json,
            telemetry,
            services,
            feeds,
            allowed,
            given: Given::new(),
            warnings: Vec::new(),
        })
    }

    pub(crate) fn has_certificate(&self) -> bool {
        self.certificate.is_some() || self.acme.is_some()
    }

    /// A host called `name` that reaches others as this one does, but neither listens nor stores.
    pub(crate) fn outbound(&self, name: HostName) -> Config {
        let federation = &self.federation;
        let mut config = Config::new(name)
            .connections(federation.connections.iter().copied())
            .allow(federation.allow.clone())
            .deny(federation.deny.clone())
            .address_policy(federation.policy.clone())
            .limits(self.limits.clone());
        for pem in &federation.trusted {
            config = config.trust(pem.clone());
        }
        if let Some(proxy) = federation.proxy.clone() {
            config = config.proxy(proxy);
        }
        for (host, addresses) in &federation.resolve {
            for address in addresses {
                config = config.resolve(host.clone(), *address);
            }
        }
        config
    }

    /// The host as it describes itself to others. It neither listens nor keeps links.
    pub(crate) fn identity(&self) -> Config {
        let config = self.outbound(self.name.clone()).data_dir(&self.data_dir);
        self.endpoint
            .clone()
            .into_iter()
            .fold(config, Config::endpoint)
    }

    /// The host itself, but for its store.
    pub(crate) fn host(&self) -> Config {
        let linked = self.federation.keep_linked.iter().cloned();
        let mut config = self.identity().listen(self.listen).keep_linked(linked);
        config = self.files.apply(config);
        if let Some(telemetry) = &self.telemetry {
            config = config.propagate_traces(telemetry.propagate.clone());
        }
        if let Some(old) = self.renamed_from.clone() {
            config = config.renamed_from(old);
        }
        if self.behind_proxy {
            config = config.behind_proxy();
        }
        if let Some((chain, key)) = self.certificate.clone() {
            config = config.certificate(chain, key);
        }
        if let Some(acme) = self.acme.clone() {
            config = config.acme(acme);
        }
        match self.nats.clone() {
            Some(nats) => config.cluster(nats),
            None => config,
        }
    }
}

impl Federation {
    fn read(table: &Section<'_>, tls: &Section<'_>) -> Self {
        let connections = table.get("connections", |value| {
            let names = Some(list(one_of(CONNECTIONS))(value)?).filter(|all| !all.is_empty());
            names.ok_or_else(|| "offer at least one connection protocol".into())
        });
        let policy = table.get("allow-networks", |value| {
            AddressPolicy::new(list(parsed::<String>)(value)?).map_err(|error| error.to_string())
        });
        let proxy = table.get("proxy", |value| {
            Proxy::new(text(value)?.trim()).map_err(|error| error.to_string())
        });
        let except = table.get("proxy-except", hosts).unwrap_or_default();
        let trusted = tls.get("ca", list(tls.path())).unwrap_or_default();
        Self {
            connections: connections.unwrap_or_else(|| CONNECTIONS.to_vec()),
            allow: table.get("allow", hosts).unwrap_or_else(HostList::all),
            deny: table.get("deny", hosts).unwrap_or_default(),
            policy: policy.unwrap_or_default(),
            resolve: table.get("resolve", map(list(address))).unwrap_or_default(),
            trusted: trusted.into_iter().map(Pem::file).collect(),
            proxy: proxy.map(|proxy| proxy.except(except)),
            keep_linked: table.get("keep-linked", list(parsed)).unwrap_or_default(),
        }
    }
}

fn read_limits(table: &Section<'_>) -> Limits {
    let limits = limits::read(table);
    let (payload, packet) = (limits.packet.payload_bytes, limits.packet.packet_bytes);
    // Lowering only packet-bytes is fine: it then bounds payloads too.
    if table.has("payload-bytes") && payload > packet {
        let problem = format!(
            "a payload of {payload} bytes cannot fit in a packet, since `packet-bytes` is {packet}; raise that, or lower this"
        );
        table.complain("payload-bytes", &problem);
    }
    limits
}

/// A table's `cert` and `key`, which go together.
fn certificate(table: &Section<'_>) -> Option<(Pem, Pem)> {
    if !(table.has("cert") | table.has("key")) {
        return None;
    }
    let chain = table.require("cert", "\"cert.pem\"", table.path());
    let key = table.require("key", "\"key.pem\"", table.path());
    Some((Pem::file(chain?), Pem::file(key?)))
}

fn acme(table: &Section<'_>) -> Option<Acme> {
    let [id, key] = ["external-account-id", "external-account-key"];
    let (directory, is_external) = (
        table.get("directory", parsed::<String>),
        table.has(id) | table.has(key),
    );
    if !(table.has("contact") | table.has("agree-to-terms") | table.is_given()) {
        return None;
    }
    let contact = table.require("contact", "\"admin@a.example\"", text);
    let agreed = table.require("agree-to-terms", "true", |value| match boolean(value)? {
        true => Ok(()),
        false => Err(
            "no certificate is to be had without; read the authority's terms, and set it to true"
                .into(),
        ),
    });
    let external = is_external.then(|| [id, key].map(|key| table.require(key, "\"…\"", text)));
    let mut acme = agreed.and(contact).map(Acme::new)?.agree_to_terms();
    if let Some(url) = directory {
        acme = acme.directory(url);
    }
    if let Some([id, key]) = external {
        acme = acme.external_account(id?, key?);
    }
    Some(acme)
}

fn postgres_url(value: Value) -> Read<String> {
    let url = text(value)?.trim().to_owned();
    match url.starts_with("postgres://") || url.starts_with("postgresql://") {
        true => Ok(url),
        false => Err(
            "expected \"postgres://user:password@host/database\"; leave it out for SQLite".into(),
        ),
    }
}

fn nats(table: &Section<'_>) -> Option<Nats> {
    let trusted = table.get("ca", list(table.path())).unwrap_or_default();
    let (own, credentials) = (certificate(table), table.get("credentials", table.path()));
    let url = match trusted.is_empty() && own.is_none() && credentials.is_none() {
        true => table.get("nats", list(text)),
        false => table.require("nats", "\"tls://nats.example:4222\"", list(text)),
    };
    let mut nats = Nats::new(url?.join(","));
    for file in trusted {
        nats = nats.trust(Pem::file(file));
    }
    if let Some((chain, key)) = own {
        nats = nats.certificate(chain, key);
    }
    if let Some(file) = credentials {
        nats = nats.credentials_file(file);
    }
    Some(nats)
}
