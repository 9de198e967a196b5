//! Replies as servers really send them.

mod charsets;
mod csv;
mod feeds;
mod html;
mod incomplete;
mod json;
mod lifetimes;
mod misreadings;
mod options;
mod packed;
mod xml_lists;

use crate::polling::site::Canned;
use crate::polling::table::{Row, poll};

/// Each row's first refresh fails, with these words in its message.
async fn assert_fails(rows: &[Row<'_, &str>]) {
    let (_site, daemon) = poll(rows.iter().map(|(settings, reply, _)| (*settings, reply.clone()))).await;
    let mut wrong = Vec::new();
    for (row, (settings, _, words)) in rows.iter().enumerate() {
        let key = format!("row{row}");
        let error = daemon.status(&key).await["last_error"].take();
        if !error["message"].as_str().is_some_and(|message| message.contains(words)) {
            wrong.push(format!(
                "row {row} ({settings}): expected `{words}`, got {:.400}",
                daemon.read(&key).await.text()
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// The status has a note with `words` after `odd`, and none after `clean`.
async fn assert_noted(settings: &str, odd: Canned, words: &str, clean: Canned) {
    let (site, daemon) = poll([(settings, odd)]).await;
    let notes = async || daemon.status("row0").await["notes"].to_string();
    assert!(notes().await.contains(words), "{}", daemon.status("row0").await);
    site.set("/0", clean);
    daemon.refresh("row0").await.expect(200);
    assert!(!notes().await.contains(words));
}
