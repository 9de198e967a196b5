//! Tables as Python's `csv` reads them, and feeds as feedparser does. `samples.py` makes and reads them.

use serde::Deserialize;
use serde_json::Value;

use super::{Sample, assert_agrees};
use crate::support::{Output, Project, repository};

#[derive(Deserialize)]
struct Case {
    label: String,
    body: Vec<u8>,
    charset: Option<String>,
    expected: Value,
}

async fn assert_agrees_with_python(kind: &str, settings: &str) {
    let home = Project::empty();
    let mut python = home.program(repository("target/peers/venv/bin/python"));
    python.arg(repository("tests/peers/formats/samples.py")).arg(kind);
    let cases: Vec<Case> = serde_json::from_str(&Output::of(python).await.success()).unwrap();
    let split = |Case { label, body, charset, expected }| {
        let charset = charset.map(|name| format!("charset = '{name}'")).unwrap_or_default();
        (Sample { label, body, settings: format!("{settings}\n{charset}") }, expected)
    };
    let (samples, expected): (Vec<_>, Vec<_>) = cases.into_iter().map(split).unzip();
    assert_agrees(&samples, &expected).await;
}

#[tokio::test]
#[ignore = "needs Python"]
async fn tables_are_read_as_pythons_csv_reads_them() {
    assert_agrees_with_python("tables", "format = 'csv'").await;
}

#[tokio::test]
#[ignore = "needs feedparser"]
async fn feeds_have_the_posts_that_feedparser_finds() {
    let posts = r##"jq = '''
        def text: if type == "object" then .["@href"] // .["#text"] else . end;
        [(.rss.channel.item // .["rdf:RDF"].item // .feed.entry)[] | {title: .title | text, link: .link | text}]
    '''"##;
    assert_agrees_with_python("feeds", posts).await;
}
