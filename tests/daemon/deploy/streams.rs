use http::Method;
use reqwest::Response;
use serde_json::json;

use crate::support::Project;

async fn read_until(stream: &mut Response, end: &str) -> String {
    let mut text = String::new();
    while !text.contains(end) {
        text += &String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap());
    }
    text
}

#[tokio::test]
async fn a_client_that_reconnects_before_its_first_event_misses_nothing() {
    let daemon = Project::new("").start().await;
    let subscribe = || daemon.admin(Method::GET, "/v1/events");
    let opening = read_until(&mut subscribe().send().await.unwrap(), "\n\n").await;
    let id = opening.lines().find_map(|line| line.strip_prefix("id: ")).unwrap();
    daemon.send(Method::PUT, "/v1/values/meanwhile", &json!(1)).await.expect(201);

    let mut resumed = subscribe().header("last-event-id", id).send().await.unwrap();
    let text = read_until(&mut resumed, "data: ").await;
    assert!(text.starts_with(&opening) && text.contains("event: changed"), "{text}");
}
