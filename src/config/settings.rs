//! The tables that are not entries: `[server]`, `[host]`, `[client]` and `[store]`.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use globset::{Glob, GlobSet};

use super::entry::{Reader, certificates, private_key};
use super::fault::{Fault, Parsed};
use super::keys;
use super::node::{Data, Node};
use super::redis_url::{RedisUrl, Topology};
use super::scalar::{self, Rate};
use super::section::Section;
use crate::common::secret::Secret;
use crate::policy::Reserve;

#[derive(Clone, Debug, PartialEq)]
pub enum Listen {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Clone, PartialEq)]
pub struct ServerSettings {
    pub listen: Vec<Listen>,
    pub socket_mode: Option<u32>,
    pub state_dir: Option<PathBuf>,
    pub require_key: Option<bool>,
    pub allow_hosts: Vec<String>,
    pub allow_origins: Vec<String>,
    pub tls: Option<ServerTls>,
    pub rate: Option<Rate>,
    pub max_keys: usize,
    pub max_memory: u64,
    pub max_working_memory: u64,
}

/// PEM text.
#[derive(Clone, PartialEq)]
pub struct ServerTls {
    pub chain: String,
    pub key: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct HostLimits {
    pub rate: Option<Rate>,
    pub burst: u32,
    pub concurrency: u32,
    pub pace: Option<Reserve>,
}

#[derive(Clone)]
pub struct ClientSettings {
    pub name: String,
    pub key: Secret,
    pub read: GlobSet,
    pub write: GlobSet,
    pub forward: GlobSet,
    pub rate: Option<Rate>,
    pub burst: Option<u32>,
}

#[derive(Clone, Default, PartialEq)]
pub struct StoreSettings {
    pub encryption_key: Option<Secret>,
    pub previous_encryption_keys: Vec<Secret>,
    pub redis: Option<RedisSettings>,
}

#[derive(Clone, PartialEq)]
pub struct RedisSettings {
    pub url: Secret,
    pub prefix: String,
    pub lease: Duration,
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.into()));
        }
        let on_loopback = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        let address = match on_loopback {
            Ok(port) => Some((Ipv4Addr::LOCALHOST, port).into()),
            Err(_) => text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next()),
        };
        address
            .map(Self::Tcp)
            .ok_or_else(|| "write it like 127.0.0.1:7370, [::1]:7370 or unix:freshd.sock".into())
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(out, "{address}"),
            Self::Unix(path) => write!(out, "unix:{}", path.display()),
        }
    }
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            listen: vec![Listen::Tcp((Ipv4Addr::LOCALHOST, 7370).into())],
            socket_mode: None,
            state_dir: None,
            require_key: None,
            allow_hosts: Vec::new(),
            allow_origins: Vec::new(),
            tls: None,
            rate: None,
            max_keys: 1_000_000,
            max_memory: 512 << 20,
            max_working_memory: 256 << 20,
        }
    }
}

impl ServerSettings {
    pub fn read(section: &Section<'_>, reader: &Reader<'_>) -> Self {
        let usual = Self::default();
        let listen = |node: &Node| match scalar::spelling(node)?.parse() {
            Ok(Listen::Unix(path)) => Ok(Listen::Unix(reader.machine("files")?.path(path))),
            parsed => parsed.map_err(|remedy| Fault::new("it is not an address to listen on", remedy)),
        };
        let tls = section.table("tls").map(|tls| tls.allowing(&[keys::SERVER_TLS])).and_then(|tls| {
            tls.require("cert", "\"cert.pem\"");
            tls.require("key", "\"key.pem\"");
            let chain = tls.get("cert", |node| certificates(node, reader));
            Some(ServerTls { key: tls.get("key", |node| private_key(node, reader))?.into(), chain: chain? })
        });
        Self {
            listen: section.get("listen", |node| scalar::each(node, listen)).unwrap_or(usual.listen),
            socket_mode: section.get("socket_mode", file_mode),
            state_dir: section.get("state_dir", |node| reader.path(node)),
            require_key: section.get("require_key", scalar::flag),
            allow_hosts: section.get("allow_hosts", |node| scalar::each(node, host_name)).unwrap_or_default(),
            allow_origins: section
                .get("allow_origins", |node| scalar::each(node, origin))
                .unwrap_or_default(),
            tls,
            rate: section.get("rate", scalar::rate),
            max_keys: section.get("max_keys", scalar::count).map_or(usual.max_keys, |count| count as usize),
            max_memory: section.get("max_memory", scalar::size).unwrap_or(usual.max_memory),
            max_working_memory: section
                .get("max_working_memory", scalar::size)
                .unwrap_or(usual.max_working_memory),
        }
    }
}

fn file_mode(node: &Node) -> Parsed<u32> {
    let digits = scalar::text(node).ok().filter(|text| text.len() >= 3 && !text.starts_with('+'));
    let mode = digits.and_then(|digits| u32::from_str_radix(digits, 8).ok()).filter(|mode| *mode <= 0o777);
    mode.ok_or_else(|| Fault::new("it is not a file mode", "write it in octal and in quotes, like \"0660\""))
}

/// `NAME` or `NAME:PORT`, spelt as URLs spell it.
pub fn authority(text: &str) -> Parsed<String> {
    // Port 80 is not this scheme's default, so it is kept.
    let url = url::Url::parse(&format!("tcp://{text}"))
        .ok()
        .filter(|url| url.path().is_empty() && !text.contains('*'));
    let host = url.as_ref().and_then(|url| url::Host::parse(url.host_str()?).ok());
    match (host, url.and_then(|url| url.port())) {
        (Some(host), Some(port)) => Ok(format!("{host}:{port}")),
        (Some(host), None) => Ok(host.to_string()),
        _ => Err(Fault::new(
            "it is not a host",
            "write only its name, like \"api.example.com\", with no scheme or path",
        )),
    }
}

