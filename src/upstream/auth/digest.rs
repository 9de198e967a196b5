//! Digest authentication (RFC 7616). A nonce is kept from one poll to the next, which saves a request each time.

use std::collections::HashMap;

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use url::Url;

use super::challenge::Challenge;
use crate::common::failure::{Failure, FailureKind};
use crate::common::hashing::{Hash, hex};
use crate::common::secret::Fingerprint;
use crate::config::{Authorization, RequestSpec, Scope};
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::transport::origin;

const MAX_SESSIONS: usize = 16_384;
/// A server may call even a new nonce stale, when another client has just been given one.
const MAX_CHALLENGES: u8 = 3;

/// Each entry has its own, since servers refuse the counts of one nonce out of order.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<Fingerprint, Session>>);

impl Sessions {
    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

#[derive(Clone)]
struct Session {
    challenge: Challenge,
    hash: Hash,
    /// A `-sess` algorithm, whose key depends on the first client nonce.
    has_session_key: bool,
    nonce: Vec<u8>,
    client_nonce: String,
    count: u32,
}

/// One request's way through the server's challenges.
pub struct Handshake<'a> {
    sessions: &'a Sessions,
    key: Fingerprint,
    user: String,
    password: String,
    challenges: u8,
}

pub fn can_answer(challenge: &Challenge) -> bool {
    Session::new(challenge).is_some()
}

impl<'a> Handshake<'a> {
    /// `None` unless `spec` has `digest`.
    pub fn new(
        spec: &RequestSpec,
        scope: &Scope,
        sessions: &'a Sessions,
        name: &str,
        url: &Url,
    ) -> Result<Option<Self>, Failure> {
        let Some(Authorization::Digest { user, password }) = spec.authorization.as_deref() else {
            return Ok(None);
        };
        let (user, password) = (user.render(scope)?, password.render_secret(scope)?);
        if user.contains(char::is_control) {
            return Err(
                FailureKind::Template.because("`digest.user` has a line break or control character in it")
            );
        }
        let member = [name].into_iter().chain(scope.args.values().map(String::as_str));
        let key = Fingerprint::of(member.chain([origin(url).as_str()]));
        Ok(Some(Self { sessions, key, user, password, challenges: 0 }))
    }

    /// The `Authorization` header for `request`, once the server has given a nonce.
    pub fn authorization(&self, request: &Outgoing) -> Option<HeaderValue> {
        let session = self.sessions.0.lock().get_mut(&self.key).map(Session::advance)?;
        let body = request.body.as_deref().unwrap_or_default();
        let answer = session.answer(&self.user, &self.password, &request.method, request.target(), body);
        HeaderValue::from_bytes(&answer).ok()
    }

    /// Takes the reply to a request, and says whether to send that again.
    pub fn continues(&mut self, method: &Method, status: StatusCode, headers: &HeaderMap) -> bool {
        let mut sessions = self.sessions.0.lock();
        if !matches!(status.as_u16(), 400 | 401 | 403) {
            if let Some(session) = sessions.get_mut(&self.key) {
                session.take_next_nonce(headers);
            }
            return false;
        }
        let had_nonce = sessions.remove(&self.key).is_some();
        let offer = Challenge::all_in(headers).iter().find_map(Session::new);
        let Some(session) = offer.filter(|_| status == StatusCode::UNAUTHORIZED) else {
            // Some servers refuse an old nonce without offering a new one.
            return had_nonce && self.challenges == 0 && method.is_safe();
        };
        // A second challenge means a wrong password, and each further try brings a lockout nearer.
        let allowed = if session.challenge.is_true("stale") { MAX_CHALLENGES } else { 1 };
        if self.challenges >= allowed {
            return false;
        }
        self.challenges += 1;
        if sessions.len() >= MAX_SESSIONS {
            sessions.clear();
        }
        sessions.insert(self.key, session);
        true
    }
}

impl Session {
    fn new(challenge: &Challenge) -> Option<Self> {
        let algorithm =
            String::from_utf8_lossy(challenge.get("algorithm").unwrap_or(b"MD5")).to_ascii_uppercase();
        let hash = match algorithm.trim_end_matches("-SESS") {
            "MD5" => Hash::Md5,
            "SHA-256" => Hash::Sha256,
            "SHA-512-256" => Hash::Sha512_256,
            _ => return None,
        };
        let nonce = challenge.get("nonce").filter(|_| challenge.scheme == "digest")?.to_vec();
        let has_session_key = algorithm.ends_with("-SESS");
        Some(Self {
            challenge: challenge.clone(),
            hash,
            has_session_key,
            nonce,
            client_nonce: String::new(),
            count: 0,
        })
    }

