//! nginx as the upstream: files, validators, `limit_req` and client certificates.

use std::fs;

use serde_json::json;
use tokio::net::TcpStream;
use tokio::process::Child;

use super::authority::Authority;
use crate::support::{Project, free_port, until};

/// One process with no workers, so that it ends with the test and reads the test's private folder.
const CONFIG: &str = r#"
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    log_format brief '$status $server_protocol $sent_http_content_encoding';
    access_log access.log brief;
    default_type application/json;
    limit_req_zone $server_port zone=polite:1m rate=10r/s;
    limit_req_status 429;
    server {
        root www;
        SERVER
    }
}
"#;

struct Nginx {
    folder: Project,
    port: u16,
    _process: Child,
}

impl Nginx {
    /// Serves `folder`; `server` is the body of the server block, with `ADDRESS` to listen on.
    async fn start(folder: Project, server: &str) -> Self {
        let port = free_port();
        folder.write(
            "nginx.conf",
            CONFIG.replace("SERVER", server).replace("ADDRESS", &format!("127.0.0.1:{port}")),
        );
        // Debian keeps nginx off an ordinary user's PATH.
        let program = if fs::exists("/usr/sbin/nginx").unwrap() { "/usr/sbin/nginx" } else { "nginx" };
        let mut command = folder.program(program);
        command.arg("-p").arg(folder.folder()).args(["-c", "nginx.conf", "-e", "stderr"]);
        let mut process = command.spawn().expect("nginx is not installed");
        until("nginx listens", async || {
            assert!(process.try_wait().unwrap().is_none(), "nginx ended");
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        Self { folder, port, _process: process }
    }

    /// The access log, once it has `lines` lines.
    async fn log(&self, lines: usize) -> Vec<String> {
        let read = || fs::read_to_string(self.folder.path("access.log")).unwrap();
        until("nginx has logged the requests", async || read().lines().count() >= lines).await;
        read().lines().map(String::from).collect()
    }
}

fn folder_with(file: &str) -> Project {
    let folder = Project::empty();
    folder.write("www/data.json", file);
    folder
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn values_follow_a_file_and_an_unchanged_one_costs_only_304s() {
    let server = "listen ADDRESS; gzip on; gzip_types application/json; gzip_min_length 1;";
    let nginx = Nginx::start(folder_with(r#"{"orders":[{"total":2},{"total":5}]}"#), server).await;
    let config = format!(
        "[api.sum]\nurl = 'http://127.0.0.1:{}/data.json'\njsonpath = '$..total'\njq = 'add'\nevery = '100ms'",
        nginx.port
    );
    let daemon = Project::new(&config).start().await;
    assert_eq!(daemon.value("sum").await, 7);
    let log = nginx.log(6).await;
    assert_eq!(log[0], "200 HTTP/1.1 gzip");
    assert!(log[1..].iter().all(|line| line.starts_with("304")), "{log:?}");

    nginx.folder.write("www/data.json", r#"{"orders":[{"total":40}]}"#);
    daemon.value_becomes("sum", &json!(40)).await;

    drop(nginx);
    assert_eq!(daemon.failure("sum").await["kind"], "network");
    assert_eq!(daemon.value("sum").await, 40);
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_hundred_entries_stay_within_limit_req() {
    // nginx measures arrivals, and a busy machine bunches them; a small burst absorbs that alone.
    let nginx =
        Nginx::start(folder_with("1"), "listen ADDRESS; limit_req zone=polite burst=5 nodelay;").await;
    let address = format!("127.0.0.1:{}", nginx.port);
    let entries: String =
        (0..100).map(|entry| format!("api.e{entry}.url = 'http://{address}/data.json'\n")).collect();
    let daemon = Project::new(&format!("{entries}[host.'{address}']\nrate = '10/s'")).start().await;
    daemon.ready().await;
    assert_eq!(nginx.log(100).await, ["200 HTTP/1.1 -"; 100]);
    assert_eq!(daemon.get("/v1/stats").await.json()["states"]["fresh"], 100);

    // The same entries without the rate show that the limit is really there.
    let _impolite = Project::new(&entries).start().await;
    assert!(nginx.log(200).await.iter().any(|line| line.starts_with("429")));
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_client_certificate_is_accepted_over_http2() {
    let (authority, folder) = (Authority::generate(), folder_with("1"));
    let (server, client) = (authority.issue("127.0.0.1"), authority.issue("shop"));
    folder.write("ca.pem", authority.pem());
    folder.write("server.pem", server.cert + &server.key);
    let server = "listen ADDRESS ssl http2; ssl_certificate server.pem; ssl_certificate_key server.pem;
        ssl_client_certificate ca.pem; ssl_verify_client on; add_header X-Client $ssl_client_s_dn;";
    let nginx = Nginx::start(folder, server).await;

    let config = "
        defaults.tls.ca = 'ca.pem'
        api.known = { url = 'URL', tls = { cert = 'shop.pem', key = 'shop.key' }, jq = '$headers[\"x-client\"]' }
        api.unknown = { url = 'URL' }
    ";
    let project =
        Project::new(&config.replace("URL", &format!("https://127.0.0.1:{}/data.json", nginx.port)));
    project.write("ca.pem", authority.pem());
    project.write("shop.pem", client.cert);
    project.write("shop.key", client.key);
    let daemon = project.start().await;
    assert_eq!(daemon.value("known").await, "CN=shop");
    assert_eq!(daemon.failure("unknown").await["kind"], "status");
    assert!(nginx.log(2).await.contains(&"200 HTTP/2.0 -".into()));
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn events_pass_through_a_default_proxy_at_once() {
    let daemon = Project::new("").start().await;
    let server = format!("listen ADDRESS; location / {{ proxy_pass {}; }}", daemon.url);
    let nginx = Nginx::start(Project::empty(), &server).await;
    let request = crate::support::http_client().get(format!("http://127.0.0.1:{}/v1/events", nginx.port));
    let mut stream = request.send().await.unwrap();
    daemon.send(http::Method::PUT, "/v1/values/k", &json!(1)).await.expect(201);
    let mut seen = String::new();
    while !seen.contains("event: changed") {
        seen += &String::from_utf8_lossy(&stream.chunk().await.unwrap().unwrap());
    }
}
