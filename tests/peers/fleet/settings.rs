//! `[store]`, set rightly and wrongly.

use serde_json::json;

use super::harness::*;
use super::provider::Provider;
use super::redis::Redis;
use crate::support::{Output, Project, Upstream, eventually, fixture, free_port, http_client, until};

/// A user that may touch only what is under the default prefix.
const USER: &str = "user app on >p@ss/word ~freshd:* &freshd:* +@all -@dangerous +time";
const LOGIN: &str = "app:p%40ss%2Fword";

/// Runs the daemon until it either ends or reports its link as down, and gives all that it said.
async fn complaint(project: &Project) -> String {
    let log = std::fs::File::create(project.path("log")).unwrap();
    let mut daemon = project.command(&["run", "--listen", "127.0.0.1:0"]).stderr(log).spawn().unwrap();
    let reported = eventually("the daemon complains", async || {
        if let Some(exit) = daemon.try_wait().unwrap() {
            assert!(!exit.success());
            return Some(String::new());
        }
        let address = std::fs::read_to_string(project.path(".freshd/address")).ok()?;
        let stats = http_client().get(format!("{}/v1/stats", address.trim())).send().await.ok()?;
        stats.json::<serde_json::Value>().await.ok()?["fleet"]["error"].as_str().map(String::from)
    })
    .await;
    reported + &std::fs::read_to_string(project.path("log")).unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_store_table_is_refused_by_check() {
    let good = config("redis://127.0.0.1:1", "");
    Project::new(&good).run(&["check"]).await.success();
    for (from, to, named) in [
        ("redis://", "http://app:hidden-password@", "redis://"),
        ("redis://127.0.0.1:1", "redis://app:hidden-password@127.0.0.1:port", "redis"),
        ("encryption_key", "# encryption_key", "encryption_key"),
        (ENCRYPTION_KEY, "short", "16"),
        ("lease = 2", "lease = '10ms'", "lease"),
    ] {
        let Output { code, stderr, .. } = Project::new(&good.replace(from, to)).run(&["check"]).await;
        assert!(
            code == Some(2) && stderr.contains(named) && !stderr.contains("hidden-password"),
            "{to}: {stderr}"
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_address_or_password_is_named_and_the_password_never_shown() {
    let redis = Redis::with(Project::empty(), &format!("user default off\n{USER}")).await;
    let (closed, before) = (free_port(), redis.history());
    for (login, port, named) in [
        ("app:hidden-password@", redis.port, "password".into()),
        ("", redis.port, "password".into()),
        ("app:hidden-password@", closed, closed.to_string()),
    ] {
        let said = complaint(&Project::new(&config(&format!("redis://{login}127.0.0.1:{port}"), ""))).await;
        assert!(said.contains::<&String>(&named) && !said.contains("hidden-password"), "{said}");
    }
    assert_eq!(redis.history(), before);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_url_of_the_wrong_kind_or_a_server_without_room_gets_its_own_remedy() {
    let redis = Redis::new().await;
    let said = async |form: &str| {
        complaint(&Project::new(&config(&form.replace("HOST", &format!("127.0.0.1:{}", redis.port)), "")))
            .await
    };
    for form in ["redis+sentinel://HOST/main", "redis+cluster://HOST"] {
        let said = said(form).await;
        assert!(said.contains("is a single server"), "{said}");
    }
    redis.cli(&["config", "set", "maxclients", "1"]).await;
    // A daemon needs two connections.
    let project = Project::new(&config(&redis.url(), ""));
    let daemon = project.start().await;
    until("the log has the remedy", async || daemon.log().contains("`maxclients`")).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn daemons_meet_in_one_database_by_tcp_and_by_a_unix_socket() {
    let folder = Project::empty();
    let socket = folder.path("redis.sock").display().to_string();
    let redis = Redis::with(folder, &format!("unixsocket {socket}")).await;
    let by_tcp = format!("redis://:unneeded@127.0.0.1:{}/2?protocol=resp3", redis.port);
    let start = async |url: &str| Project::new(&config(url, "")).start().await;
    let fleet = [start(&by_tcp).await, start(&format!("redis+unix://{socket}?db=2")).await];
    link_becomes(&fleet, "up").await;
    redis.cli(&["script", "flush"]).await;
    put(&fleet[0], "k", json!(1)).await.expect(201);
    all_hold(&fleet, "k", Some(json!(1))).await;
    let keyspace = redis.cli(&["info", "keyspace"]).await;
    assert!(keyspace.contains("db2:") && !keyspace.contains("db0:"), "{keyspace}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_encryption_key_is_named_and_overwrites_nothing() {
    let (redis, provider) = (Redis::new().await, Provider::start().await);
    let first = join(&redis, &provider.entry()).await;
    let token = first.value("token").await;
    first.stop().await;
    let writes = || redis.history().to_lowercase().matches("set\r\n").count();
    let before = writes();
    assert!(before > 0);

    let wrong = config(&redis.url(), &provider.entry()).replace(ENCRYPTION_KEY, "another-encryption-key");
    let said = complaint(&Project::new(&wrong)).await;
    assert!(said.contains("encryption_key") && !said.contains("another-encryption-key"), "{said}");
    assert_eq!((writes(), provider.upstream.count()), (before, 1));
    let right = join(&redis, &provider.entry()).await;
    assert_eq!(right.value("token").await, token);
    right.refresh("token").await.expect(200);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn fleets_with_different_prefixes_share_a_redis_and_nothing_else() {
    let (redis, upstream) = (Redis::new().await, Upstream::counting().await);
    let file = config(&redis.url(), &format!("[api.e]\nurl = '{}'", upstream.url));
    let mut daemons = Vec::new();
    for (prefix, n) in [("shop", 1), ("shop2", 2)] {
        let daemon = Project::new(&format!("{file}prefix = '{prefix}'")).start().await;
        link_becomes([&daemon], "up").await;
        put(&daemon, "k", json!(n)).await.expect(201);
        assert_eq!(daemon.value("e").await, json!({ "n": n }));
        daemons.push(daemon);
    }
    assert_eq!(daemons[0].value("k").await, 1);
    let stored = redis.cli(&["keys", "*"]).await;
    assert!(stored.lines().all(|key| key.trim_start_matches('{').starts_with("shop")), "{stored}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn rediss_works_with_a_user_and_password_and_checks_the_certificate() {
    let certificate = || rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (own, other, folder, port) = (certificate(), certificate(), Project::empty(), free_port());
    folder.write("cert.pem", own.cert.pem());
    folder.write("key.pem", own.signing_key.serialize_pem());
    folder.write("other.pem", other.cert.pem());
    let path = |name| folder.path(name).display().to_string();
    let files = format!("tls-cert-file {}\ntls-key-file {}", path("cert.pem"), path("key.pem"));
    let settings = format!("tls-port {port}\ntls-auth-clients no\n{files}\nuser default off\n{USER}");
    let _redis = Redis::with(folder.clone(), &settings).await;
    let trusting = |roots| {
        let url = format!("rediss://{LOGIN}@localhost:{port}");
        Project::new(&config("{{ env.REDIS_URL }}", ""))
            .env("REDIS_URL", &url)
            .env("SSL_CERT_FILE", &path(roots))
    };

    let fleet = [trusting("cert.pem").start().await, trusting("cert.pem").start().await];
    link_becomes(&fleet, "up").await;
    put(&fleet[0], "k", json!(1)).await.expect(201);
    all_hold(&fleet, "k", Some(json!(1))).await;
    let said = complaint(&trusting("other.pem")).await;
    assert!(said.contains("SSL_CERT_FILE") && !said.contains("p%40ss") && !said.contains("p@ss"), "{said}");
}

/// A Redis with a fixture's records, and a project with its config.
async fn restored(format: u32, dump: &str, config: &str) -> (Redis, Project, Upstream) {
    let folder = Project::empty();
    folder.write("data/dump.rdb", fixture::read(format, dump));
    let redis = Redis::with(folder, "appendonly no").await;
    until("Redis has loaded", async || redis.cli(&["info", "persistence"]).await.contains("\nloading:0"))
        .await;
    let (config, proxy) =
        fixture::config(format, config, &format!("redis = '{}'\n{}", redis.url(), fixture::KEY)).await;
    (redis, Project::new(&config), proxy)
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_format_opens_whole() {
    for format in fixture::FORMATS {
        let (_redis, project, proxy) = restored(format, "redis.rdb", "apis.toml").await;
        fixture::assert_whole(&project.start().await, &proxy).await;

        let (_redis, project, proxy) = restored(format, "users.rdb", "users.toml").await;
        let first = project.start().await;
        fixture::assert_users_whole(&first, &proxy).await;
        let second = Project::new(&std::fs::read_to_string(project.path("apis.toml")).unwrap());
        fixture::assert_users_whole(&second.start().await, &proxy).await;
    }
}
