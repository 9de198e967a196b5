//! Reply formats against outside readers: Python's `csv`, feedparser and Chromium.

mod browser;
mod python;

use serde_json::Value;

use crate::support::{Project, Upstream};

/// A reply, and the settings of the entry that reads it.
#[derive(Clone)]
struct Sample {
    label: String,
    body: Vec<u8>,
    settings: String,
}

/// Serves each sample at `/0`, `/1` and so on.
async fn serve(samples: &[Sample]) -> Upstream {
    let samples = samples.to_vec();
    Upstream::answering(move |request| {
        let sample = request.path()[1..].parse().ok().and_then(|number: usize| samples.get(number));
        sample
            .map(|sample| ([("content-type", sample.label.clone())], sample.body.clone()))
            .ok_or(http::StatusCode::NOT_FOUND)
    })
    .await
}

/// freshd gives each sample the value in `expected`. `[]` there may also be a selector that matches nothing.
async fn assert_agrees(samples: &[Sample], expected: &[Value]) {
    assert!(samples.len() == expected.len() && !samples.is_empty());
    let upstream = serve(samples).await;
    let entry = |(number, sample): (usize, &Sample)| {
        format!("[api.s{number}]\nurl = '{}/{number}'\nmode = 'on_read'\n{}\n", upstream.url, sample.settings)
    };
    let daemon = Project::new(&samples.iter().enumerate().map(entry).collect::<String>()).start().await;
    let mut wrong = Vec::new();
    for (number, (sample, expected)) in samples.iter().zip(expected).enumerate() {
        let read = daemon.read(&format!("s{number}")).await;
        let value =
            if read.text().contains("matches nothing") { Value::Array(Vec::new()) } else { read.json() };
        if value != *expected {
            let body = String::from_utf8_lossy(&sample.body);
            wrong.push(format!(
                "{:.80}\n{body:.600?}\n  expected {expected}\n  got      {value}",
                sample.settings
            ));
        }
    }
    assert!(wrong.is_empty(), "{} of {} differ:\n{}", wrong.len(), samples.len(), wrong.join("\n"));
    println!("{} samples agree", samples.len());
}
