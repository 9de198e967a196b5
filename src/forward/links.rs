//! Makes the addresses under a forward's `url` lead through freshd.

use std::borrow::Cow;
use std::sync::Arc;

use bstr::ByteSlice;
use bytes::Bytes;
use percent_encoding::{CONTROLS, percent_encode};
use url::{Position, Url};

use super::path::{self, ROUTE};
use super::request::without_own_parameters;
use crate::config::ForwardSpec;
use crate::upstream::split_target;

pub struct Links {
    spec: Arc<ForwardSpec>,
    url: Url,
    /// With the port, and without it too if it is the scheme's own.
    origins: Vec<String>,
}

/// Text whose addresses lack freshd's origin. That is put in for each caller, as that caller knows it.
#[derive(Clone, Default)]
pub struct Linked {
    pub text: Bytes,
    /// Where in the text, in order.
    gaps: Vec<usize>,
}

#[derive(Default)]
struct Draft {
    text: Vec<u8>,
    gaps: Vec<usize>,
}

impl Links {
    pub fn new(spec: Arc<ForwardSpec>, url: &Url) -> Self {
        let origin = url[..Position::AfterPort].to_owned();
        let usual_port = url.port_or_known_default().filter(|_| url.port().is_none());
        let origins = usual_port.map(|port| format!("{origin}:{port}")).into_iter().chain([origin]).collect();
        Self { spec, url: url.clone(), origins }
    }

    fn base_path(&self) -> &str {
        self.url.path().trim_end_matches('/')
    }

    /// The path and query at the upstream, for those after the forward's name.
    pub fn upstream_target(&self, target: &str) -> String {
        [if target.starts_with('/') { self.base_path() } else { self.url.path() }, target].concat()
    }

    /// The path and query at freshd, for an absolute address under `url`.
    fn local(&self, address: &str) -> Option<String> {
        let after_origin = self.origins.iter().find_map(|origin| {
            let (start, rest) = address.split_at_checked(origin.len())?;
            start.eq_ignore_ascii_case(origin).then_some(rest)
        });
        let rest = after_origin?.strip_prefix(self.base_path())?;
        // A brace starts the variables of a URI template.
        let is_under = rest.is_empty() || rest.starts_with(['/', '?', '#', '{']);
        let (target, fragment) = rest.split_at(rest.find('#').unwrap_or(rest.len()));
        (is_under && !path::may_climb(split_target(target).0))
            .then(|| [ROUTE, &self.spec.name, &without_own_parameters(&self.spec, target), fragment].concat())
    }

    /// A relative address that leaves `url` is made absolute, or it would lead to freshd's own routes.
    fn add_reference(&self, reference: &[u8], target: &str, draft: &mut Draft) {
        // Bytes that are not UTF-8 go back to the upstream as they came.
        let encoded = || Cow::from(percent_encode(reference.trim_ascii(), CONTROLS));
        let text = &*reference.trim_ascii().to_str().map_or_else(|_| encoded(), Cow::from);
        let asked =
            || Url::parse(&(self.url[..Position::AfterPort].to_owned() + &self.upstream_target(target)));
        let is_relative = Url::parse(text).is_err();
        let resolved = asked().and_then(|asked| asked.join(text)).map(String::from).ok();
        match (self.local(text).or_else(|| self.local(resolved.as_ref()?)), resolved) {
            (Some(local), _) => draft.add_local(&local),
            (None, Some(absolute)) if is_relative => draft.text.extend(absolute.as_bytes()),
            (None, _) => draft.text.extend(reference),
        }
    }

    /// For `Location`, in the reply to `target`.
    pub fn in_address(&self, value: &[u8], target: &str) -> Linked {
        let mut draft = Draft::default();
        self.add_reference(value, target, &mut draft);
        draft.into()
    }

    /// For `Link`, in the reply to `target`.
    pub fn in_link_header(&self, mut rest: &[u8], target: &str) -> Linked {
        let mut draft = Draft::default();
        while let Some(start) = rest.find_byteset(b"<\"") {
            let is_address = rest[start] == b'<';
            draft.text.extend(&rest[..=start]);
            rest = &rest[start + 1..];
            let Some(end) = (if is_address { rest.find_byte(b'>') } else { end_of_string(rest) }) else {
                break;
            };
            if is_address {
                self.add_reference(&rest[..end], target, &mut draft);
            } else {
                draft.text.extend(&rest[..end]);
            }
            draft.text.push(rest[end]);
            rest = &rest[end + 1..];
        }
        draft.text.extend(rest);
        draft.into()
    }

    /// Rewrites the strings that are addresses, and leaves every other byte as it is. `None` if there are none.
    pub fn in_json(&self, json: &[u8]) -> Option<Linked> {
        let (mut draft, mut copied, mut at) = (Draft::default(), 0, 0);
        while let Some(start) = json[at..].find_byte(b'"').map(|offset| at + offset) {
            let Some(length) = end_of_string(&json[start + 1..]) else { break };
            at = start + length + 2;
            let is_key = json[at..].trim_ascii_start().starts_with(b":");
            if let Some(local) = self.local_of_string(&json[start..at]).filter(|_| !is_key) {
                draft.text.extend(&json[copied..=start]);
                draft.add_local(&serde_json::Value::from(local).to_string()[1..]);
                copied = at;
            }
        }
        (copied > 0).then(|| {
            draft.text.extend(&json[copied..]);
            draft.into()
        })
    }

    /// `quoted` is a JSON string. One that only starts with an address is prose.
    fn local_of_string(&self, quoted: &[u8]) -> Option<String> {
        let text = matches!(quoted.get(1), Some(b'h' | b'H' | b'\\')).then(|| serde_json::from_slice(quoted));
        let text: String = text?.ok()?;
        self.local(&text).filter(|_| !text.contains(char::is_whitespace))
    }
}

/// Where the closing quote is, in what follows an opening one.
fn end_of_string(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += text.get(at..)?.find_byteset(b"\"\\")?;
        if text[at] == b'"' {
            return Some(at);
        }
        at += 2;
    }
}

impl Draft {
    fn add_local(&mut self, local: &str) {
        self.gaps.push(self.text.len());
        self.text.extend(local.as_bytes());
    }
}

impl From<Draft> for Linked {
    fn from(Draft { text, gaps }: Draft) -> Self {
        Self { text: text.into_boxed_slice().into(), gaps }
    }
}

impl From<Bytes> for Linked {
    fn from(text: Bytes) -> Self {
        Self { text, gaps: Vec::new() }
    }
}

impl Linked {
    pub fn has_links(&self) -> bool {
        !self.gaps.is_empty()
    }

    pub fn size(&self) -> usize {
        self.text.len() + size_of_val(&*self.gaps)
    }

    pub fn at_origin(&self, origin: &str) -> Bytes {
        if self.gaps.is_empty() {
            return self.text.clone();
        }
        let (mut whole, mut copied) =
            (Vec::with_capacity(self.text.len() + self.gaps.len() * origin.len()), 0);
        for &gap in &self.gaps {
            whole.extend_from_slice(&self.text[copied..gap]);
            whole.extend_from_slice(origin.as_bytes());
            copied = gap;
        }
        whole.extend_from_slice(&self.text[copied..]);
        whole.into()
    }
}
