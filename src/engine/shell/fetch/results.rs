//! The results of a list's items: taken from the last round, joined into one array, and saved for the next.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::common::content::Content;
use crate::common::secret::Fingerprint;
use crate::config::OnFailure;
use crate::engine::timetable::Fetched;
use crate::policy::{Life, Moment};
use crate::process::Product;
use crate::store::{ItemJson, ItemRecord, ItemResult, Round};
use crate::upstream::{Shape, Validators};

/// One item of the list.
pub struct Slot {
    id: Fingerprint,
    pub has_failed: bool,
    pub result: Option<LastResult>,
}

#[derive(Clone)]
pub struct LastResult {
    pub json: Bytes,
    /// Where it is in the entry's value, if it is.
    place: Option<Range<usize>>,
    fetched_at: Moment,
    pub reply_lifetime: Option<Duration>,
    pub shape: Option<Shape>,
    pub validators: Option<Box<Validators>>,
}

pub fn hash_of(value: Option<&Content>) -> u64 {
    value.map_or(0, |value| xxh3_64(&value.body))
}

/// A slot for each of `items`, with what `round` knows of it. `value` is the entry's.
pub fn recall(items: &[Value], round: Option<&Round>, value: Option<&Content>) -> Vec<Slot> {
    let body = value.filter(|_| round.is_some_and(|round| round.value_hash == hash_of(value)));
    let records = round.iter().flat_map(|round| round.items.iter());
    let records: HashMap<_, _> = records.map(|record| (record.id, record)).collect();
    let slot = |item: &Value| {
        let mut sorted = item.clone();
        sorted.sort_all_objects();
        let id = Fingerprint::of([sorted.to_string()]);
        let Some((record, round)) = records.get(&id).zip(round) else {
            return Slot { id, has_failed: false, result: None };
        };
        let result =
            record.result.as_ref().and_then(|saved| LastResult::restored(saved, round.started_at, body));
        Slot { id, has_failed: record.has_failed, result }
    };
    items.iter().map(slot).collect()
}

/// The entry's new value. It is as old as its oldest result, and expires with the first. A result that is kept
/// after a failure counts for neither, or one lost item would expire all the others.
pub fn join(slots: &mut [Slot], on_failure: OnFailure, ttl: Option<Duration>, now: Moment) -> Product {
    let mut body = Vec::with_capacity(slots.iter().map(Slot::size).sum::<usize>() + 2);
    body.push(b'[');
    for Slot { has_failed, result, .. } in &mut *slots {
        let Some(result) = result else { continue };
        result.place = (!*has_failed || on_failure == OnFailure::Keep).then(|| {
            body.extend((body.len() > 1).then_some(b','));
            body.extend_from_slice(&result.json);
            body.len() - result.json.len()..body.len()
        });
    }
    body.push(b']');

    let good = || slots.iter().filter(|slot| !slot.has_failed).filter_map(|slot| slot.result.as_ref());
    let earliest = |a: Life, b: Life| Life {
        fetched_at: a.fetched_at.min(b.fetched_at),
        expires_at: a.expires_at.min(b.expires_at),
    };
    let life = good().map(|result| result.life(ttl)).reduce(earliest).unwrap_or(Life::new(now, ttl));
    let reply_lifetime = life.length().filter(|_| good().any(|result| result.reply_lifetime.is_some()));
    Product {
        content: Content::compact_json(body.into()),
        life,
        reply_lifetime,
        notes: None,
        next_refresh: None,
    }
}

impl Slot {
    /// Whether it has a result that has neither expired nor been followed by a failure.
    pub fn is_good(&self, ttl: Option<Duration>, now: Moment) -> bool {
        !self.has_failed && self.result.as_ref().is_some_and(|result| now < result.life(ttl).expires_at)
    }

    /// Of its result, with a comma.
    pub fn size(&self) -> usize {
        self.result.as_ref().map_or(0, |result| result.json.len() + 1)
    }

    pub fn fill(&mut self, Fetched { product, shape, validators, .. }: Fetched) {
        let (json, last) = (product.content.to_json(), self.result.take());
        self.has_failed = false;
        self.result = Some(LastResult {
            shape: shape.or(last.as_ref().and_then(|last| last.shape)),
            place: last.filter(|last| last.json == json).and_then(|last| last.place),
            json,
            fetched_at: product.life.fetched_at,
            reply_lifetime: product.reply_lifetime,
            validators: validators.map(Box::new),
        });
    }

    pub fn into_record(self, round_start: Moment) -> ItemRecord {
        let saved = |result: LastResult| ItemResult {
            json: match result.place {
                Some(place) => ItemJson::InValue(place),
                None => ItemJson::Held(String::from_utf8_lossy(&result.json).into()),
            },
            offset: result.fetched_at.micros() - round_start.micros(),
            reply_lifetime: result.reply_lifetime,
            shape: result.shape,
            validators: result.validators,
        };
        ItemRecord { id: self.id, has_failed: self.has_failed, result: self.result.map(saved) }
    }
}

impl LastResult {
    fn restored(saved: &ItemResult, round_start: Moment, value: Option<&Content>) -> Option<Self> {
        let (json, place) = match &saved.json {
            ItemJson::Held(json) => (Bytes::copy_from_slice(json.as_bytes()), None),
            ItemJson::InValue(place) => {
                let body = &value?.body;
                (body.slice_ref(body.get(place.clone())?), Some(place.clone()))
            }
        };
        Some(Self {
            json,
            place,
            fetched_at: round_start.shifted(saved.offset),
            reply_lifetime: saved.reply_lifetime,
            shape: saved.shape,
            validators: saved.validators.clone(),
        })
    }

    fn life(&self, ttl: Option<Duration>) -> Life {
        Life::new(self.fetched_at, self.reply_lifetime.or(ttl))
    }
}
