//! OAuth 2 token requests (RFC 6749 and 7523).

use http::HeaderValue;
use http::header::{ACCEPT, CONTENT_TYPE};
use indexmap::IndexMap;
use serde_json::Value;
use url::Url;

use super::discovery::discover;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::{Fingerprint, Secret};
use crate::config::{Body, ClientAuth, Grant, OAuth2, Scope, Template, TokenBody};
use crate::upstream::auth::jwt;
use crate::upstream::call::Call;
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::request::{Address, Parameters, render_parameters};
use crate::upstream::http::transport::origin;

/// Where an entry gets its tokens, and as whom.
pub struct TokenEndpoint<'a> {
    pub oauth2: &'a OAuth2,
    pub url: Url,
    pub client_id: Option<String>,
    /// What a saved refresh token is bound to.
    pub binding: Fingerprint,
}

pub fn optional(template: Option<&Template>, scope: &Scope) -> Result<Option<String>, Failure> {
    template.map(|template| template.render(scope)).transpose()
}

fn secret(template: Option<&Template>, scope: &Scope) -> Result<String, Failure> {
    template.map_or(Ok(String::new()), |template| template.render_secret(scope))
}

impl<'a> TokenEndpoint<'a> {
    pub async fn find(call: &mut Call<'_>, oauth2: &'a OAuth2) -> Result<Self, Failure> {
        let (url, configured) = match &oauth2.issuer {
            Some(issuer) if call.spec.request.url.is_none() => {
                let issuer = issuer.render(&call.scope)?;
                (discover(call, &issuer, "token_endpoint", |found| found.token_endpoint).await?, issuer)
            }
            _ => call.url().map(|url| (url.clone(), url))?,
        };
        let client_id = optional(oauth2.client_id.as_ref(), &call.scope)?;
        let place = [origin(&configured), configured.path().trim_end_matches('/').into()];
        let username =
            optional(oauth2.username.as_ref().filter(|_| oauth2.grant == Grant::Password), &call.scope)?;
        Ok(Self {
            oauth2,
            url,
            binding: Fingerprint::of(place.iter().chain(&client_id).chain(&username)),
            client_id,
        })
    }

    pub fn scope(&self, scope: &Scope) -> Result<Parameters, Failure> {
        let scopes =
            self.oauth2.scope.iter().map(|name| name.render(scope)).collect::<Result<Vec<_>, _>>()?;
        Ok((!scopes.is_empty()).then(|| ("scope".into(), scopes.join(" "))).into_iter().collect())
    }

    /// The parameters that trade `refresh_token`, or without one, the entry's own credentials.
    pub fn grant(&self, call: &Call<'_>, refresh_token: Option<&Secret>) -> Result<Parameters, Failure> {
        let (oauth2, scope) = (self.oauth2, &call.scope);
        let (grant_type, own) = match (refresh_token, oauth2.grant) {
            (Some(token), _) => {
                scope.redactor().learn(token.expose());
                ("refresh_token", vec![("refresh_token", token.expose().into())])
            }
            (None, Grant::Password) => {
                let username = optional(oauth2.username.as_ref(), scope)?.unwrap_or_default();
                (
                    "password",
                    vec![("username", username), ("password", secret(oauth2.password.as_ref(), scope)?)],
                )
            }
            (None, Grant::JwtBearer) => {
                ("urn:ietf:params:oauth:grant-type:jwt-bearer", vec![("assertion", self.assertion(call)?)])
            }
            (None, _) => ("client_credentials", Vec::new()),
        };
        let own = [("grant_type", grant_type.into())]
            .into_iter()
            .chain(own)
            .map(|(name, value)| (name.into(), value));
        // A login's scopes were granted then, and asking for one that was not would fail every refresh.
        let logged_in = matches!(oauth2.grant, Grant::AuthorizationCode | Grant::DeviceCode);
        Ok(own.chain(if logged_in { Vec::new() } else { self.scope(scope)? }).collect())
    }