    /// Counts one more request, and gives the session as it stands for that one.
    fn advance(&mut self) -> Self {
        if self.count == 0 || !self.has_session_key {
            self.client_nonce = hex(&rand::random::<[u8; 16]>());
        }
        self.count = self.count.wrapping_add(1);
        self.clone()
    }

    fn take_next_nonce(&mut self, headers: &HeaderMap) {
        let info = headers.get("authentication-info").map(|line| Challenge::parse(line.as_bytes()));
        let next = info.iter().flatten().find_map(|info| info.get("nextnonce"));
        if let Some(next) = next.filter(|next| *next != self.nonce) {
            (self.nonce, self.count) = (next.into(), 0);
        }
    }

    /// `None` for a server that speaks only RFC 2069.
    fn quality(&self) -> Option<&'static [u8]> {
        let offered = self.challenge.get("qop")?.split(|&byte| byte == b',');
        let is_offered =
            |name: &&[u8]| offered.clone().any(|offer| offer.trim_ascii().eq_ignore_ascii_case(name));
        [b"auth".as_slice(), b"auth-int"].into_iter().find(is_offered)
    }

    fn digest(&self, parts: &[&[u8]]) -> Vec<u8> {
        hex(&self.hash.of(&parts.join(&b':'))).into()
    }

    fn answer(&self, user: &str, password: &str, method: &Method, uri: &str, body: &[u8]) -> Vec<u8> {
        let (realm, nonce) = (self.challenge.get("realm").unwrap_or_default(), self.nonce.as_slice());
        let (user, client_nonce) = (user.as_bytes(), self.client_nonce.as_bytes());
        let (method, quality, count) = (method.as_str(), self.quality(), format!("{:08x}", self.count));

        let mut key = self.digest(&[user, realm, password.as_bytes()]);
        if self.has_session_key {
            key = self.digest(&[&key, nonce, client_nonce]);
        }
        let target = match quality {
            Some(b"auth-int") => {
                let body = self.digest(&[body]);
                self.digest(&[method.as_bytes(), uri.as_bytes(), &body])
            }
            _ => self.digest(&[method.as_bytes(), uri.as_bytes()]),
        };
        let response = match quality {
            Some(quality) => self.digest(&[&key, nonce, count.as_bytes(), client_nonce, quality, &target]),
            None => self.digest(&[&key, nonce, &target]),
        };

        // In curl's order, which small servers were tested with.
        let hides_user = self.challenge.is_true("userhash");
        let user = if hides_user { self.digest(&[user, realm]) } else { user.to_vec() };
        let mut fields = vec![
            quoted("username", &user),
            quoted("realm", realm),
            quoted("nonce", nonce),
            quoted("uri", uri.as_bytes()),
        ];
        if quality.is_some() || self.has_session_key {
            fields.push(quoted("cnonce", client_nonce));
        }
        if let Some(quality) = quality {
            fields.extend([bare("nc", count.as_bytes()), bare("qop", quality)]);
        }
        fields.push(quoted("response", &response));
        fields.extend(self.challenge.get("opaque").map(|opaque| quoted("opaque", opaque)));
        fields.extend(self.challenge.get("algorithm").map(|algorithm| bare("algorithm", algorithm)));
        fields.extend(hides_user.then(|| bare("userhash", b"true")));
        [b"Digest ".to_vec(), fields.join(b", ".as_slice())].concat()
    }
}

fn bare(name: &str, value: &[u8]) -> Vec<u8> {
    [name.as_bytes(), b"=", value].concat()
}

fn quoted(name: &str, value: &[u8]) -> Vec<u8> {
    let escaped = value
        .iter()
        .flat_map(|&byte| matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]));
    bare(name, &[b'"'].into_iter().chain(escaped).chain([b'"']).collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_rfc_7616_give_its_responses() {
        for (algorithm, response) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let line = format!(
                r#"Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={algorithm}, nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v""#
            );
            let mut session =
                Challenge::parse(line.as_bytes()).iter().find_map(Session::new).unwrap().advance();
            session.client_nonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ".into();
            let answer = String::from_utf8(session.answer(
                "Mufasa",
                "Circle of Life",
                &Method::GET,
                "/dir/index.html",
                b"",
            ))
            .unwrap();
            assert!(answer.contains(&format!(r#"response="{response}""#)), "{answer}");
        }
    }
}
