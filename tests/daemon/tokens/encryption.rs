//! `encryption_key`: secrets in the state folder cannot be read without it.

use super::assert_mentions;
use super::issuer::{Issuer, ROTATING, TOKEN};
use crate::support::Project;

const STORE: &str = "[store] \n encryption_key = '{{ env.STATE_KEY }}'";
const KEY: &str = "the right key, long enough";

/// Whether any file of the state folder holds `text`, journals and freed pages included.
fn on_disk(project: &Project, text: &str) -> bool {
    std::fs::read_dir(project.path(".freshd")).unwrap().any(|file| {
        let bytes = std::fs::read(file.unwrap().path()).unwrap();
        String::from_utf8_lossy(&bytes).contains(text)
    })
}

#[tokio::test]
async fn tokens_are_unreadable_on_disk_and_survive_a_restart() {
    let issuer = Issuer::start().await;
    let daemon = issuer.project(&[STORE, TOKEN, ROTATING]).env("STATE_KEY", KEY).start().await;
    assert_eq!(daemon.value("token").await, "access-1");

    let daemon = daemon.restart().await;
    assert_eq!(daemon.value("token").await, "access-1");
    daemon.refresh("token").await.expect(200);
    assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1"]);

    let project = daemon.kill().await;
    for secret in ["access-1", "access-2", "refresh-0", "refresh-1", "refresh-2", "shop-secret", KEY] {
        assert!(!on_disk(&project, secret), "{secret}");
    }
}

#[tokio::test]
async fn setting_a_key_later_encrypts_what_was_saved() {
    let issuer = Issuer::start().await;
    let daemon = issuer.project(&[TOKEN, ROTATING]).env("STATE_KEY", KEY).start().await;
    daemon.ready().await;
    let project = daemon.stop().await;
    assert!(on_disk(&project, "refresh-1"));

    project.write("apis.toml", issuer.config(&[STORE, TOKEN, ROTATING]));
    let daemon = project.start().await;
    daemon.ready().await;
    daemon.stop().await;
    assert!(!on_disk(&project, "refresh-1") && !on_disk(&project, "access-1"));

    project.start().await.refresh("token").await.expect(200);
    assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1"]);
}

#[tokio::test]
async fn a_wrong_or_missing_key_is_named_and_destroys_nothing() {
    let issuer = Issuer::start().await;
    let daemon = issuer.project(&[STORE, TOKEN, ROTATING]).env("STATE_KEY", KEY).start().await;
    daemon.ready().await;
    let project = daemon.stop().await;

    for store in ["[store] \n encryption_key = 'another key, long enough'", ""] {
        project.write("apis.toml", issuer.config(&[store, TOKEN, ROTATING]));
        let output = project.run(&["run", "--listen", "127.0.0.1:0"]).await;
        assert_ne!(output.code, Some(0));
        assert_mentions(&output.stderr, &["encryption_key"]);
    }

    project.write("apis.toml", issuer.config(&[STORE, TOKEN, ROTATING]));
    project.start().await.refresh("token").await.expect(200);
    assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1"]);
}

const ROTATED: &str = "[store] \n encryption_key = 'the new key, long enough'";
const PREVIOUS: &str = "previous_encryption_keys = ['an unused key, long enough', '{{ env.STATE_KEY }}']";

fn sealed_records(project: &Project) -> Vec<Vec<u8>> {
    let database = rusqlite::Connection::open(project.path(".freshd/state.db")).unwrap();
    let mut select = database.prepare("SELECT data FROM records").unwrap();
    select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

#[tokio::test]
async fn a_previous_key_can_go_once_the_daemon_has_listened() {
    let issuer = Issuer::start().await;
    let daemon = issuer.project(&[STORE, TOKEN, ROTATING]).env("STATE_KEY", KEY).start().await;
    daemon.ready().await;
    let project = daemon.stop().await;
    let old = sealed_records(&project);

    project.write("apis.toml", issuer.config(&[ROTATED, PREVIOUS, TOKEN, ROTATING]));
    project.start().await.kill().await;
    for name in ["state.db", "state.db-wal"] {
        let file = std::fs::read(project.path(".freshd").join(name)).unwrap();
        assert!(!old.iter().any(|record| file.windows(record.len()).any(|bytes| bytes == record)), "{name}");
    }

    project.write("apis.toml", issuer.config(&[ROTATED, TOKEN, ROTATING]));
    let daemon = project.start().await;
    assert_eq!(daemon.value("token").await, "access-1");
    daemon.refresh("token").await.expect(200);
    assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1"]);
}

#[tokio::test]
async fn a_change_of_key_that_ends_half_way_loses_nothing() {
    let issuer = Issuer::start().await;
    let daemon = issuer.project(&[STORE, TOKEN, ROTATING]).env("STATE_KEY", KEY).start().await;
    daemon.ready().await;
    let project = daemon.stop().await;
    let old = sealed_records(&project);

    // It ends the daemon's start at the last step, with every record rewritten.
    let trap = "CREATE TRIGGER trap BEFORE INSERT ON settings BEGIN SELECT RAISE(FAIL, 'trapped'); END";
    let database = rusqlite::Connection::open(project.path(".freshd/state.db")).unwrap();
    database.execute_batch(trap).unwrap();
    project.write("apis.toml", issuer.config(&[ROTATED, PREVIOUS, TOKEN, ROTATING]));
    assert_mentions(&project.run(&["run", "--listen", "127.0.0.1:0"]).await.stderr, &["trapped"]);
    assert_eq!(sealed_records(&project), old);

    database.execute_batch("DROP TRIGGER trap").unwrap();
    project.start().await.refresh("token").await.expect(200);
    assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1"]);
}
