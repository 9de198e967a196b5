//! Finds the primary that holds a fleet's keys. They are all on one server, so a plain connection does the rest.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::{InfoDict, Value};

use super::connection::Connection;
use super::errors::{Error, explain};
use crate::config::{RedisAddress, RedisServer, RedisUrl, Topology};
use crate::store::StoreError;

/// This is short because discovery waits for every host, including those that are down.
const TIMEOUT: Duration = Duration::from_secs(1);

pub struct Discovery {
    url: RedisUrl,
    key_prefix: String,
    /// The cluster's nodes that last served the fleet's slot. They are asked too, since those in the URL may be dead.
    shard: Mutex<Vec<RedisServer>>,
}

pub struct Primary {
    pub server: RedisServer,
    pub standby: Standby,
}

/// Whether a replica could take the primary's place.
pub enum Standby {
    Absent,
    Present,
    /// Only a minority of the Sentinels answer. They may be cut off together with the primary, and take its
    /// replicas for dead.
    Unknown,
}

/// What one Sentinel or node believes.
struct View {
    /// The configuration epoch. A view with a higher one is newer.
    epoch: u64,
    primary: RedisServer,
    replicas: Vec<RedisServer>,
}

type Fields = HashMap<String, String>;

impl Discovery {
    pub fn new(url: RedisUrl, key_prefix: String) -> Self {
        Self { url, key_prefix, shard: Mutex::default() }
    }

    pub fn topology(&self) -> &Topology {
        &self.url.topology
    }

    /// What starts each of the fleet's keys. In a cluster it is a hash tag.
    pub fn key_prefix(&self) -> &str {
        &self.key_prefix
    }

    /// The URL's hosts and ports, for messages.
    pub fn hosts(&self) -> String {
        self.url.hosts.iter().map(|host| host.address.to_string()).collect::<Vec<_>>().join(",")
    }

    pub async fn primary(&self) -> Result<Primary, StoreError> {
        let hosts = &self.url.hosts;
        match &self.url.topology {
            Topology::Single => Ok(Primary { server: hosts[0].clone(), standby: Standby::Absent }),
            Topology::Sentinel(name) => {
                let answers = join_all(hosts.iter().map(|host| ask_sentinel(host, name))).await;
                let is_majority = answers.iter().flatten().count() * 2 > hosts.len();
                let view = self.latest(answers)?;
                let standby = match (view.replicas.is_empty(), is_majority) {
                    (false, _) => Standby::Present,
                    (true, true) => Standby::Absent,
                    (true, false) => Standby::Unknown,
                };
                Ok(Primary { server: view.primary, standby })
            }
            Topology::Cluster => {
                let mut nodes = self.shard.lock().clone();
                nodes.retain(|node| hosts.iter().all(|host| host.address != node.address));
                let answers =
                    join_all(hosts.iter().chain(&nodes).map(|node| ask_node(node, &self.key_prefix))).await;
                let View { primary, mut replicas, .. } = self.latest(answers)?;
                let standby = if replicas.is_empty() { Standby::Absent } else { Standby::Present };
                replicas.push(primary.clone());
                *self.shard.lock() = replicas;
                Ok(Primary { server: primary, standby })
            }
        }
    }

    fn latest(&self, answers: Vec<Result<View, Error>>) -> Result<View, StoreError> {
        // If every host fails, report a server's own error, which says more than a refused connection.
        let rank = |answer: &Result<View, Error>| match answer {
            Ok(view) => (Some(view.epoch), true),
            Err(error) => (None, !matches!(error, Error::Io(_))),
        };
        let best = answers.into_iter().max_by_key(rank).unwrap_or_else(|| Err(not_found("no host is named")));
        best.map_err(|error| explain(&self.hosts(), self.topology(), &error))
    }
}

fn not_found(what: &str) -> Error {
    Error::Io(what.into())
}

/// Another server, reached with the login and the TLS of `known`.
fn with_address(known: &RedisServer, new_host: &str, new_port: u16) -> RedisServer {
    let mut server = known.clone();
    if let RedisAddress::Tcp { host, port, .. } = &mut server.address {
        // A node that does not know its own address gives none.
        if !matches!(new_host, "" | "?") {
            *host = new_host.into();
        }
        *port = new_port;
    }
    server
}

/// Sentinels have no databases, and often no password although the primary has one.
async fn ask_sentinel(sentinel: &RedisServer, name: &str) -> Result<View, Error> {
    let ask_with = async |password| {
        let server = RedisServer { password, database: 0, ..sentinel.clone() };
        sentinel_view(&Connection::open(&server, TIMEOUT).await?, sentinel, name).await
    };
    match ask_with(None).await {
        Err(error) if error.has_code("NOAUTH") || error.has_code("NOPERM") => {
            ask_with(sentinel.password.clone()).await
        }
        answer => answer,
    }
}

async fn sentinel_view(connection: &Connection, sentinel: &RedisServer, name: &str) -> Result<View, Error> {
    let state: Fields = connection.query("SENTINEL", ("MASTER", name)).await?;
    // In the middle of a failover, only this answer has the new address.
    let (host, port): (String, u16) = connection.query("SENTINEL", ("GET-MASTER-ADDR-BY-NAME", name)).await?;
    let replicas: Vec<Fields> = connection.query("SENTINEL", ("REPLICAS", name)).await?;
    let if_following = |replica: &Fields| {
        let is_following = replica.get("flags")? == "slave" && replica.get("master-link-status")? == "ok";
        let (host, port) = (replica.get("ip")?, replica.get("port")?.parse().ok()?);
        is_following.then(|| with_address(sentinel, host, port))
    };
    Ok(View {
        epoch: state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0),
        primary: with_address(sentinel, &host, port),
        replicas: replicas.iter().filter_map(if_following).collect(),
    })
}

async fn ask_node(node: &RedisServer, key: &str) -> Result<View, Error> {
    let connection = Connection::open(node, TIMEOUT).await?;
    let state: InfoDict = connection.query("CLUSTER", "INFO").await?;
    let slot: i64 = connection.query("CLUSTER", ("KEYSLOT", key)).await?;
    let ranges: Vec<Vec<Value>> = connection.query("CLUSTER", "SLOTS").await?;
    let owners = ranges.iter().find_map(|range| match &range[..] {
        [Value::Int(first), Value::Int(last), owners @ ..] if (*first..=*last).contains(&slot) => {
            Some(owners)
        }
        _ => None,
    });
    let server = |owner: &Value| {
        let Value::Array(fields) = owner else { return None };
        let [host, Value::Int(port), ..] = &fields[..] else { return None };
        let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
        Some(with_address(node, &host.unwrap_or_default(), (*port).try_into().ok()?))
    };
    let mut owners = owners.unwrap_or_default().iter().filter_map(server);
    Ok(View {
        epoch: state.get("cluster_current_epoch").unwrap_or(0),
        primary: owners.next().ok_or_else(|| not_found("no node of the cluster serves the fleet's slot"))?,
        replicas: owners.collect(),
    })
}
