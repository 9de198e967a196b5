//! The two flows that need a person: the browser's (RFC 7636 and 8252) and the device's (RFC 8628).

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::browser_return::{BrowserReturn, LoginCallback};
use super::discovery::discover;
use super::endpoint::TokenEndpoint;
use super::token_reply::TokenReply;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Secret;
use crate::config::{Body, Format, Grant};
use crate::policy::Severity;
use crate::upstream::call::Call;
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::request::{Parameters, render_parameters};

const PATIENCE: Duration = Duration::from_secs(15 * 60);

/// What the person must do.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Prompt {
    pub url: String,
    /// For the device flow.
    pub user_code: Option<String>,
    /// For the browser flow.
    #[serde(skip)]
    pub callback: Option<LoginCallback>,
}

/// `abandoned` ends the waiting, and never an exchange.
pub async fn log_in(
    call: &mut Call<'_>,
    endpoint: &TokenEndpoint<'_>,
    prompt: impl FnOnce(Prompt),
    abandoned: &CancellationToken,
) -> Result<TokenReply, Failure> {
    let oauth2 = endpoint.oauth2;
    let by_device = oauth2.grant == Grant::DeviceCode
        || (oauth2.grant == Grant::RefreshToken && oauth2.device_url.is_some());
    let configured = if by_device { &oauth2.device_url } else { &oauth2.authorize_url };
    let url = match (configured, &oauth2.issuer) {
        (Some(url), _) => url.render(&call.scope)?,
        (None, Some(issuer)) => {
            let issuer = issuer.render(&call.scope)?;
            if by_device {
                discover(call, &issuer, "device_authorization_endpoint", |found| {
                    found.device_authorization_endpoint
                })
                .await?
            } else {
                discover(call, &issuer, "authorization_endpoint", |found| found.authorization_endpoint)
                    .await?
            }
        }
        (None, None) => {
            return Err(failed(
                "this entry has nowhere to log in; set a new `oauth2.refresh_token`, or add `authorize_url` or `issuer`",
            ));
        }
    };
    if by_device {
        device(call, endpoint, url, prompt, abandoned).await
    } else {
        browser(call, endpoint, url, prompt, abandoned).await
    }
}

fn failed(message: impl Into<String>) -> Failure {
    FailureKind::Oauth.because(message)
}

fn parameters<const N: usize>(pairs: [(&str, &str); N]) -> Parameters {
    pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect()
}

async fn exchange(
    call: &mut Call<'_>,
    endpoint: &TokenEndpoint<'_>,
    url: &Url,
    form: Parameters,
) -> Result<TokenReply, Failure> {
    call.queue_for(url).await?;
    let request = endpoint.request(call, url.clone(), form)?;
    Ok(TokenReply::new(call.send(request, Format::Auto).await?, &call.scope))
}

