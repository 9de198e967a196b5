//! The `oauth2` and `jwt` tables.

use std::time::Duration;

use super::{Authorization, Reader};
use crate::config::fault::Fault;
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Template, UrlTemplate};
use crate::config::{keys, scalar};

#[derive(PartialEq)]
pub struct OAuth2 {
    pub grant: Grant,
    pub client_auth: ClientAuth,
    pub client_id: Option<Template>,
    pub client_secret: Option<Template>,
    pub scope: Vec<Template>,
    pub refresh_token: Option<Template>,
    pub username: Option<Template>,
    pub password: Option<Template>,
    pub issuer: Option<UrlTemplate>,
    pub authorize_url: Option<UrlTemplate>,
    pub device_url: Option<UrlTemplate>,
    /// As written: providers compare it letter by letter.
    pub redirect_url: Option<String>,
    pub refresh_url: Option<UrlTemplate>,
    pub body: TokenBody,
    pub pkce: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenBody {
    Form,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    ClientCredentials,
    RefreshToken,
    Password,
    JwtBearer,
    AuthorizationCode,
    DeviceCode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    Basic,
    Body,
    PrivateKeyJwt,
    None,
}

#[derive(PartialEq)]
pub struct JwtSpec {
    pub key: Template,
    pub algorithm: Algorithm,
    pub key_id: Option<Template>,
    pub claims: Option<JsonTemplate>,
    pub lifetime: Duration,
}

/// As a JWT's header names them.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub enum Algorithm {
    RS256,
    PS256,
    ES256,
    EdDSA,
    HS256,
}

impl Grant {
    const NAMES: [(&str, Self); 6] = [
        ("client_credentials", Self::ClientCredentials),
        ("refresh_token", Self::RefreshToken),
        ("password", Self::Password),
        ("jwt_bearer", Self::JwtBearer),
        ("authorization_code", Self::AuthorizationCode),
        ("device_code", Self::DeviceCode),
    ];

    /// Whether a refresh token is the only way to a new access token without a person.
    pub fn lives_on_refresh_token(self) -> bool {
        matches!(self, Self::RefreshToken | Self::AuthorizationCode | Self::DeviceCode)
    }
}

