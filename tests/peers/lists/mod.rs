//! Pages and items from Django REST framework.

use std::process::Stdio;

use serde_json::Value;
use tokio::net::TcpStream;

use crate::support::{Project, free_port, repository, until};

const CONFIG: &str = r#"
    host."127.0.0.1".concurrency = 4
    [api]
    by_link = { url = "SITE/numbered", pages = { items = "$.results[*].id", next = "$.next" } }
    by_cursor = { url = "SITE/cursor", pages = { items = "$.results[*].id", next = "$.next" } }
    by_offset = { url = "SITE/offset?offset={{ page }}", pages = { items = "$.results[*].id", next = "offset" } }
    each = { for_each = "{{ api.by_cursor }}", url = "SITE/groups/{{ item }}", jsonpath = "$.id" }

    # Past its last page, it answers 404.
    [api.by_number]
    url = "SITE/numbered"
    pages = { items = "$.results[*].id", next = "page", param = "page", until = "$status == 404" }

    # It makes its links from `Host`, which a proxy may have changed.
    [api.rebased]
    url = "SITE/cursor"
    headers.Host = "inner.invalid:8000"
    pages = { items = "$.results[*].id", next = "$.next", rebase = true }
"#;

#[tokio::test]
#[ignore = "needs Django REST framework"]
async fn each_style_of_page_gives_the_whole_list() {
    let (folder, port) = (Project::empty(), free_port());
    let mut python = folder.program(repository("target/peers/venv/bin/python"));
    python.arg(repository("tests/peers/lists/groups.py")).arg(port.to_string()).stderr(Stdio::null());
    let mut server = python.spawn().expect("run tests/peers/install");
    until("Django listens", async || {
        assert!(server.try_wait().unwrap().is_none(), "Django ended; run tests/peers/install");
        TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    })
    .await;
    let daemon = Project::new(&CONFIG.replace("SITE", &format!("http://127.0.0.1:{port}"))).start().await;
    for key in ["by_link", "by_cursor", "by_offset", "by_number", "rebased", "each"] {
        assert_eq!(daemon.value(key).await, (1..=25).collect::<Value>(), "{key}");
    }
}
