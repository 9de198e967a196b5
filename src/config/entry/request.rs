//! The keys that say what to send.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, Method};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::header_case::{HeaderCase, typed_names};
use super::shared::Shared;
use super::tokens::{JwtSpec, OAuth2};
use super::{Authorization, Pages, Reader};
use crate::common::credential_name::names_a_credential;
use crate::config::fault::{Fault, Parsed};
use crate::config::node::{Data, Node};
use crate::config::section::Section;
use crate::config::template::{JsonTemplate, Template, UrlTemplate};
use crate::config::{keys, scalar};

#[derive(PartialEq)]
pub struct RequestSpec {
    /// `None` when `oauth2.issuer` discovers it.
    pub url: Option<UrlTemplate>,
    options: Arc<RequestOptions>,
}

/// All of a request but its URL. Entries share equal ones.
#[derive(PartialEq)]
pub struct RequestOptions {
    pub method: Method,
    pub query: Box<[(String, Template)]>,
    pub headers: Box<[(HeaderName, Template)]>,
    pub body: Option<Box<Body>>,
    pub authorization: Option<Box<Authorization>>,
    pub oauth2: Option<Box<OAuth2>>,
    pub jwt: Option<Box<JwtSpec>>,
    pub pages: Option<Arc<Pages>>,
    /// `None` for the system's roots and proxies.
    pub connection: Option<Arc<Connection>>,
    pub timeout: Duration,
    pub max_body: u64,
    pub header_case: HeaderCase,
    /// It has a signature or a nonce, so each request is made anew as it leaves.
    pub is_signed: bool,
}

#[derive(PartialEq)]
pub enum Body {
    Json(JsonTemplate),
    Form(Vec<(String, Template)>),
    Text(Template),
}

/// Entries with equal settings share their connections.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Connection {
    /// PEM.
    pub roots: Option<Arc<str>>,
    /// The certificate chain and its key, as PEM.
    pub identity: Option<Arc<str>>,
    pub insecure: bool,
    pub proxy: Proxy,
    /// Set for each request, from the entry or the hook that makes it.
    pub header_case: HeaderCase,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Proxy {
    #[default]
    FromEnvironment,
    None,
    Url(String),
}

#[derive(Default)]
pub struct RequestDefaults {
    headers: Vec<(HeaderName, Template)>,
    /// As they were typed.
    header_names: Vec<String>,
    connection: Option<Arc<Connection>>,
    timeout: Option<Duration>,
    max_body: Option<u64>,
    seen: Shared<RequestOptions>,
}

impl RequestDefaults {
    pub fn read(section: &Section<'_>, reader: &Reader<'_>) -> Self {
        // These go to every host, so they must have nothing to give away.
        let public = |name: &HeaderName, node: &Node| {
            let (value, _) = Template::parse(&scalar::spelling(node)?)?;
            if value.literal().is_none() || names_a_credential(name.as_str()) {
                let cause =
                    "a default header goes to every host, so it cannot hold a placeholder or a credential";
                return Err(Fault::new(cause, "move it to the entries that need it"));
            }
            Ok(value)
        };
        Self {
            headers: section
                .table("headers")
                .map(|table| Reader::headers(&table, public))
                .unwrap_or_default(),
            header_names: typed_names(section).into_iter().map(String::from).collect(),
            connection: Connection::read(section, &[keys::TLS_CA], reader, None),
            timeout: section.get("timeout", scalar::positive_duration),
            max_body: section.get("max_body", scalar::size),
            seen: Shared::default(),
        }
    }

    /// The headers, and the other defaults without them.
    pub fn split(&self) -> (Vec<(HeaderName, Template)>, Self) {
        let Self { headers, connection, timeout, max_body, .. } = self;
        let others = Self {
            connection: connection.clone(),
            timeout: *timeout,
            max_body: *max_body,
            ..Self::default()
        };
        (headers.clone(), others)
    }
}

impl std::ops::Deref for RequestSpec {
    type Target = RequestOptions;

    fn deref(&self) -> &RequestOptions {
        &self.options
    }
}

impl RequestSpec {
    pub fn read(section: &Section<'_>, reader: &Reader<'_>, defaults: &RequestDefaults) -> Self {
        section.at_most_one_of(&["json", "form", "body"]);
        let oauth2 = OAuth2::read(section, reader).map(Box::new);
        let has_issuer = section.field("oauth2").is_some_and(|it| it.node.to_json().get("issuer").is_some());
        if !has_issuer && !section.has("value") {
            section.require("url", "\"https://api.example.com/path\"");
        }
        let body = (section.get("json", |node| reader.json(node)).map(Body::Json))
            .or(section.table("form").map(|form| Body::Form(reader.parameters(&form))))
            .or(section.get("body", |node| reader.template(node)).map(Body::Text));
        let query = section.table("query").map(|query| reader.seeing_request(|| reader.parameters(&query)));
        let usual_method = if body.is_some() || oauth2.is_some() { Method::POST } else { Method::GET };
        let url = section.get("url", |node| reader.url(node));
        let options = RequestOptions {
            method: section.get("method", method).unwrap_or(usual_method),
            query: query.unwrap_or_default().into(),
            headers: reader.seeing_request(|| headers(section, reader, defaults)).into(),
            body: body.map(Box::new),
            authorization: Authorization::read(section, reader).map(Box::new),
            oauth2,
            jwt: JwtSpec::read(section, reader).map(Box::new),
            pages: Pages::read(section, reader).map(Arc::new),
            connection: Connection::read(
                section,
                &[keys::TLS_CA, keys::TLS],
                reader,
                defaults.connection.as_ref(),
            ),
            timeout: (section.get("timeout", scalar::positive_duration).or(defaults.timeout))
                .unwrap_or(Duration::from_secs(30)),
            max_body: section.get("max_body", scalar::size).or(defaults.max_body).unwrap_or(16 << 20),
            header_case: header_case(section, defaults),
            is_signed: section.has("aws") || reader.has_met_a_signature(),
        };
        Self { url, options: defaults.seen.share(options) }
    }
}