async fn browser(
    call: &mut Call<'_>,
    endpoint: &TokenEndpoint<'_>,
    authorize_url: Url,
    prompt: impl FnOnce(Prompt),
    abandoned: &CancellationToken,
) -> Result<TokenReply, Failure> {
    let mut browser_return = BrowserReturn::open(endpoint.oauth2.redirect_url.as_deref()).await;
    let (redirect_url, callback) = (browser_return.redirect_url.clone(), browser_return.callback.clone());
    let mut query = parameters([
        ("response_type", "code"),
        ("client_id", endpoint.client_id.as_deref().unwrap_or("")),
        ("redirect_uri", &redirect_url),
        ("state", callback.state.expose()),
    ]);
    let verifier = endpoint.oauth2.pkce.then(Secret::random);
    if let Some(verifier) = &verifier {
        let challenge = URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.expose().as_bytes()));
        query.extend(parameters([("code_challenge", &challenge), ("code_challenge_method", "S256")]));
    }
    query.extend(endpoint.scope(&call.scope)?);
    if let Some(Body::Form(own)) = call.spec.request.body.as_deref() {
        // These choose the token's API, and must be asked for here. The rest of `form` may be secret.
        let own = render_parameters(own, &call.scope)?;
        query.extend(own.into_iter().filter(|(name, _)| name == "audience" || name == "resource"));
    }
    // OpenID Connect Core, section 11: without this, `offline_access` is ignored and no refresh token comes.
    let offline = query.iter().any(|(name, scope)| name == "scope" && scope.contains("offline_access"));
    if offline && endpoint.oauth2.authorize_url.is_none() {
        query.extend(parameters([("prompt", "consent")]));
    }
    let mut link = Outgoing::new(Method::GET, authorize_url);
    query.iter().for_each(|(name, value)| link.add_query(name, value));
    prompt(Prompt { url: link.url.into(), user_code: None, callback: Some(callback) });

    let returned =
        abandoned.run_until_cancelled(tokio::time::timeout(PATIENCE, browser_return.answer())).await;
    drop(browser_return);
    let returned = returned
        .and_then(Result::ok)
        .flatten()
        .ok_or_else(|| failed("the browser did not come back within 15m; log in again"))?;
    let Some(code) = returned.get("code") else {
        let words: Vec<_> =
            ["error", "error_description"].iter().filter_map(|name| returned.get(*name).cloned()).collect();
        return Err(failed(format!("the issuer refused the login ({})", words.join(": "))));
    };
    call.scope.redactor().learn(code);
    let mut form =
        parameters([("grant_type", "authorization_code"), ("code", code), ("redirect_uri", &redirect_url)]);
    if let Some(verifier) = &verifier {
        call.scope.redactor().learn(verifier.expose());
        form.extend(parameters([("code_verifier", verifier.expose())]));
    }
    exchange(call, endpoint, &endpoint.url, form).await
}

async fn device(
    call: &mut Call<'_>,
    endpoint: &TokenEndpoint<'_>,
    device_url: Url,
    prompt: impl FnOnce(Prompt),
    abandoned: &CancellationToken,
) -> Result<TokenReply, Failure> {
    let mut form = endpoint.scope(&call.scope)?;
    if endpoint.oauth2.client_auth == crate::config::ClientAuth::Basic {
        form.extend(endpoint.client_id.clone().map(|id| ("client_id".into(), id)));
    }
    let started = exchange(call, endpoint, &device_url, form).await?;
    let offer = started.reply.body.content.tree().unwrap_or_default();
    let text = |name: &str| offer[name].as_str().map(|text| text.replace(char::is_control, ""));
    let seconds = |name: &str| {
        crate::json::number(&offer[name]).map(|seconds| Duration::from_secs_f64(seconds.clamp(0.1, 86_400.0)))
    };
    let url =
        ["verification_uri_complete", "verification_uri", "verification_url"].into_iter().find_map(text);
    let (Some(device_code), Some(url)) = (offer.get("device_code").and_then(Value::as_str), url) else {
        return Err(started.failure());
    };
    call.scope.redactor().learn(device_code);
    prompt(Prompt { url, user_code: text("user_code"), callback: None });

    let deadline = Instant::now() + seconds("expires_in").unwrap_or(PATIENCE);
    let mut interval = seconds("interval").unwrap_or(Duration::from_secs(5));
    let form = parameters([
        ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
        ("device_code", device_code),
    ]);
    while abandoned.run_until_cancelled(sleep(interval)).await.is_some() && Instant::now() < deadline {
        let polled = exchange(call, endpoint, &endpoint.url, form.clone()).await;
        let pause = call.pause.take().map(|(pause, _)| pause.length).unwrap_or_default();
        interval = pause.max(match polled {
            Ok(answer) if answer.error.as_deref() == Some("authorization_pending") => interval,
            Ok(answer) if answer.error.as_deref() == Some("slow_down") => interval + Duration::from_secs(5),
            Ok(answer) if answer.access_token.is_none() && answer.failure().severity == Severity::Passing => {
                interval * 2
            }
            Err(failure) if failure.severity == Severity::Passing => interval * 2,
            ended => return ended,
        });
    }
    Err(failed("the code expired before it was entered; log in again"))
}
