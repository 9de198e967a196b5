//! Runs the manual's console sessions, and compares what they print. In a page, `…` stands for any text.

use axum::Json;
use regex::Regex;
use serde_json::json;

use crate::support::{Output, Project, Upstream, repository};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let starts = page.split(&format!("```{language}\n")).skip(1).collect::<Vec<_>>();
    starts.into_iter().map(|rest| rest.split_once("```").unwrap().0).collect()
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_sessions_print_what_the_pages_show() {
    let api = Upstream::answering(|_| Json(json!({ "rates": { "EUR": 0.92, "GBP": 0.79 } }))).await;
    for name in ["cache", "commands", "events", "forwarding", "http"] {
        let page = std::fs::read_to_string(repository(&format!("docs/{name}.md"))).unwrap();
        let page = page.replace("https://api.example.com", &api.url);
        let daemon = Project::new(&blocks(&page, "toml").concat()).start().await;
        daemon.ready().await;

        let session = blocks(&page, "console").concat().replace("localhost:7370", &daemon.url);
        let (typed, shown): (Vec<_>, Vec<_>) = session.lines().partition(|line| line.starts_with("$ "));
        let script: String = typed.iter().map(|line| format!("{}\necho\n", &line[2..])).collect();
        let mut shell = daemon.project.program("sh");
        shell.arg("-ec").arg(format!("freshd() {{ \"$0\" \"$@\"; }}\n{script}")).arg(Project::binary());
        let printed = Output::of(shell).await.success();

        let printed = printed.lines().filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
        let expected = Regex::new(&format!("(?s)^{}$", regex::escape(&shown.join("\n")).replace('…', ".*?")));
        assert!(!shown.is_empty() && expected.unwrap().is_match(&printed), "{name}.md printed:\n{printed}");
    }
}