fn method(node: &Node) -> Parsed<Method> {
    let method = scalar::text(node)?.to_uppercase().parse().ok().filter(|method| method != Method::CONNECT);
    method.ok_or_else(|| Fault::new("it is not an HTTP method", "write it like \"GET\" or \"POST\""))
}

fn headers(
    section: &Section<'_>,
    reader: &Reader<'_>,
    defaults: &RequestDefaults,
) -> Vec<(HeaderName, Template)> {
    let rival = Authorization::KEYS.into_iter().find(|key| section.has(key));
    let read = |name: &HeaderName, node: &Node| match (name.as_str(), rival) {
        ("host", _) => reader.setting(node),
        ("authorization", Some(key)) => {
            Err(Fault::new(format!("`{key}` sets this header too"), "keep one of them"))
        }
        _ => reader.credential(node),
    };
    let own = section.table("headers").map(|table| Reader::headers(&table, read)).unwrap_or_default();
    let inherited = defaults.headers.iter().filter(|(name, _)| !own.iter().any(|(own, _)| own == name));
    inherited.chain(&own).cloned().collect()
}

fn header_case(section: &Section<'_>, defaults: &RequestDefaults) -> HeaderCase {
    let own = typed_names(section);
    let is_inherited = |name: &&str| !own.iter().any(|own| own.eq_ignore_ascii_case(name));
    let inherited = defaults.header_names.iter().map(String::as_str).filter(is_inherited);
    HeaderCase::choose(&inherited.chain(own.iter().copied()).collect::<Vec<_>>(), section)
}

impl Connection {
    fn read(
        section: &Section<'_>,
        tls_keys: &[&[keys::Key]],
        reader: &Reader<'_>,
        default: Option<&Arc<Self>>,
    ) -> Option<Arc<Self>> {
        if !section.has("tls") && !section.has("proxy") {
            return default.cloned();
        }
        let mut connection = default.map(|default| Self::clone(default)).unwrap_or_default();
        connection.proxy = section.get("proxy", |node| proxy(node, reader)).unwrap_or(connection.proxy);
        if let Some(tls) = section.table("tls").map(|tls| tls.allowing(tls_keys)) {
            tls.only_with("cert", &["key"]);
            let roots = tls.get("ca", |node| certificates(node, reader));
            connection.roots = roots.map(Arc::from).or(connection.roots);
            let chain = tls.get("cert", |node| certificates(node, reader));
            let key_field = if tls.has("key") || chain.is_none() { "key" } else { "cert" };
            let key = tls.get(key_field, |node| private_key(node, reader));
            connection.identity = chain.zip(key).map(|(chain, key)| {
                if chain == key { chain.into() } else { format!("{chain}\n{key}").into() }
            });
            connection.insecure = tls.get("insecure", scalar::flag).unwrap_or(false);
        }
        Some(connection.into())
    }
}

fn proxy(node: &Node, reader: &Reader<'_>) -> Parsed<Proxy> {
    if let Data::Flag(used) = node.data {
        return Ok(if used { Proxy::FromEnvironment } else { Proxy::None });
    }
    let text = reader.resolved(node)?;
    let url = if text.contains("://") { text } else { format!("http://{text}") };
    match url::Url::parse(&url) {
        Ok(parsed) if parsed.scheme().starts_with("http") || parsed.scheme().starts_with("socks") => {
            Ok(Proxy::Url(url))
        }
        _ => Err(Fault::new("it is not a proxy's URL", "write it like \"http://proxy.example.com:3128\"")),
    }
}

fn pem_file(node: &Node, reader: &Reader<'_>, what: &str, holds_it: fn(&[u8]) -> bool) -> Parsed<String> {
    let (path, remedy) = (reader.path(node)?, format!("give the path of a PEM file with {what}"));
    if scalar::text(node)?.contains("-----BEGIN") {
        return Err(Fault::new("it is PEM text, not a path", remedy));
    }
    reader.note_loaded_file(&path);
    match crate::common::text::read_file(&path, 4 << 20) {
        Ok(pem) if holds_it(pem.as_bytes()) => Ok(pem),
        Ok(_) => Err(Fault::new(format!("{} does not hold {what}", path.display()), remedy)),
        Err(error) => Err(Fault::new(format!("cannot read {}: {error}", path.display()), remedy)),
    }
}

pub fn certificates(node: &Node, reader: &Reader<'_>) -> Parsed<String> {
    pem_file(node, reader, "a certificate", |pem| CertificateDer::from_pem_slice(pem).is_ok())
}

pub fn private_key(node: &Node, reader: &Reader<'_>) -> Parsed<String> {
    reader.note_key_file(node);
    pem_file(node, reader, "an unencrypted private key", |pem| PrivateKeyDer::from_pem_slice(pem).is_ok())
}
