//! Reads of several values. A large reply is made as fast as the caller takes it, so it holds little but its keys.

use std::collections::{BTreeSet, VecDeque, btree_set};
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use super::State;
use crate::common::budget::{Permit, Share};
use crate::common::content::{Content, Media};
use crate::common::offload::blocking;
use crate::engine::Engine;
use crate::server::App;
use crate::server::access::Caller;
use crate::server::connections::Activity;
use crate::server::input::Params;
use crate::server::problem::Problem;
use crate::server::slow_callers::Holding;
use crate::store::Key;

const MAX_KEYS: usize = 100_000;
/// A chunk of the reply ends once it has this size.
const CHUNK: usize = 128 << 10;
/// This much of a value is copied at a time. It is a multiple of three, so that pieces in base64 can be joined.
const PIECE: usize = 24 << 10;
/// hyper asks for more chunks until it holds about 400 KiB that the caller has not read.
const BUFFERED: usize = (400 << 10) + 2 * CHUNK;

enum Choice {
    Keys,
    Key,
    Prefix,
}

impl Choice {
    fn named(name: &str) -> Result<Self, Problem> {
        match name {
            "keys" => Ok(Self::Keys),
            "key" => Ok(Self::Key),
            "prefix" => Ok(Self::Prefix),
            _ => {
                Err(Problem::invalid(name, "a read of several values takes only `keys`, `key` and `prefix`"))
            }
        }
    }
}

/// The shape of the reply, for `/openapi.json`.
#[cfg(test)]
#[derive(utoipa::ToSchema)]
#[expect(dead_code, reason = "only its schema is used")]
struct Many {
    /// Text is a JSON string here, and bytes are one in base64.
    values: std::collections::BTreeMap<Box<str>, serde_json::Value>,
    errors: std::collections::BTreeMap<Box<str>, Problem>,
}

/// A reply that is being written: first `values`, and then `errors`.
struct Listing {
    app: Arc<App>,
    headers: HeaderMap,
    activity: Arc<Activity>,
    keys: btree_set::IntoIter<Key>,
    /// What is left of the value that is being written.
    value: Option<Content>,
    /// The keys that turned out to have no value for this caller.
    missing: VecDeque<Key>,
    section: Section,
    needs_comma: bool,
    key_bytes: usize,
    permit: Permit,
}

#[derive(PartialEq)]
enum Section {
    Start,
    Values,
    Errors,
    End,
}

