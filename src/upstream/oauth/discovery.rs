//! Finds an issuer's endpoints (OpenID Connect Discovery, and RFC 8414).

use std::collections::HashMap;
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use serde::Deserialize;
use url::Url;

use crate::common::failure::{Failure, FailureKind};
use crate::config::{Format, parse_url};
use crate::policy::Moment;
use crate::upstream::call::Call;
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::transport::origin;

const DISCOVERY_LIFE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Discovered(Mutex<HashMap<Url, (Metadata, Moment)>>);

#[derive(Clone, Default, Deserialize)]
pub struct Metadata {
    issuer: Option<String>,
    pub token_endpoint: Option<String>,
    pub authorization_endpoint: Option<String>,
    pub device_authorization_endpoint: Option<String>,
}

/// One endpoint from an issuer's metadata.
pub async fn discover(
    call: &mut Call<'_>,
    issuer: &Url,
    name: &str,
    pick: fn(Metadata) -> Option<String>,
) -> Result<Url, Failure> {
    let (discovered, now) = (&call.upstream.discovered.0, call.upstream.clock.now());
    let known = discovered.lock().get(issuer).cloned();
    let metadata = match known {
        Some((metadata, at)) if now < at + DISCOVERY_LIFE => metadata,
        known => {
            let fetched = fetch_metadata(call, issuer).await;
            let metadata = fetched.or_else(|failure| known.map(|(metadata, _)| metadata).ok_or(failure))?;
            discovered.lock().insert(issuer.clone(), (metadata.clone(), now));
            metadata
        }
    };
    let url = pick(metadata).and_then(|url| parse_url(&url).ok());
    url.filter(|url| url.scheme() == "https" || issuer.scheme() == "http").ok_or_else(|| {
        FailureKind::Oauth.because(format!(
            "the issuer {} names no usable `{name}`; set the address in the entry",
            origin(issuer)
        ))
    })
}

async fn fetch_metadata(call: &mut Call<'_>, issuer: &Url) -> Result<Metadata, Failure> {
    let base = issuer.path().trim_end_matches('/');
    for path in [
        format!("{base}/.well-known/openid-configuration"),
        format!("/.well-known/oauth-authorization-server{base}"),
    ] {
        let mut url = issuer.clone();
        url.set_path(&path);
        let reply = call.send(Outgoing::new(Method::GET, url), Format::Json).await?;
        if reply.status.is_server_error() || reply.status == 429 {
            return Err(reply.status_failure());
        }
        if let (true, Ok(metadata)) =
            (reply.status.is_success(), serde_json::from_slice(&reply.body.content.body))
        {
            return own_metadata(metadata, issuer);
        }
    }
    Err(FailureKind::Oauth.because(format!(
        "the issuer {} has no discovery document; check `oauth2.issuer`, or set `url` to its token endpoint",
        origin(issuer)
    )))
}

/// RFC 8414, section 3.3: a document that names another issuer must not be used.
fn own_metadata(metadata: Metadata, issuer: &Url) -> Result<Metadata, Failure> {
    let Some(named) = metadata.issuer.as_deref().filter(|named| !is_name_of(issuer, named)) else {
        return Ok(metadata);
    };
    let by_hand = "set `url` to the token endpoint, and for a login `oauth2.authorize_url` or `device_url`";
    let remedy = if named.contains('{') {
        by_hand.into()
    } else {
        format!("set `oauth2.issuer` to that, or {by_hand}")
    };
    Err(FailureKind::Oauth.because(format!("the discovery document is that of the issuer {named}; {remedy}")))
}

/// Entra's `common` and `organizations` serve every tenant, and name themselves with `{tenantid}` in the path.
fn is_name_of(issuer: &Url, named: &str) -> bool {
    fn segments(url: &Url) -> std::str::Split<'_, char> {
        url.as_str().trim_end_matches('/').split('/')
    }
    let fits = |(named, own): (&str, &str)| named == own || named.eq_ignore_ascii_case("%7Btenantid%7D");
    parse_url(named).is_ok_and(|named| {
        segments(&named).count() == segments(issuer).count()
            && segments(&named).zip(segments(issuer)).all(fits)
    })
}
