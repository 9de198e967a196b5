//! Sentinel and Cluster, as real processes.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Daemon, Output, Project, free_port, until};

const QUICK_SYNC: &str = "repl-diskless-sync-delay 0";
const USER: &str = "user app on >a/b+c= ~freshd:* ~{freshd}:* &freshd:* &{freshd}:* +@all -@dangerous +time";

async fn start_three(url: &str, provider: &Provider) -> Vec<Daemon> {
    let file = config(url, &provider.entry());
    let fleet = join_all((0..3).map(async |_| Project::new(&file).start().await)).await;
    link_becomes(&fleet, "up").await;
    fleet
}

/// Each daemon rotates the token, all at once, `rounds` times.
async fn all_rotate(fleet: &[Daemon], rounds: usize) {
    join_all(fleet.iter().map(async |daemon| {
        for _ in 0..rounds {
            rotate(daemon).await;
        }
    }))
    .await;
}

async fn assert_well(fleet: &[Daemon], provider: &Provider) {
    all_rotate(fleet, 2).await;
    all_hold(fleet, "token", provider.newest_access_token()).await;
    put_when_possible(&fleet[0], "after", json!(provider.issued())).await;
    all_hold(fleet, "after", Some(json!(provider.issued()))).await;
    provider.saw_no_token_twice();
}

async fn kill_while_rotating(primary: &mut Redis, fleet: &[Daemon], provider: &Provider) {
    let kill = async {
        provider.upstream.count_reaches(provider.upstream.count() + 3).await;
        primary.kill().await;
    };
    tokio::join!(all_rotate(fleet, 10), kill);
}

/// A Sentinel cuts every connection to a server whose role it changes, so a failed command is sent again.
pub async fn has(redis: &Redis, command: &[&str], text: &str) {
    until(&format!("{command:?} has {text}"), async || redis.try_cli(command).await.stdout.contains(text))
        .await;
}

struct Watched {
    primary: Redis,
    replica: Redis,
    sentinels: Vec<Redis>,
}

impl Watched {
    async fn start() -> Self {
        let settings = format!("{QUICK_SYNC}\n{USER}");
        let primary = Redis::with(Project::empty(), &settings).await;
        let following = format!("{settings}\nreplicaof 127.0.0.1 {}", primary.port);
        let replica = Redis::with(Project::empty(), &following).await;
        has(&replica, &["info", "replication"], "master_link_status:up").await;
        let watch = format!(
            "sentinel monitor main 127.0.0.1 {} 2\nsentinel down-after-milliseconds main 2000\n\
             sentinel failover-timeout main 4000",
            primary.port
        );
        let sentinels = join_all((0..3).map(|_| Redis::sentinel(&watch))).await;
        for sentinel in &sentinels {
            has(sentinel, &["sentinel", "master", "main"], "num-other-sentinels\n2").await;
            has(sentinel, &["sentinel", "replicas", "main"], "master-link-status\nok").await;
        }
        Self { primary, replica, sentinels }
    }