    fn assertion(&self, call: &Call<'_>) -> Result<String, Failure> {
        let spec = call
            .spec
            .request
            .jwt
            .as_deref()
            .ok_or_else(|| FailureKind::Template.because("`jwt` is missing"))?;
        let own_subject = self.oauth2.client_auth == ClientAuth::PrivateKeyJwt;
        let client = self.client_id.as_deref();
        let implied =
            [("aud", Some(self.url.as_str())), ("iss", client), ("sub", client.filter(|_| own_subject))];
        let implied = implied.into_iter().filter_map(|(name, value)| Some((name, value?)));
        jwt::sign(spec, jwt::ClaimTimes::of(&call.spec.request), &call.scope, implied)
    }

    /// A request to `url` with `form`, the entry's own parameters, and the client's authentication.
    /// A refresh goes to `oauth2.refresh_url` instead, where there is one.
    pub fn request(&self, call: &mut Call<'_>, url: Url, mut form: Parameters) -> Result<Outgoing, Failure> {
        call.scope.begin_request(call.upstream.clock.wall());
        if call.spec.request.jwt.is_some() {
            call.scope.jwt = Some(self.assertion(call)?);
        }
        let (spec, scope) = (&call.spec.request, &call.scope);
        let is_refresh = form.iter().any(|(name, value)| name == "grant_type" && value == "refresh_token");
        let url = self
            .oauth2
            .refresh_url
            .as_ref()
            .filter(|_| is_refresh)
            .map_or(Ok(url), |url| url.render(scope))?;
        let mut request = Outgoing { address: Address::Given, ..Outgoing::render(spec, url, scope)? };
        request.headers.entry(ACCEPT).or_insert(HeaderValue::from_static("application/json"));
        let client_id = self.client_id.clone();
        let mut add =
            |name: &str, value: Option<String>| form.extend(value.map(|value| (name.into(), value)));
        match self.oauth2.client_auth {
            ClientAuth::Basic => {
                let pair =
                    [client_id.unwrap_or_default(), secret(self.oauth2.client_secret.as_ref(), scope)?];
                // RFC 6749 section 2.3.1.
                let [user, password] =
                    pair.map(|part| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
                request.set_basic(&user, &password, scope)?;
            }
            ClientAuth::Body => {
                add("client_id", client_id);
                add("client_secret", Some(secret(self.oauth2.client_secret.as_ref(), scope)?));
            }
            ClientAuth::PrivateKeyJwt => {
                add("client_id", client_id);
                add(
                    "client_assertion_type",
                    Some("urn:ietf:params:oauth:client-assertion-type:jwt-bearer".into()),
                );
                add("client_assertion", scope.jwt.clone());
            }
            ClientAuth::None => add("client_id", client_id),
        }
        if let Some(Body::Form(own)) = spec.body.as_deref() {
            let own = render_parameters(own, scope)?;
            form.retain(|(name, _)| !own.iter().any(|(replaced, _)| replaced == name));
            form.extend(own);
        }
        match self.oauth2.body {
            TokenBody::Form => request.set_form(&form),
            TokenBody::Json => {
                // The entry's `form` has labelled the body as a form.
                if !spec.headers.iter().any(|(name, _)| name == CONTENT_TYPE) {
                    request.headers.remove(CONTENT_TYPE);
                }
                request.set_body("application/json", json_object(form).to_string());
            }
        }
        Ok(request)
    }
}

/// A name that repeats gets an array.
fn json_object(parameters: Parameters) -> Value {
    let mut grouped = IndexMap::<_, Vec<_>>::new();
    parameters.into_iter().for_each(|(name, value)| grouped.entry(name).or_default().push(value));
    let one_or_all =
        |values: Vec<String>| <[String; 1]>::try_from(values).map_or_else(Value::from, |[one]| one.into());
    grouped.into_iter().map(|(name, values)| (name, one_or_all(values))).collect()
}
