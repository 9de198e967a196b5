//! Finds the daemon and calls it.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use http::Method;
use percent_encoding::utf8_percent_encode;
use reqwest::{RequestBuilder, Response};
use serde::de::DeserializeOwned;

use super::Place;
use super::exit::{Exit, Outcome};
use crate::common::secret::Secret;
use crate::common::state_files;
use crate::common::text::{self, UNRESERVED};
use crate::engine::check_key;
use crate::server::Problem;
use crate::store::StateFolder;
use crate::upstream::root_cause;

pub struct Client {
    http: reqwest::Client,
    /// As the user would name it.
    address: String,
    base: String,
    key: Option<Secret>,
}

/// The lines of a response that is still arriving.
pub struct Lines {
    response: Response,
    unread: Vec<u8>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn is_named_by_variable() -> bool {
    variable("FRESHD_URL").is_some()
}

impl Client {
    pub fn find(place: &Place) -> Outcome<Self> {
        Self::look_for(place)?.ok_or_else(|| {
            if let Some(file) = place.config.as_ref().filter(|file| !file.exists() && place.state_dir.is_none()) {
                return Exit::wrong_call(format!("there is no {}; name the config that `freshd run` was given", file.display()));
            }
            let folder = place.state_folder();
            Exit::failure(format!(
                "no daemon is running on the state folder {}; start one with `freshd run`, or point to one with `-c`, `--state-dir` or FRESHD_URL",
                folder.display()
            ))
        })
    }

    pub fn look_for(place: &Place) -> Outcome<Option<Self>> {
        let key = variable("FRESHD_KEY").map(Secret::from);
        if let Some(address) = variable("FRESHD_URL") {
            return Self::new(&address, key, true).map(Some);
        }
        let folder = place.state_folder();
        match published_in(&folder) {
            Ok(Some((address, admin_key))) => Self::new(&address, key.or(Some(admin_key)), false).map(Some),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(Exit::failure(format!(
                "cannot read the state folder {}: {error}; run this as the daemon's user, or set FRESHD_URL",
                folder.display()
            ))),
            _ => Ok(None),
        }
    }

    /// A daemon's own address is an IP address, which its certificate seldom names.
    pub fn new(address: &str, key: Option<Secret>, checks_certificate: bool) -> Outcome<Self> {
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .connect_timeout(Duration::from_secs(10))
            .redirect(reqwest::redirect::Policy::none());
        if !(checks_certificate && address.starts_with("https:")) {
            builder = builder.tls_certs_only([]).tls_danger_accept_invalid_certs(true);
        }
        let mut base = if address.contains("://") {
            address.trim_end_matches('/').into()
        } else {
            format!("http://{address}")
        };
        if let Some(path) = address.strip_prefix("unix:") {
            (builder, base) = (builder.unix_socket(path), "http://localhost".into());
        }
        if crate::config::parse_url(&base).is_err() {
            return Err(Exit::wrong_call(
                "FRESHD_URL is not an address; write it like http://localhost:7370 or unix:PATH",
            ));
        }
        let http = builder.build().map_err(|error| Exit::failure(root_cause(&error)))?;
        Ok(Self { http, address: address.into(), base, key })
    }

    pub fn request(&self, method: Method, route: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}/v1/{route}", self.base));
        self.key.iter().fold(request, |request, key| request.bearer_auth(key.expose()))
    }

    pub fn request_for(&self, method: Method, route: &str, key: &str) -> Outcome<RequestBuilder> {
        check_key(key).map_err(Exit::wrong_call)?;
        Ok(self.request(method, &format!("{route}/{}", utf8_percent_encode(key, UNRESERVED))))
    }

    /// A response that is no problem document.
    pub async fn send(&self, request: RequestBuilder) -> Outcome<Response> {
        let response = request.send().await.map_err(|error| match error.is_builder() {
            true => Exit::wrong_call(format!(
                "the request cannot be made: {}; check FRESHD_KEY",
                root_cause(&error)
            )),
            false => self.lost(&error),
        })?;
        if response.status().is_success() {
            Ok(response)
        } else {
            Err(self.parse::<Problem>(response).await?.into())
        }
    }

    pub async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Outcome<T> {
        self.parse(self.send(request).await?).await
    }

    pub async fn body(&self, response: Response) -> Outcome<bytes::Bytes> {
        response.bytes().await.map_err(|error| self.lost(&error))
    }

    pub async fn lines(&self, request: RequestBuilder) -> Outcome<Lines> {
        Ok(Lines { response: self.send(request).await?, unread: Vec::new() })
    }

    async fn parse<T: DeserializeOwned>(&self, response: Response) -> Outcome<T> {
        let status = response.status();
        let stranger = |_| {
            Exit::failure(format!(
                "{} answered {status}, and not as freshd does; check the address",
                self.address
            ))
        };
        serde_json::from_slice(&self.body(response).await?).map_err(stranger)
    }

    fn lost(&self, error: &reqwest::Error) -> Exit {
        Exit::failure(format!(
            "the daemon at {} does not answer: {}; start it with `freshd run`",
            self.address,
            root_cause(error)
        ))
    }
}

/// The address and the admin's key of the daemon that holds `folder`.
fn published_in(folder: &Path) -> std::io::Result<Option<(String, Secret)>> {
    let read = |name| text::read_file(&folder.join(name), 4096).map(|text| text.trim().to_owned());
    let published = (read(state_files::ADDRESS)?, read(state_files::ADMIN_KEY)?.into());
    Ok(StateFolder::is_held(folder)?.then_some(published))
}

impl Lines {
    /// With its line feed. These streams end only when the daemon does.
    pub async fn next(&mut self) -> Outcome<Vec<u8>> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(self.unread.drain(..=searched + end).collect());
            }
            searched = self.unread.len();
            let chunk = self.response.chunk().await.ok().flatten();
            self.unread.extend(chunk.ok_or_else(|| Exit::failure("the daemon has stopped"))?);
        }
    }
}