fn host_name(node: &Node) -> Parsed<String> {
    authority(scalar::text(node)?)
}

fn origin(node: &Node) -> Parsed<String> {
    match scalar::text(node)? {
        "*" => Ok("*".into()),
        text => (super::template::parse_url(text).ok().filter(|url| url.path() == "/"))
            .map(|url| url.origin().ascii_serialization())
            .ok_or_else(|| {
                Fault::new("it is not an origin", "write it like \"https://app.example.com\", with no path")
            }),
    }
}

impl Default for HostLimits {
    fn default() -> Self {
        Self { rate: None, burst: 1, concurrency: 16, pace: None }
    }
}

impl HostLimits {
    pub fn read(section: &Section<'_>) -> Self {
        section.only_with("rate", &["burst"]);
        let usual = Self::default();
        Self {
            rate: section.get("rate", scalar::rate),
            burst: section.get("burst", scalar::count).unwrap_or(usual.burst),
            concurrency: section.get("concurrency", scalar::count).unwrap_or(usual.concurrency),
            pace: pace(section),
        }
    }
}

fn pace(host: &Section<'_>) -> Option<Reserve> {
    let remedy = "write pace = true, or pace = { reserve = \"10%\" }";
    let is_paced = host.get("pace", |node| match node.data {
        Data::Flag(false) => Ok(false),
        Data::Flag(true) | Data::Table(_) => Ok(true),
        _ => Err(Fault::new(format!("expected true or a table, found {}", node.kind()), remedy)),
    })?;
    let table = host.field("pace").filter(|field| matches!(field.node.data, Data::Table(_)));
    let reserve = table.and_then(|field| host.enter(field)?.allowing(&[keys::PACE]).get("reserve", reserve));
    is_paced.then_some(reserve.unwrap_or(Reserve::Count(0)))
}

fn reserve(node: &Node) -> Parsed<Reserve> {
    let reserve = match &node.data {
        Data::Number(number) => number.as_u64().and_then(|count| count.try_into().ok()).map(Reserve::Count),
        _ => scalar::share(node).ok().filter(|&share| share < 1.0).map(Reserve::Share),
    };
    let remedy = "write it like \"10%\", or as a count like 50";
    reserve.ok_or_else(|| Fault::new("it is neither a percentage under 100% nor a whole number", remedy))
}

impl ClientSettings {
    pub fn read(name: &str, section: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        section.require("key", "\"{{ env.APP_KEY }}\"");
        section.only_with("rate", &["burst"]);
        let [read, write, forward] =
            ["read", "write", "forward"].map(|key| section.get(key, globs).unwrap_or_default());
        let (rate, burst) = (section.get("rate", scalar::rate), section.get("burst", scalar::count));
        let key = section.get("key", |node| match reader.resolved(node)?.trim() {
            key if !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(key.to_owned()),
            _ => {
                Err(Fault::new("a key must be ASCII with no spaces", "make one with `openssl rand -hex 32`"))
            }
        })?;
        Some(Self { name: name.into(), key: key.into(), read, write, forward, rate, burst })
    }
}

fn globs(node: &Node) -> Parsed<GlobSet> {
    let wrong =
        |error: globset::Error| Fault::new(error.to_string(), "write it like [\"token\", \"weather/*\"]");
    GlobSet::new(scalar::each(node, |item| Glob::new(scalar::text(item)?).map_err(wrong))?).map_err(wrong)
}

impl StoreSettings {
    /// The one that seals comes first.
    pub fn keys(&self) -> impl Iterator<Item = &Secret> {
        self.encryption_key.iter().chain(&self.previous_encryption_keys)
    }

    pub fn read(section: &Section<'_>, reader: &Reader<'_>) -> Self {
        section.only_with("redis", &["prefix", "lease"]);
        if section.has("redis") {
            section
                .require("encryption_key", "\"{{ env.FRESHD_ENCRYPTION_KEY }}\", the same on every daemon");
        }
        section.only_with("encryption_key", &["previous_encryption_keys"]);
        let key = |node: &Node| match reader.resolved(node)? {
            key if key.chars().count() >= 16 => Ok(Secret::from(key)),
            _ => Err(Fault::new("it is shorter than 16 characters", "make one with `openssl rand -hex 32`")),
        };
        let encryption_key = section.get("encryption_key", key);
        let previous_encryption_keys =
            section.get("previous_encryption_keys", |node| scalar::each(node, key)).unwrap_or_default();
        let prefix: String = section.get("prefix", scalar::filled_text).unwrap_or("freshd").into();
        let lease = section.get("lease", |node| match scalar::duration(node)? {
            lease if lease >= Duration::from_secs(1) => Ok(lease),
            _ => Err(Fault::new("it is shorter than 1s", "use a longer lease, or leave it out")),
        });
        let url = section.get("redis", |node| {
            let url = reader.resolved(node)?;
            if RedisUrl::parse(&url)?.topology == Topology::Cluster && prefix.contains(['{', '}']) {
                let remedy = "remove them, since freshd makes the whole prefix a hash tag";
                return Err(Fault::new("it is a cluster, and `prefix` has braces", remedy));
            }
            Ok(url.into())
        });
        let redis =
            url.map(|url| RedisSettings { url, prefix, lease: lease.unwrap_or(Duration::from_secs(10)) });
        Self { encryption_key, previous_encryption_keys, redis }
    }
}
