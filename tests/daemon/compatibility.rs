//! What a release stored opens whole.

use axum::Json;
use serde_json::json;

use crate::support::{Project, Upstream, fixture};

#[tokio::test]
async fn each_format_opens_plain_sealed_and_on_gaining_a_key() {
    for format in fixture::FORMATS {
        for (file, store) in [("state.db", ""), ("sealed.db", fixture::KEY), ("state.db", fixture::KEY)] {
            let (config, proxy) = fixture::config(format, "apis.toml", store).await;
            let project = Project::new(&config);
            project.write(".freshd/state.db", fixture::read(format, file));
            fixture::assert_whole(&project.start().await, &proxy).await;
        }
    }
}

#[tokio::test]
async fn entries_that_use_others_keep_their_values_unless_those_were_edited() {
    for format in fixture::FORMATS {
        let (config, proxy) = fixture::config(format, "users.toml", "").await;
        let project = Project::new(&config);
        project.write(".freshd/state.db", fixture::read(format, "users.db"));
        let daemon = project.start().await;
        fixture::assert_users_whole(&daemon, &proxy).await;
        fixture::assert_users_whole(&daemon.restart().await, &proxy).await;

        let edited = Project::new(&config.replace("/source", "/another"));
        edited.write(".freshd/state.db", fixture::read(format, "users.db"));
        assert_ne!(edited.start().await.value("last").await, "/last");
    }
}

#[tokio::test]
async fn what_replies_have_shown_of_the_pace_is_kept() {
    let (config, proxy) = fixture::config(3, "pacing.toml", "").await;
    let project = Project::new(&config);
    project.write(".freshd/state.db", fixture::read(3, "pacing.db"));
    let daemon = project.start().await;
    daemon.ready().await;
    let learnt = daemon.status("learnt").await;
    assert!(learnt["polls_by_half_hour"].as_array().unwrap().iter().any(|polls| polls.as_f64() > Some(2.0)));
    assert!(learnt["pace"]["remaining"].as_u64().is_some_and(|left| (90..=91).contains(&left)), "{learnt}");
    assert!(daemon.status("asked").await["notes"].to_string().contains("soon"));
    assert!(daemon.status("report").await["waiting_since"].is_string());
    assert_eq!(proxy.count(), 0);
}

#[tokio::test]
async fn a_value_that_an_earlier_release_put_in_the_wrong_order_is_corrected() {
    let upstream = Upstream::answering(|_| Json(json!({ "y": 2, "z": 3 }))).await;
    let project = Project::new(&format!("api.a = {{ url = '{}', min_gap = 0 }}", upstream.url));
    let daemon = project.start().await;
    daemon.value("a").await;
    daemon.stop().await;
    let as_saved_before = r#"UPDATE records SET data = CAST(replace(replace(CAST(data AS TEXT),
        '{"y":2,"z":3}', '{"z":3,"y":2}'), '"processing_version":', '"unknown":') AS BLOB)"#;
    rusqlite::Connection::open(project.path(".freshd/state.db"))
        .unwrap()
        .execute(as_saved_before, [])
        .unwrap();

    let daemon = project.start().await;
    assert_eq!(daemon.read("a").await.text(), r#"{"z":3,"y":2}"#);
    daemon.refresh("a").await.expect(200);
    assert_eq!(daemon.read("a").await.text(), r#"{"y":2,"z":3}"#);
}
