//! The dashboard's files, which are inside the binary.

use axum::Router;
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../dashboard/style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("../dashboard/icon.svg")),
    ("/dashboard/api.js", SCRIPT, include_str!("../dashboard/api.js")),
    ("/dashboard/app.js", SCRIPT, include_str!("../dashboard/app.js")),
    ("/dashboard/detail.js", SCRIPT, include_str!("../dashboard/detail.js")),
    ("/dashboard/format.js", SCRIPT, include_str!("../dashboard/format.js")),
    ("/dashboard/forwards.js", SCRIPT, include_str!("../dashboard/forwards.js")),
    ("/dashboard/list.js", SCRIPT, include_str!("../dashboard/list.js")),
];

pub fn files<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, label, text)| {
        let headers = [
            (CONTENT_TYPE, label),
            (CONTENT_SECURITY_POLICY, "default-src 'self'; base-uri 'none'; frame-ancestors 'none'"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    })
}
