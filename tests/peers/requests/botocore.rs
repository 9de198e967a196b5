//! Signature Version 4 against AWS's own signer.

use axum::Json;
use axum::response::{IntoResponse, Redirect};
use serde_json::{Map, Value, json};

use crate::support::{Output, Project, Recorded, Reply, Upstream, repository};

/// Each is sent for S3 and for another service, and with and without a session token.
const REQUESTS: &[&str] = &[
    "url = 'URL'",
    "url = 'URL/bucket/a b/ü+$@=(1)*.json'",
    "url = 'URL//a//b%2Fc/~d/'",
    "url = 'URL/?list-type=2&prefix=a/b c&acl&b=2&b=1&B=+&a-b=%7e&a=x=y'",
    "url = 'URL/q'\nquery = { 'ü k' = ['z', 'a&b'], empty = '' }",
    "url = 'URL/'\nheaders = { X-Amz-Target = 'a   b', Range = 'bytes=0-9', User-Agent = 'mine' }\njson = { a = 'ü' }",
    "url = 'URL/'\nform = { Action = 'GetCallerIdentity' }",
    "url = 'URL/'\nmethod = 'PUT'\nbody = ''\nheaders.Host = 'bucket.example'",
    "url = 'URL/paged'\npages = { next = 'page', param = 'p' }",
    "url = 'URL/moved'",
];

/// What botocore needs to sign `request` again: all but what the HTTP client adds after signing.
fn description(request: &Recorded, service: &str, token: Option<&str>) -> Value {
    let is_late =
        |name: &str| ["authorization", "accept", "accept-encoding", "content-length"].contains(&name);
    let names = request.headers.keys().map(|name| name.as_str()).filter(|name| !is_late(name));
    let headers: Map<_, _> = names.map(|name| (name.into(), request.header(name).into())).collect();
    json!({
        "method": request.method.as_str(),
        "url": format!("http://{}{}", request.header("host").unwrap(), request.uri),
        "headers": headers,
        "body": String::from_utf8_lossy(&request.body),
        "service": service,
        "token": token,
    })
}

#[tokio::test]
#[ignore = "needs botocore"]
async fn botocore_gives_each_request_the_same_signature() {
    let (mut described, mut ours) = (Vec::new(), Vec::new());
    for (service, token) in
        [("s3", None), ("s3", Some("a/token=")), ("execute-api", None), ("sts", Some("t0ken"))]
    {
        let upstream = Upstream::answering(|request| match request.uri.to_string().as_str() {
            "/moved" => Redirect::temporary("/here?a=b,c").into_response(),
            "/paged?p=1" => Json(json!([1])).into_response(),
            _ => Json(json!([])).into_response(),
        })
        .await;
        let aws = format!(
            "aws = {{ region = 'eu-west-1', service = '{service}', access_key_id = 'AKIDEXAMPLE', \
             secret_access_key = 'secret/key+1', session_token = '{}' }}",
            token.unwrap_or("")
        );
        let entries =
            REQUESTS.iter().enumerate().map(|(number, keys)| format!("[api.e{number}]\n{keys}\n{aws}\n"));
        Project::new(&entries.collect::<String>().replace("URL", &upstream.url)).start().await.ready().await;
        assert_eq!(upstream.count(), REQUESTS.len() + 2);
        for request in upstream.requests() {
            described.push(description(&request, service, token));
            ours.push(request.header("authorization").unwrap().to_owned());
        }
    }
    assert_signed_as_by_botocore(&ours, &described).await;
}

#[tokio::test]
#[ignore = "needs botocore"]
async fn a_large_forwarded_body_is_signed_for_a_service_whose_name_only_starts_with_s3() {
    let upstream = Upstream::answering(|_| ()).await;
    let config = format!(
        "[forward.aws]\nurl = '{}'\nallow = '* /**'\naws = {{ region = 'eu-west-1', service = 's3vectors', \
         access_key_id = 'AKIDEXAMPLE', secret_access_key = 'secret/key+1' }}",
        upstream.url
    );
    let daemon = Project::new(&config).start().await;
    let upload = daemon.admin(http::Method::POST, "/v1/forward/aws/PutVectors").body("x".repeat(2 << 20));
    Reply::to(upload).await.expect(200);
    let request = &upstream.requests()[0];
    // The forward signs the caller's `Accept` too.
    let mut described = description(request, "s3vectors", None);
    described["headers"]["accept"] = request.header("accept").into();
    assert_signed_as_by_botocore(&[request.header("authorization").unwrap().into()], &[described]).await;
}

async fn assert_signed_as_by_botocore(ours: &[String], described: &[Value]) {
    let folder = Project::empty();
    folder.write("requests.json", json!(described).to_string());
    let mut python = folder.program(repository("target/peers/venv/bin/python"));
    python.arg(repository("tests/peers/requests/sigv4.py")).arg("requests.json");
    let theirs = Output::of(python).await.success();
    assert_eq!(theirs.lines().count(), ours.len());
    for ((ours, theirs), request) in ours.iter().zip(theirs.lines()).zip(described) {
        assert_eq!(ours, theirs, "{request}");
    }
}
