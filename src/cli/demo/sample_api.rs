//! The API that the demo polls. Its data is made up from the time.

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::common::clock::Clock;

const TOKEN_SECONDS: i64 = 20;
/// `demo:open-sesame`.
const CLIENT: &str = "Basic ZGVtbzpvcGVuLXNlc2FtZQ==";

pub fn router() -> Router {
    Router::new()
        .route("/time", get(async |clock: State<Clock>| Json(json!({ "now": clock.wall().to_string() }))))
        .route("/rates", get(rates))
        .route("/news.xml", get(news))
        .route("/oauth/token", post(token))
        .route("/orders", get(orders))
        .route("/weather/{city}", get(weather))
        .route("/flaky", get(flaky))
        .with_state(Clock::system())
}

fn seconds(clock: &Clock) -> i64 {
    clock.wall().utc().timestamp()
}

async fn rates(clock: State<Clock>) -> Json<Value> {
    let drifting =
        |middle: f64| (middle * (1e4 + 100.0 * (clock.wall().seconds() / 60.0 + middle).sin())).round() / 1e4;
    Json(
        json!({ "base": "USD", "rates": { "EUR": drifting(0.92), "GBP": drifting(0.79), "JPY": drifting(151.0) } }),
    )
}

async fn news(clock: State<Clock>) -> impl IntoResponse {
    let newest = seconds(&clock) / 60 % 1000 + 3;
    let items: String =
        (0..3).map(|age| format!("<item><title>Bulletin {}</title></item>", newest - age)).collect();
    (
        [(CONTENT_TYPE, "application/rss+xml")],
        format!("<rss version=\"2.0\"><channel><title>Sample news</title>{items}</channel></rss>"),
    )
}

/// A token ends in its expiry, so nothing has to be remembered.
async fn token(clock: State<Clock>, headers: HeaderMap) -> (StatusCode, Json<Value>) {
    if headers.get(AUTHORIZATION).is_none_or(|client| client != CLIENT) {
        return (StatusCode::UNAUTHORIZED, Json(json!({ "error": "invalid_client" })));
    }
    let token = format!("demo-{:08x}.{}", rand::random::<u32>(), seconds(&clock) + TOKEN_SECONDS);
    (
        StatusCode::OK,
        Json(json!({ "access_token": token, "token_type": "Bearer", "expires_in": TOKEN_SECONDS })),
    )
}

async fn orders(clock: State<Clock>, headers: HeaderMap) -> Result<Json<Value>, StatusCode> {
    let expiry = headers
        .get(AUTHORIZATION)
        .and_then(|token| token.to_str().ok()?.rsplit_once('.')?.1.parse::<i64>().ok());
    expiry.filter(|&expiry| expiry >= seconds(&clock)).ok_or(StatusCode::UNAUTHORIZED)?;
    Ok(Json(
        (0..=seconds(&clock) / 10 % 30).map(|id| json!({ "id": id, "total": 15 + id * 7 % 40 })).collect(),
    ))
}

async fn weather(Path(city): Path<String>) -> Json<Value> {
    let seed = city.bytes().map(usize::from).sum::<usize>();
    Json(json!({ "city": city, "celsius": seed % 30, "sky": (["clear", "cloudy", "rain"][seed % 3]) }))
}

async fn flaky(clock: State<Clock>) -> (StatusCode, Json<Value>) {
    match seconds(&clock) % 60 {
        0..40 => (StatusCode::OK, Json(json!({ "queue": seconds(&clock) % 7 }))),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "message": "down for maintenance" }))),
    }
}
