//! Upstream requests through a proxy, and commands around it.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::authority::Authority;
use super::tls::https_server;
use super::wire::{Wire, read_head};
use crate::polling::site::{Canned, project, settled};
use crate::support::{Project, Upstream};

async fn saying(word: &'static str) -> Upstream {
    Upstream::answering(move |_| Canned::json(serde_json::json!(word))).await
}

#[tokio::test]
async fn the_proxy_variables_apply_less_no_proxy_and_commands_go_direct() {
    for (variable, exceptions) in [("HTTP_PROXY", "NO_PROXY"), ("http_proxy", "no_proxy")] {
        let (upstream, proxy) = (saying("direct").await, saying("proxied").await);
        let by_name = upstream.url.replace("127.0.0.1", "localhost");
        let config = format!("api.usual.url = 'UPSTREAM/a'\napi.excepted.url = '{by_name}'");
        let project =
            project(&upstream, &config).env(variable, &proxy.url).env(exceptions, "a.example, localhost");
        let _daemon = settled(&project).await;
        assert_eq!(project.run(&["get", "usual"]).await.success(), "proxied\n");
        assert_eq!(project.run(&["get", "excepted"]).await.success(), "direct\n");
        let asked: Vec<_> = proxy.requests().iter().map(|request| request.uri.to_string()).collect();
        assert_eq!(asked, [format!("{}/a", upstream.url)]);
    }
}

#[tokio::test]
async fn the_files_proxy_wins_over_the_environment() {
    let (upstream, ambient, named) = (saying("direct").await, saying("ambient").await, saying("named").await);
    let config = format!(
        "defaults.proxy = '{}'\napi.usual.url = 'UPSTREAM'\napi.off = {{ url = 'UPSTREAM', proxy = false }}",
        named.url.replace("//", "//user:{{ env.PASSWORD }}@")
    );
    let daemon =
        settled(&project(&upstream, &config).env("HTTP_PROXY", &ambient.url).env("PASSWORD", "pw")).await;
    assert_eq!([daemon.value("usual").await, daemon.value("off").await], ["named", "direct"]);
    assert_eq!(named.requests()[0].header("proxy-authorization"), Some("Basic dXNlcjpwdw=="));
    assert_eq!(upstream.requests()[0].header("proxy-authorization"), None);
}

#[tokio::test]
async fn https_is_tunnelled_and_the_proxy_sees_no_credential() {
    let authority = Authority::generate();
    let server = https_server(&authority, "127.0.0.1").await;
    let (address, (sender, mut heads)) = (server.address, tokio::sync::mpsc::unbounded_channel());
    let proxy = Wire::start(move |mut client| {
        let sender = sender.clone();
        async move {
            sender.send(read_head(&mut client).await?).ok();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
            tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(address).await?)
                .await
                .map(drop)
        }
    })
    .await;
    let project =
        Project::new(&format!("[api.a]\nurl = 'https://{address}'\nbearer = 'private'\ntls.ca = 'ca.pem'"));
    project.write("ca.pem", authority.pem());
    settled(&project.env("HTTPS_PROXY", &format!("http://{}", proxy.address))).await.value("a").await;
    let head = heads.try_recv().unwrap();
    assert!(head.starts_with(&format!("CONNECT {address} ")) && !head.contains("private"), "{head}");
}

#[tokio::test]
async fn a_forward_uses_tunnels_private_authorities_client_certificates_and_http_2() {
    let authority = Authority::generate();
    let server = https_server(&authority, "127.0.0.1").await;
    let address = server.address;
    let tunnel = Wire::start(move |mut client| async move {
        read_head(&mut client).await?;
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
        tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(address).await?).await.map(drop)
    })
    .await;
    let socks = Wire::start(move |mut client| async move {
        // The greeting, and then the request for an IPv4 address.
        for (length, answer) in [(3, &[5, 0][..]), (10, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])] {
            client.read_exact(&mut vec![0; length]).await?;
            client.write_all(answer).await?;
        }
        tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(address).await?).await.map(drop)
    })
    .await;
    // Only the proxies know the server's port.
    let (tls, closed) = ("tls = { ca = 'ca.pem', cert = 'client.pem' }", crate::support::free_port());
    let project = Project::new(&format!(
        "[forward]\nuntrusted.url = 'https://{address}'\ndirect = {{ url = 'https://{address}', {tls} }}\n\
         tunnelled = {{ url = 'https://127.0.0.1:{closed}', {tls}, proxy = 'http://{}' }}\n\
         socks = {{ url = 'https://127.0.0.1:{closed}', {tls}, proxy = 'socks5://{}' }}",
        tunnel.address, socks.address
    ));
    let identity = authority.issue("client");
    project.write("ca.pem", authority.pem());
    project.write("client.pem", identity.cert + &identity.key);
    let daemon = project.start().await;
    let get = async |name: &str| daemon.call(http::Method::GET, &format!("/v1/forward/{name}/x")).await;
    for name in ["direct", "direct", "tunnelled", "socks"] {
        assert_eq!(get(name).await.expect(200).json()["identified"], true, "{name}");
    }
    assert!(get("untrusted").await.expect(502).text().contains("tls.ca"));
}

#[tokio::test]
async fn a_star_in_no_proxy_covers_addresses_too() {
    let (upstream, proxy) = (saying("direct").await, saying("proxied").await);
    let project =
        project(&upstream, "api.a.url = 'UPSTREAM'").env("HTTP_PROXY", &proxy.url).env("NO_PROXY", "*");
    assert_eq!(settled(&project).await.value("a").await, "direct");
}