    /// The first Sentinel that it names is down.
    fn url(&self) -> String {
        let ports = [free_port()].into_iter().chain(self.sentinels.iter().map(|sentinel| sentinel.port));
        let hosts: Vec<_> = ports.map(|port| format!("127.0.0.1:{port}")).collect();
        format!("redis+sentinel://app:a/b+c=@{}/main", hosts.join(","))
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_s_failover_sends_no_token_twice() {
    let (mut redis, provider) = (Watched::start().await, Provider::start().await);
    let fleet = start_three(&redis.url(), &provider).await;
    kill_while_rotating(&mut redis.primary, &fleet, &provider).await;
    assert_well(&fleet, &provider).await;
    assert_eq!(redis.replica.cli(&["exists", "freshd:record:value:after"]).await.trim(), "1");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_token_is_sent_until_a_replica_knows_and_a_planned_failover_is_followed() {
    let (redis, provider) = (Watched::start().await, Provider::start().await);
    let fleet = start_three(&redis.url(), &provider).await;
    all_rotate(&fleet, 1).await;

    // The Sentinels are to go on counting on the replica while it is paused.
    for sentinel in &redis.sentinels {
        sentinel.cli(&["sentinel", "set", "main", "down-after-milliseconds", "60000"]).await;
    }
    let issued = provider.issued();
    redis.replica.signal(Signal::STOP);
    let told = async || {
        until("the daemon misses its replica", async || fleet[0].log().contains("no replica")).await;
        // Only the token waits.
        put(&fleet[0], "meanwhile", json!(1)).await.expect(201);
        all_hold(&fleet, "meanwhile", Some(json!(1))).await;
        assert_eq!(provider.issued(), issued);
        redis.replica.signal(Signal::CONT);
    };
    tokio::join!(rotate(&fleet[0]), told());

    redis.sentinels[0].cli(&["sentinel", "failover", "main"]).await;
    has(&redis.replica, &["role"], "master").await;
    has(&redis.replica, &["pubsub", "numsub", "freshd:changed"], "\n3").await;
    assert_well(&fleet, &provider).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_token_waits_while_most_sentinels_are_away_and_says_so_once() {
    let (primary, provider) = (Redis::new().await, Provider::start().await);
    let watch = format!("sentinel monitor main 127.0.0.1 {} 2", primary.port);
    let sentinels = join_all((0..2).map(|_| Redis::sentinel(&watch))).await;
    let url =
        format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{}/main", sentinels[0].port, sentinels[1].port);
    let daemon = Project::new(&config(&url, &provider.entry())).start().await;
    rotate(&daemon).await;

    let issued = provider.issued();
    sentinels[1].signal(Signal::STOP);
    for _ in 0..2 {
        assert!(daemon.refresh("token").await.text().contains("half or more"));
        put(&daemon, "meanwhile", json!(1)).await;
        assert_eq!(link(&daemon).await["link"], "up");
    }
    assert_eq!((provider.issued(), daemon.log().matches("ERROR").count()), (issued, 1), "{}", daemon.log());
    sentinels[1].signal(Signal::CONT);
    rotate(&daemon).await;
    provider.saw_no_token_twice();
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_wrong_kind_of_url_or_acl_is_named() {
    let sentinel = Redis::sentinel("").await;
    link_complains(&Project::new(&config(&sentinel.url(), "")).start().await, "redis+sentinel://").await;

    let node = node("user narrow on >pw ~freshd:* &freshd:* +@all").await;
    node.cli(&["cluster", "addslotsrange", "0", "16383"]).await;
    has(&node, &["cluster", "info"], "cluster_state:ok").await;
    link_complains(&Project::new(&config(&node.url(), "")).start().await, "redis+cluster://").await;
    let narrow = Project::new(&config(&format!("redis+cluster://narrow:pw@127.0.0.1:{}", node.port), ""));
    let Output { code, stderr, .. } = narrow.run(&["run", "--listen", "127.0.0.1:0"]).await;
    assert!(code == Some(1) && stderr.contains("`{PREFIX}:*`"), "{stderr}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_successor_that_the_failover_loses_is_waited_for() {
    let (mut redis, provider) = (Watched::start().await, Provider::start().await);
    let fleet = start_three(&redis.url(), &provider).await;
    let (rotating, others) = fleet.split_first().unwrap();
    rotate(rotating).await;

    // From the moment that the token is out, neither the replica nor the other daemons learn anything.
    provider.set_answering(false);
    let sent = provider.upstream.count() + 1;
    let cut_off = async {
        provider.upstream.count_reaches(sent).await;
        others.iter().for_each(|daemon| daemon.signal(Signal::STOP));
        redis.replica.cli(&["config", "set", "masteruser", "nobody", "masterauth", "wrong"]).await;
        redis.primary.cli(&["client", "kill", "type", "replica"]).await;
        provider.set_answering(true);
    };
    tokio::join!(rotate(rotating), cut_off);
    rotating.signal(Signal::STOP);
    redis.primary.kill().await;
    others.iter().for_each(|daemon| daemon.signal(Signal::CONT));

    until("the others wait for the sender", async || {
        others[0].refresh("token").await.text().contains("has not saved the outcome")
    })
    .await;
    assert_eq!(provider.upstream.count(), sent);
    rotating.signal(Signal::CONT);
    assert_well(&fleet, &provider).await;
}

pub async fn node(settings: &str) -> Redis {
    let cluster = format!("cluster-enabled yes\ncluster-node-timeout 2000\ncluster-port {}", free_port());
    Redis::with(Project::empty(), &format!("{cluster}\n{QUICK_SYNC}\n{USER}\n{settings}")).await
}

pub async fn id_of(node: &Redis) -> String {
    node.cli(&["cluster", "myid"]).await.trim().into()
}

pub async fn meet(node: &Redis, other: &Redis) {
    let bus = other.cli(&["config", "get", "cluster-port"]).await;
    node.cli(&["cluster", "meet", "127.0.0.1", &other.port.to_string(), bus.lines().nth(1).unwrap()]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_s_moved_slot_and_failover_send_no_token_twice() {
    let (mut nodes, provider) = (join_all((0..4).map(|_| node(""))).await, Provider::start().await);
    let slot = nodes[0].cli(&["cluster", "keyslot", "freshd"]).await.trim().to_owned();
    // The first node has the fleet's slot, and the last is the second's replica.
    for (index, (first, last)) in [("2", "16383"), ("0", "0"), ("1", "1")].into_iter().enumerate() {
        nodes[index].cli(&["cluster", "set-config-epoch", &(index + 1).to_string()]).await;
        nodes[index].cli(&["cluster", "addslotsrange", first, last]).await;
    }
    for (index, node) in nodes.iter().enumerate() {
        join_all(nodes[..index].iter().map(|other| meet(node, other))).await;
    }
    let [source, target, _, replica] = &nodes[..] else { unreachable!() };
    let (source_id, target_id, replica_id) = (id_of(source).await, id_of(target).await, id_of(replica).await);
    has(replica, &["cluster", "nodes"], &target_id).await;
    replica.cli(&["cluster", "replicate", &target_id]).await;
    has(replica, &["info", "replication"], "master_link_status:up").await;
    for node in &nodes {
        has(node, &["cluster", "info"], "cluster_state:ok").await;
        has(node, &["cluster", "nodes"], &format!("slave {target_id}")).await;
        has(node, &["cluster", "nodes"], &replica_id).await;
    }
    let url = format!("redis+cluster://app:a/b+c=@127.0.0.1:{},127.0.0.1:{}", target.port, source.port);
    let fleet = start_three(&url, &provider).await;
    put(&fleet[0], "kept", json!(1)).await.expect(201);
    all_rotate(&fleet, 2).await;

    target.cli(&["cluster", "setslot", &slot, "importing", &source_id]).await;
    source.cli(&["cluster", "setslot", &slot, "migrating", &target_id]).await;
    let migrate = async |keys: &[&str]| {
        let port = target.port.to_string();
        source.cli(&[&["migrate", "127.0.0.1", &port, "", "0", "5000", "keys"], keys].concat()).await
    };
    // With half of the keys gone, no daemon may take a missing value for a deleted one.
    migrate(&["{freshd}:record:value:kept"]).await;
    source.cli(&["client", "kill", "user", "app"]).await;
    while_reading(&fleet.iter().collect::<Vec<_>>(), &["kept"], leases_pass(1)).await;
    link_complains(&fleet[0], "moving the fleet's slot").await;
    let keys = source.cli(&["cluster", "getkeysinslot", &slot, "1000"]).await;
    assert!(keys.lines().all(|key| key.starts_with("{freshd}:")), "{keys}");
    migrate(&keys.lines().collect::<Vec<_>>()).await;
    for node in [target, source] {
        node.cli(&["cluster", "setslot", &slot, "node", &target_id]).await;
    }
    assert_well(&fleet, &provider).await;

    kill_while_rotating(&mut nodes[1], &fleet, &provider).await;
    assert_well(&fleet, &provider).await;
    all_hold(&fleet, "kept", Some(json!(1))).await;
}

/// A folder with `cert.pem` and `key.pem` for 127.0.0.1.
fn certified() -> Project {
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let folder = Project::empty();
    folder.write("cert.pem", own.cert.pem());
    folder.write("key.pem", own.signing_key.serialize_pem());
    folder
}

fn tls_settings(folder: &Project, port: u16) -> String {
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| folder.path(name).display().to_string());
    format!(
        "tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-ca-cert-file {cert}\n\
         tls-auth-clients no\ntls-replication yes"
    )
}

fn trusting(folder: &Project, url: &str) -> Project {
    Project::new(&config(url, "")).env("SSL_CERT_FILE", folder.path("cert.pem").to_str().unwrap())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_is_reached_over_tls() {
    let (folder, port) = (certified(), free_port());
    let node = node(&format!("{}\ntls-cluster yes", tls_settings(&folder, port))).await;
    node.cli(&["cluster", "addslotsrange", "0", "16383"]).await;
    let daemon = trusting(&folder, &format!("rediss+cluster://127.0.0.1:{port}")).start().await;
    put_when_possible(&daemon, "k", json!(1)).await;
    assert_eq!(node.cli(&["exists", "{freshd}:record:value:k"]).await.trim(), "1");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_sentinel_that_wants_the_password_gets_it_and_tls_reaches_the_primary() {
    let folder = certified();
    let tls = |port| tls_settings(&folder, port) + "\nrequirepass a/b";
    let (port, watching) = (free_port(), free_port());
    let _primary = Redis::with(Project::empty(), &tls(port)).await;
    let watch = format!("sentinel monitor main 127.0.0.1 {port} 1\nsentinel auth-pass main a/b");
    let _sentinel = Redis::sentinel(&format!("{}\n{watch}", tls(watching))).await;
    let project = |password: &str, name: &str| {
        trusting(&folder, &format!("rediss+sentinel://:{password}@127.0.0.1:{watching}/{name}"))
    };

    put_when_possible(&project("a/b", "main").start().await, "k", json!(1)).await;
    link_complains(&project("a/b", "other").start().await, "No such master").await;
    let Output { code, stderr, .. } =
        project("hidden", "main").run(&["run", "--listen", "127.0.0.1:0"]).await;
    assert!(code != Some(0) && stderr.contains("password") && !stderr.contains("hidden"), "{stderr}");
}