impl OAuth2 {
    pub fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        let section = entry.table("oauth2")?.allowing(&[keys::OAUTH2]);
        let template = |key| section.get(key, |node| reader.template(node));
        let secret = |key| section.get(key, |node| reader.key(node));
        let url = |key| section.get(key, |node| reader.url_setting(node));
        let usual_grant =
            if section.has("refresh_token") { Grant::RefreshToken } else { Grant::ClientCredentials };
        let usual_auth = if section.has("client_secret") { ClientAuth::Basic } else { ClientAuth::None };
        let auths = [
            ("basic", ClientAuth::Basic),
            ("body", ClientAuth::Body),
            ("private_key_jwt", ClientAuth::PrivateKeyJwt),
            ("none", ClientAuth::None),
        ];
        let bodies = [("form", TokenBody::Form), ("json", TokenBody::Json)];
        let grant = section.get("grant", |node| scalar::choice(node, &Grant::NAMES));
        let oauth2 = Self {
            grant: grant.unwrap_or(usual_grant),
            client_auth: section
                .get("client_auth", |node| scalar::choice(node, &auths))
                .unwrap_or(usual_auth),
            client_id: template("client_id"),
            client_secret: secret("client_secret"),
            scope: section
                .get("scope", |node| scalar::each(node, |item| reader.template(item)))
                .unwrap_or_default(),
            refresh_token: secret("refresh_token"),
            username: template("username"),
            password: secret("password"),
            issuer: url("issuer"),
            authorize_url: url("authorize_url"),
            device_url: url("device_url"),
            redirect_url: section.get("redirect_url", |node| redirect_url(reader.resolved(node)?)),
            refresh_url: url("refresh_url"),
            body: section.get("body", |node| scalar::choice(node, &bodies)).unwrap_or(TokenBody::Form),
            pkce: section.get("pkce", scalar::flag).unwrap_or(true),
        };
        if grant.is_some() || !section.has("grant") {
            oauth2.check(entry, &section);
        }
        Some(oauth2)
    }

    fn check(&self, entry: &Section<'_>, section: &Section<'_>) {
        for key in
            ["json", "body", "pages"].into_iter().chain(Authorization::KEYS).filter(|key| entry.has(key))
        {
            let remedy = "remove it: `oauth2` makes the request, and `form` adds parameters";
            entry.refuse(key, format!("`{key}` cannot go with `oauth2`"), remedy);
        }
        if self.grant != Grant::JwtBearer && (self.grant != Grant::Password || section.has("client_secret")) {
            section.require("client_id", "\"your-client-id\"");
        }
        if matches!(self.client_auth, ClientAuth::Basic | ClientAuth::Body) {
            section.require("client_secret", "\"{{ env.CLIENT_SECRET }}\"");
        }
        if self.grant == Grant::JwtBearer || self.client_auth == ClientAuth::PrivateKeyJwt {
            entry.require("jwt", "{ key = '{{ file(\"key.pem\") }}' }");
        }
        let discovers = section.has("issuer");
        match self.grant {
            Grant::RefreshToken => section.require("refresh_token", "\"{{ env.REFRESH_TOKEN }}\""),
            Grant::Password => {
                section.require("username", "\"name\"");
                section.require("password", "\"{{ env.PASSWORD }}\"");
            }
            Grant::AuthorizationCode if !discovers => {
                section.require("authorize_url", "\"https://...\", or `issuer`")
            }
            Grant::DeviceCode if !discovers => section.require("device_url", "\"https://...\", or `issuer`"),
            _ => {}
        }
        let keys_of_one_grant = [
            ("username", self.grant == Grant::Password),
            ("password", self.grant == Grant::Password),
            ("authorize_url", self.grant.lives_on_refresh_token()),
            ("redirect_url", self.grant.lives_on_refresh_token()),
            ("device_url", self.grant.lives_on_refresh_token()),
            ("pkce", self.grant.lives_on_refresh_token()),
            ("refresh_url", self.grant.lives_on_refresh_token() || self.grant == Grant::Password),
            ("refresh_token", self.grant.lives_on_refresh_token() || self.grant == Grant::Password),
        ];
        for (key, _) in keys_of_one_grant.into_iter().filter(|(key, fits)| section.has(key) && !fits) {
            section.refuse(
                key,
                format!("this grant has no use for `{key}`"),
                "set `grant`, or remove the key",
            );
        }
        if entry.has("args") && matches!(self.grant, Grant::AuthorizationCode | Grant::DeviceCode) {
            entry.refuse("args", "a family cannot log in", "declare one entry for each account");
        }
    }
}

fn redirect_url(text: String) -> Result<String, Fault> {
    // `localhost:8976/callback` parses too, with `localhost` as its scheme.
    if url::Url::parse(&text).is_ok_and(|url| !url.cannot_be_a_base()) {
        return Ok(text);
    }
    Err(Fault::new("it is not a whole address", "write it like \"http://127.0.0.1:8976/callback\""))
}

impl JwtSpec {
    pub fn read(entry: &Section<'_>, reader: &Reader<'_>) -> Option<Self> {
        use Algorithm::{ES256, EdDSA, HS256, PS256, RS256};
        let section = entry.table("jwt")?.allowing(&[keys::JWT]);
        section.require("key", "'{{ file(\"key.pem\") }}'");
        let algorithms =
            [("RS256", RS256), ("PS256", PS256), ("ES256", ES256), ("EdDSA", EdDSA), ("HS256", HS256)];
        let algorithm = section.get("algorithm", |node| scalar::choice(node, &algorithms)).unwrap_or(RS256);
        let key_id = section.get("key_id", |node| reader.template(node));
        let claims = section.table("claims").and_then(|_| section.get("claims", |node| reader.json(node)));
        let lifetime = section.get("lifetime", scalar::positive_duration).unwrap_or(Duration::from_secs(300));
        Some(Self { key: section.get("key", |node| reader.key(node))?, algorithm, key_id, claims, lifetime })
    }
}