/// Read several values from memory, with no fetch
#[cfg_attr(test, utoipa::path(get, path = "/v1/values", operation_id = "read_many", tag = "values", params(
    ("keys" = Option<String>, Query, description = "Keys, with commas between them"),
    ("key" = Option<Vec<String>>, Query, description = "One key, which may have commas in it; can be repeated"),
    ("prefix" = Option<String>, Query, description = "Every key that starts with this"),
), responses((status = 200, description = "Each key is in one of the two", body = Many))))]
pub async fn many(
    app: State,
    Params(pairs): Params<Vec<(String, String)>>,
    Extension(activity): Extension<Arc<Activity>>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let choices: Vec<_> = pairs
        .into_iter()
        .map(|(name, text)| Choice::named(&name).map(|choice| (choice, text)))
        .collect::<Result<_, _>>()?;
    if choices.is_empty() {
        return Err(Problem::invalid("keys", "name the values with `keys=a,b` or `prefix=P`"));
    }
    let body = blocking(move || Listing::new(app.0, headers, activity, &choices)?.into_body()).await?;
    Ok(([(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")], body).into_response())
}

/// The keys, and about how much memory they take. `permit` grows with them.
fn choose_keys(
    engine: &Engine,
    choices: &[(Choice, String)],
    permit: &mut Permit,
) -> Result<(BTreeSet<Key>, usize), Problem> {
    const KEYS_PER_RESERVATION: usize = 256;
    let (mut keys, mut bytes) = (BTreeSet::new(), 0);
    let mut add = |key: Key| {
        let size = 2 * size_of::<Key>() + key.len();
        bytes += if keys.insert(key) { size } else { 0 };
        if keys.len() > MAX_KEYS {
            let cause = format!("one read is limited to {MAX_KEYS} keys; use a longer prefix");
            return Err(Problem::invalid("prefix", cause));
        }
        if keys.len().is_multiple_of(KEYS_PER_RESERVATION) {
            permit.try_reserve(bytes)?;
        }
        Ok(())
    };
    for (choice, text) in choices {
        match choice {
            Choice::Key => add(text.into())?,
            Choice::Keys => {
                text.split(',').filter(|key| !key.is_empty()).map(Key::from).try_for_each(&mut add)?
            }
            Choice::Prefix => engine.keys(text).try_for_each(&mut add)?,
        }
    }
    Ok((keys, bytes))
}

impl Listing {
    fn new(
        app: Arc<App>,
        headers: HeaderMap,
        activity: Arc<Activity>,
        choices: &[(Choice, String)],
    ) -> Result<Self, Problem> {
        let mut permit = app.engine.budget().permit(Share::Callers);
        let (keys, key_bytes) = choose_keys(&app.engine, choices, &mut permit)?;
        Ok(Self {
            app,
            headers,
            activity,
            keys: keys.into_iter(),
            value: None,
            missing: VecDeque::new(),
            section: Section::Start,
            needs_comma: false,
            key_bytes,
            permit,
        })
    }

    /// A reply that fits in one chunk is sent whole, with a `Content-Length`.
    fn into_body(mut self) -> Result<Body, Problem> {
        let first = self.next_chunk()?;
        if self.section == Section::End {
            self.permit.try_reserve(first.len())?;
            return Ok(self.permit.attach(first).into());
        }
        self.permit.try_reserve(self.key_bytes + BUFFERED)?;
        let rest = stream::try_unfold(Some(self), async |listing| match listing {
            Some(listing) => blocking(move || listing.advance()).await.map(Some),
            None => Ok(None),
        });
        Ok(Body::from_stream(stream::iter([Ok(first)]).chain(rest)))
    }

    /// The next chunk, and the listing if more is to come. An error cuts the reply short.
    fn advance(mut self) -> Result<(Bytes, Option<Self>), String> {
        let chunk = self.next_chunk().map_err(|problem| String::from(problem.detail))?;
        Ok(if self.section == Section::End { (self.permit.attach(chunk), None) } else { (chunk, Some(self)) })
    }

    fn next_chunk(&mut self) -> Result<Bytes, Problem> {
        let (caller, mut chunk) = (self.app.identify_again(&self.headers)?, Vec::new());
        while chunk.len() < CHUNK {
            match self.section {
                Section::Start => self.begin(Section::Values, br#"{"values":{"#, &mut chunk),
                Section::Values if self.value.is_some() => self.write_piece_of_value(&mut chunk),
                Section::Values => match self.keys.next() {
                    Some(key) => self.begin_value(key, &caller, &mut chunk),
                    None => self.begin(Section::Errors, br#"},"errors":{"#, &mut chunk),
                },
                Section::Errors => match self.missing.pop_front() {
                    Some(key) => self.write_error(&key, &caller, &mut chunk),
                    None => self.begin(Section::End, b"}}", &mut chunk),
                },
                Section::End => break,
            }
        }
        if self.value.is_none() {
            self.activity.hold(Some(Holding::Counted));
        }
        Ok(chunk.into_boxed_slice().into())
    }

    fn begin(&mut self, section: Section, opening: &[u8], chunk: &mut Vec<u8>) {
        (self.section, self.needs_comma) = (section, false);
        chunk.extend_from_slice(opening);
    }

    fn write_name(&mut self, key: &str, chunk: &mut Vec<u8>) {
        chunk.extend(std::mem::replace(&mut self.needs_comma, true).then_some(b','));
        serde_json::to_writer(&mut *chunk, key).ok();
        chunk.push(b':');
    }

    fn begin_value(&mut self, key: Key, caller: &Caller, chunk: &mut Vec<u8>) {
        let Some(served) = self.app.engine.peek(&key, |secret| caller.check_read(&key, secret).is_ok())
        else {
            return self.missing.push_back(key);
        };
        self.activity.hold(Some(Holding::of_listing_at(&key, &served.value)));
        self.write_name(&key, chunk);
        chunk.extend((served.value.media != Media::Json).then_some(b'"'));
        self.value = Some(served.value.content());
    }

    fn write_piece_of_value(&mut self, chunk: &mut Vec<u8>) {
        let Some(mut rest) = self.value.take() else { return };
        let is_inside_character = |at: usize| {
            rest.media == Media::Text && rest.body.get(at).is_some_and(|byte| byte & 0xc0 == 0x80)
        };
        let end = (PIECE - 3..=PIECE).rfind(|&at| !is_inside_character(at)).unwrap_or(PIECE);
        let body = rest.body.split_to(end.min(rest.body.len()));
        let json = Content { media: rest.media, label: None, body }.to_json();
        let quotes = usize::from(rest.media != Media::Json);
        chunk.extend_from_slice(&json[quotes..json.len() - quotes]);
        if rest.body.is_empty() {
            chunk.extend((quotes > 0).then_some(b'"'));
        } else {
            self.value = Some(rest);
        }
    }

    fn write_error(&mut self, key: &str, caller: &Caller, chunk: &mut Vec<u8>) {
        let engine = &self.app.engine;
        let refusal = caller.check_read(key, engine.is_secret(key)).err();
        let problem = refusal.unwrap_or_else(|| engine.explain_miss(key).into());
        self.write_name(key, chunk);
        serde_json::to_writer(chunk, &problem).ok();
    }
}
