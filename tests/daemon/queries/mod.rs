//! jq and JSONPath are right, or refused.

mod jq;
mod jsonpath;
#[cfg(target_os = "linux")]
mod workers;

use crate::polling::site::Canned;
use crate::polling::table::{self, poll};

fn setting(key: &str, query: &str) -> String {
    format!("{key} = {}", serde_json::Value::from(query))
}

/// Each row is a query, a reply and the exact text that is served.
async fn assert_served(key: &str, rows: &[(&str, &str, &str)]) {
    let settings: Vec<_> = rows.iter().map(|(query, ..)| setting(key, query)).collect();
    let rows = rows
        .iter()
        .zip(&settings)
        .map(|((_, reply, served), line)| (line.as_str(), Canned::json(reply), *served));
    table::assert_served(&rows.collect::<Vec<_>>()).await;
}

/// Each row is a query, a reply and words of the entry's failure. The daemon starts all the same.
async fn assert_failed(key: &str, rows: &[(&str, &str, &str)]) {
    let settings: Vec<_> = rows.iter().map(|(query, ..)| setting(key, query)).collect();
    let entries = settings.iter().zip(rows).map(|(line, (_, reply, _))| (line.as_str(), Canned::json(reply)));
    let (_site, daemon) = poll(entries).await;
    for (row, (query, _, words)) in rows.iter().enumerate() {
        let failure = daemon.failure(&format!("row{row}")).await;
        assert!(failure["message"].as_str().unwrap().contains(words), "{query}: {failure}");
    }
}

/// Each row is a query and words of what `check` says against it.
async fn assert_check_refuses(key: &str, rows: &[(&str, &str)]) {
    for (query, words) in rows {
        let config = format!("[api.a]\nurl = 'http://127.0.0.1:1'\n{}", setting(key, query));
        let output = crate::support::Project::new(&config).run(&["check"]).await;
        assert!(output.code != Some(0) && output.stderr.contains(words), "{query}: {output:?}");
    }
}
