//! A refresh token outlasts damage to the rest of the database.

use std::fs;

use http::Method;
use serde_json::json;

use super::assert_mentions;
use super::issuer::{Issuer, ROTATING, TOKEN};

const PAGE: usize = 4096;
const SEALED: &str = "[store] \n encryption_key = 'the right key, long enough'";

/// `is_killed` leaves the newest rows in the log.
async fn assert_token_outlasts(is_killed: bool, damage: fn(&mut Vec<u8>)) {
    for store in ["", SEALED] {
        let issuer = Issuer::start().await;
        let daemon = issuer.project(&[store, TOKEN, ROTATING]).start().await;
        daemon.ready().await;
        daemon.refresh("token").await.expect(200);
        for number in 0..8 {
            let value = json!("x".repeat(6000));
            daemon.send(Method::PUT, &format!("/v1/values/{number}"), &value).await.expect(201);
        }
        let project = if is_killed { daemon.kill().await } else { daemon.stop().await };
        let mut database = fs::read(project.path(".freshd/state.db")).unwrap();
        damage(&mut database);
        project.write(".freshd/state.db", database);

        let daemon = project.start().await;
        assert_mentions(&daemon.log(), &["damaged-1", "1 refresh tokens"]);
        assert_eq!(daemon.value("token").await, "access-3");
        assert_eq!(issuer.refresh_tokens_sent(), ["refresh-0", "refresh-1", "refresh-2"]);
        assert_eq!(
            project.path(".freshd/state.db.damaged-1-wal").metadata().is_ok_and(|log| log.len() > 0),
            is_killed
        );
    }
}

#[tokio::test]
async fn a_lost_last_page() {
    assert_token_outlasts(false, |file| file.truncate(file.len() - PAGE)).await;
}

#[tokio::test]
async fn a_lost_header_and_schema() {
    assert_token_outlasts(false, |file| file[..PAGE].fill(0xA5)).await;
}

#[tokio::test]
async fn a_lost_root_of_the_table_and_of_its_index() {
    assert_token_outlasts(false, |file| file[PAGE..3 * PAGE].fill(0)).await;
}

#[tokio::test]
async fn an_emptied_file_beside_its_log() {
    assert_token_outlasts(true, Vec::clear).await;
}
