use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::SavedValue;
use crate::common::content::{Content, Media};
use crate::policy::{Life, Moment};

const ETAG: usize = 18;
const TIME: usize = 24;

/// A value with its headers, serialised once. A clone shares the bytes.
///
/// There may be millions, so it is packed: one buffer holds the ETag, the expiry, the label and the body.
#[derive(Clone)]
pub struct Stored {
    buffer: Arc<[u8]>,
    pub life: Life,
    pub changed_at: Moment,
    /// The lifetime that each read renews if `slides`, and otherwise `stale_for`.
    span_micros: u64,
    slides: bool,
    pub media: Media,
    label_length: u8,
    /// Served as stale although it has not expired.
    pub doubtful: bool,
    /// An entry's `initial`, which no fetch gave.
    pub is_initial: bool,
}

/// What a response is made of.
pub struct Slices {
    pub media: Media,
    pub etag: Bytes,
    /// Empty for a value with no expiry.
    pub expiry: Bytes,
    pub label: Bytes,
    pub body: Bytes,
}

impl Stored {
    /// `wall_expiry` is the value's expiry as the wall clock will show it.
    pub fn new(value: &SavedValue, wall_expiry: Moment, stale_for: Duration) -> Self {
        let Content { media, label, body } = &value.content;
        let label = label.as_deref().filter(|label| label.len() <= u8::MAX.into()).unwrap_or_default();
        let expiry = wall_expiry.finite().map(|expiry| expiry.to_string()).unwrap_or_default();
        let head = format!("{}{expiry}{label}", etag_of(&value.content));
        Self {
            buffer: joined(head.as_bytes(), body),
            life: value.life(),
            changed_at: value.changed_at,
            span_micros: value.sliding.unwrap_or(stale_for).as_micros().try_into().unwrap_or(u64::MAX),
            slides: value.sliding.is_some(),
            media: *media,
            label_length: label.len() as u8,
            doubtful: false,
            is_initial: false,
        }
    }

    fn label_start(&self) -> usize {
        ETAG + self.life.expires_at.finite().map_or(0, |_| TIME)
    }

    fn body_start(&self) -> usize {
        self.label_start() + usize::from(self.label_length)
    }

    /// With its quotes.
    pub fn etag(&self) -> &[u8] {
        &self.buffer[..ETAG]
    }

    /// The number in its ETag.
    pub fn hash(&self) -> u64 {
        let digits = std::str::from_utf8(&self.buffer[1..ETAG - 1]).unwrap_or_default();
        u64::from_str_radix(digits, 16).unwrap_or_default()
    }

    /// For a response, which takes them all.
    pub fn into_slices(self) -> Slices {
        let (label_start, body_start) = (self.label_start(), self.body_start());
        let mut body = Bytes::from_owner(self.buffer);
        let (etag, expiry, label) =
            (body.split_to(ETAG), body.split_to(label_start - ETAG), body.split_to(body_start - label_start));
        Slices { media: self.media, etag, expiry, label, body }
    }

    pub fn body(&self) -> &[u8] {
        &self.buffer[self.body_start()..]
    }

    pub fn size(&self) -> usize {
        self.buffer.len() - self.body_start()
    }

    pub fn sliding(&self) -> Option<Duration> {
        self.slides.then(|| Duration::from_micros(self.span_micros))
    }

    pub fn stale_for(&self) -> Duration {
        Duration::from_micros(if self.slides { 0 } else { self.span_micros })
    }

    pub fn content(&self) -> Content {
        let Slices { label, body, .. } = self.clone().into_slices();
        Content {
            media: self.media,
            label: (!label.is_empty()).then(|| String::from_utf8_lossy(&label).into()),
            body,
        }
    }

    pub fn saved(&self) -> SavedValue {
        SavedValue { sliding: self.sliding(), ..SavedValue::new(self.content(), self.life, self.changed_at) }
    }
}

/// With its quotes.
pub fn etag_of(content: &Content) -> String {
    format!("\"{:016x}\"", xxhash_rust::xxh3::xxh3_64_with_seed(&content.body, content.media as u64))
}

/// In one allocation. Collecting a chain of the two would copy a byte at a time.
fn joined(head: &[u8], body: &[u8]) -> Arc<[u8]> {
    let mut buffer: Arc<[u8]> = std::iter::repeat_n(0, head.len() + body.len()).collect();
    let (start, rest) = Arc::make_mut(&mut buffer).split_at_mut(head.len());
    start.copy_from_slice(head);
    rest.copy_from_slice(body);
    buffer
}
