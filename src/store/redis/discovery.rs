//! Finds the primary that holds a fleet's keys. They are all on one server, so a plain connection does the rest.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, Value};

use super::errors::explain;
use super::link::connect;
use crate::config::{RedisUrl, Topology};
use crate::store::StoreError;

/// Short, since every answer is waited for and a host that is down may give none.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Discovery {
    url: RedisUrl,
    /// Any key of the fleet, for its slot.
    key: String,
    /// The cluster's nodes that last served that slot. The URL may name only one that has since died.
    shard: Mutex<Vec<ConnectionInfo>>,
}

pub struct Primary {
    pub server: ConnectionInfo,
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
    /// Of two views, the one with the higher is the later.
    epoch: u64,
    primary: ConnectionInfo,
    replicas: Vec<ConnectionInfo>,
}

type Fields = HashMap<String, String>;

impl Discovery {
    pub fn new(url: RedisUrl, key: String) -> Self {
        Self { url, key, shard: Mutex::default() }
    }

    pub fn topology(&self) -> &Topology {
        &self.url.topology
    }

    /// The URL's hosts and ports, for messages.
    pub fn place(&self) -> String {
        self.url.hosts.iter().map(|host| host.addr().to_string()).collect::<Vec<_>>().join(",")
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
                nodes.retain(|node| hosts.iter().all(|host| host.addr() != node.addr()));
                let answers =
                    join_all(hosts.iter().chain(&nodes).map(|node| ask_node(node, &self.key))).await;
                let View { primary, mut replicas, .. } = self.latest(answers)?;
                let standby = if replicas.is_empty() { Standby::Absent } else { Standby::Present };
                replicas.push(primary.clone());
                *self.shard.lock() = replicas;
                Ok(Primary { server: primary, standby })
            }
        }
    }

    fn latest(&self, answers: Vec<RedisResult<View>>) -> Result<View, StoreError> {
        // A server's own complaint says more than a refused connection.
        let rank = |answer: &RedisResult<View>| match answer {
            Ok(view) => (Some(view.epoch), true),
            Err(error) => (None, !error.is_io_error()),
        };
        let best = answers.into_iter().max_by_key(rank).unwrap_or_else(|| Err(unknown("no host is named")));
        best.map_err(|error| explain(&self.place(), self.topology(), &error))
    }
}

fn unknown(what: &str) -> RedisError {
    std::io::Error::other(what).into()
}

/// Another server, reached with the login and the TLS of `known`.
fn beside(known: &ConnectionInfo, new_host: &str, new_port: u16) -> ConnectionInfo {
    let mut address = known.addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address {
        // A node that does not know its own address gives none.
        if !matches!(new_host, "" | "?") {
            *host = new_host.into();
        }
        *port = new_port;
    }
    known.clone().set_addr(address)
}

/// Sentinels have no databases, and often no password although the primary has one.
async fn ask_sentinel(sentinel: &ConnectionInfo, name: &str) -> RedisResult<View> {
    let ask_as = async |login: RedisConnectionInfo| {
        let mut connection = connect(sentinel.clone().set_redis_settings(login), PATIENCE).await?;
        sentinel_view(&mut connection, sentinel, name).await
    };
    match ask_as(RedisConnectionInfo::default()).await {
        Err(error) if matches!(error.code(), Some("NOAUTH" | "NOPERM")) => {
            ask_as(sentinel.redis_settings().clone().set_db(0)).await
        }
        answer => answer,
    }
}

async fn sentinel_view(
    connection: &mut MultiplexedConnection,
    sentinel: &ConnectionInfo,
    name: &str,
) -> RedisResult<View> {
    let command = |question: &str| redis::cmd("SENTINEL").arg(question).arg(name).clone();
    let state: Fields = command("MASTER").query_async(connection).await?;
    // In the middle of a failover, only this answer has the new address.
    let (host, port): (String, u16) = command("GET-MASTER-ADDR-BY-NAME").query_async(connection).await?;
    let replicas: Vec<Fields> = command("REPLICAS").query_async(connection).await?;
    let if_following = |replica: &Fields| {
        let is_following = replica.get("flags")? == "slave" && replica.get("master-link-status")? == "ok";
        let (host, port) = (replica.get("ip")?, replica.get("port")?.parse().ok()?);
        is_following.then(|| beside(sentinel, host, port))
    };
    Ok(View {
        epoch: state.get("config-epoch").and_then(|epoch| epoch.parse().ok()).unwrap_or(0),
        primary: beside(sentinel, &host, port),
        replicas: replicas.iter().filter_map(if_following).collect(),
    })
}

async fn ask_node(node: &ConnectionInfo, key: &str) -> RedisResult<View> {
    let connection = &mut connect(node.clone(), PATIENCE).await?;
    let state: redis::InfoDict = redis::cmd("CLUSTER").arg("INFO").query_async(connection).await?;
    let slot: i64 = redis::cmd("CLUSTER").arg("KEYSLOT").arg(key).query_async(connection).await?;
    let ranges: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;
    let owners = ranges.iter().find_map(|range| match &range[..] {
        [Value::Int(first), Value::Int(last), owners @ ..] if (*first..=*last).contains(&slot) => {
            Some(owners)
        }
        _ => None,
    });
    let server = |owner: &Value| {
        let [host, Value::Int(port), ..] = owner.as_sequence()? else { return None };
        let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
        Some(beside(node, &host.unwrap_or_default(), (*port).try_into().ok()?))
    };
    let mut owners = owners.unwrap_or_default().iter().filter_map(server);
    Ok(View {
        epoch: state.get("cluster_current_epoch").unwrap_or(0),
        primary: owners.next().ok_or_else(|| unknown("no node of the cluster serves the fleet's slot"))?,
        replicas: owners.collect(),
    })
}
