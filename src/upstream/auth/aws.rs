//! AWS Signature Version 4.

use http::HeaderName;
use http::header::AUTHORIZATION;
use percent_encoding::{percent_decode_str, percent_encode};

use crate::common::failure::Failure;
use crate::common::hashing::Hash::Sha256;
use crate::common::hashing::hex;
use crate::common::text::UNRESERVED;
use crate::config::{Aws, Scope};
use crate::upstream::http::request::Outgoing;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const DATE: HeaderName = HeaderName::from_static("x-amz-date");
const CONTENT_HASH: HeaderName = HeaderName::from_static("x-amz-content-sha256");
const SESSION_TOKEN: HeaderName = HeaderName::from_static("x-amz-security-token");

/// These may be changed or dropped on the way.
const UNSIGNED: [&str; 9] = [
    "authorization",
    "connection",
    "expect",
    "keep-alive",
    "proxy-authorization",
    "te",
    "upgrade",
    "user-agent",
    "x-amzn-trace-id",
];

pub fn sign(aws: &Aws, request: &mut Outgoing, scope: &Scope) -> Result<(), Failure> {
    let (region, service) = (aws.region.render(scope)?, aws.service.render(scope)?);
    let (key_id, secret) =
        (aws.access_key_id.render_secret(scope)?, aws.secret_access_key.render_secret(scope)?);
    let [region, service, key_id, secret] = [&region, &service, &key_id, &secret].map(|text| text.trim());
    let is_s3 = Aws::is_s3(service);

    let timestamp = scope.now.utc().format("%Y%m%dT%H%M%SZ").to_string();
    request.set_header(DATE, &timestamp)?;
    let token = aws.session_token.as_ref().map(|token| token.render_secret(scope)).transpose()?;
    if let Some(token) = token.filter(|token| !token.trim().is_empty()) {
        request.set_header(SESSION_TOKEN, token.trim())?;
    }
    let content_hash = match request.headers.get(CONTENT_HASH) {
        Some(given) => String::from_utf8_lossy(given.as_bytes()).into(),
        None if request.is_streamed => "UNSIGNED-PAYLOAD".into(),
        None => hex(&Sha256.of(request.body.as_deref().unwrap_or_default())),
    };
    // OpenSearch Serverless wants this header too.
    if is_s3 || service == "aoss" {
        request.set_header(CONTENT_HASH, &content_hash)?;
    }
    let query = respell_target(request, is_s3);

    let (headers, signed_names) = canonical_headers(request);
    let (path, query) =
        (canonical_path(request.path_and_query().0, is_s3), canonical_query(query.as_deref()));
    let canonical =
        [request.method.as_str(), &path, &query, &headers, &signed_names, &content_hash].join("\n");

    let day = scope.now.utc().format("%Y%m%d").to_string();
    let steps = [&day, region, service, "aws4_request"];
    let key = steps
        .iter()
        .fold(format!("AWS4{secret}").into_bytes(), |key, step| Sha256.hmac(&key, step.as_bytes()));
    let credential_scope = steps.join("/");
    let to_sign =
        [ALGORITHM, &timestamp, &credential_scope, &hex(&Sha256.of(canonical.as_bytes()))].join("\n");
    let signature = hex(&Sha256.hmac(&key, to_sign.as_bytes()));
    scope.redactor().learn(&signature);
    request.set_header(
        AUTHORIZATION,
        &format!("{ALGORITHM} Credential={key_id}/{credential_scope}, SignedHeaders={signed_names}, Signature={signature}"),
    )
}

/// Sends the URL in AWS's own percent-encoding, so that no two readings of it can differ. Returns the query
/// in that encoding.
fn respell_target(request: &mut Outgoing, is_s3: bool) -> Option<String> {
    let respell =
        |text: &str| percent_encode(&Vec::from_iter(percent_decode_str(text)), UNRESERVED).to_string();
    let respell_pair =
        |pair: &str| pair.replace('+', " ").splitn(2, '=').map(respell).collect::<Vec<_>>().join("=");
    let (path, query) = request.path_and_query();
    let pairs = query.map(|query| query.split('&').filter(|pair| !pair.is_empty()).map(respell_pair));
    let query = pairs.map(|pairs| pairs.collect::<Vec<_>>().join("&"));
    let path = if is_s3 { path.split('/').map(respell).collect::<Vec<_>>().join("/") } else { path.into() };
    request.respell(&path, query.as_deref());
    query
}

/// S3 signs an object's key as it is sent. Other services drop empty segments and encode a second time.
fn canonical_path(path: &str, is_s3: bool) -> String {
    if is_s3 {
        return path.into();
    }
    let segments = path.split('/').filter(|segment| !segment.is_empty());
    let encoded: String =
        segments.map(|segment| format!("/{}", percent_encode(segment.as_bytes(), UNRESERVED))).collect();
    if path.ends_with('/') { encoded + "/" } else { encoded }
}

fn canonical_query(query: Option<&str>) -> String {
    let pairs = query.unwrap_or("").split('&').filter(|pair| !pair.is_empty());
    let mut pairs: Vec<_> = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
    pairs.sort_unstable();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

/// The lines of the signed headers, and the list of their names.
fn canonical_headers(request: &Outgoing) -> (String, String) {
    let signed =
        request.headers.iter().filter(|(name, _)| *name != "host" && !UNSIGNED.contains(&name.as_str()));
    let squeeze =
        |value: &[u8]| String::from_utf8_lossy(value).split_ascii_whitespace().collect::<Vec<_>>().join(" ");
    let mut headers: Vec<_> =
        signed.map(|(name, value)| (name.as_str(), squeeze(value.as_bytes()))).collect();
    headers.push(("host", request.host().into()));
    headers.sort_by_key(|(name, _)| *name);
    headers.dedup_by(|(name, value), (earlier_name, joined)| {
        let repeats = name == earlier_name;
        if repeats {
            *joined = format!("{joined},{value}");
        }
        repeats
    });
    let names: Vec<_> = headers.iter().map(|(name, _)| *name).collect();
    (headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect(), names.join(";"))
}
