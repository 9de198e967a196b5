//! Overwrites the credential where a reply shows it. The length stays, so `Content-Length` and ranges hold.

use std::sync::Arc;

use bstr::Finder;
use bytes::Bytes;

use crate::common::secret::spellings_of;

/// A shorter secret would match ordinary words and numbers, and damage them.
const MIN_LENGTH: usize = 8;

#[derive(Clone, Default)]
pub struct Mask(Arc<Vec<Finder<'static>>>);

/// Masks a body that comes in pieces.
pub struct Masking {
    mask: Mask,
    /// The end of the last piece, if it could be the start of a secret.
    held: Bytes,
    pub has_masked: bool,
}

impl Mask {
    pub fn with(&self, secrets: &[String]) -> Self {
        if secrets.is_empty() {
            return self.clone();
        }
        let long = secrets.iter().filter(|secret| secret.len() >= MIN_LENGTH);
        let mut spellings: Vec<_> = long.flat_map(|secret| spellings_of(secret)).collect();
        spellings.sort_by_key(String::len);
        let mut finders = Vec::clone(&self.0);
        for spelling in spellings {
            if !finders.iter().any(|finder| finder.find(&spelling).is_some()) {
                finders.push(Finder::new(&spelling).into_owned());
            }
        }
        Self(finders.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn finds(&self, text: &[u8]) -> bool {
        self.0.iter().any(|finder| finder.needle().len() <= text.len() && finder.find(text).is_some())
    }

    /// `None` if `text` shows no secret.
    pub fn apply(&self, text: &[u8]) -> Option<Bytes> {
        let mut masked = self.finds(text).then(|| text.to_vec())?;
        for finder in &*self.0 {
            let mut at = 0;
            while let Some(start) = finder.find(&text[at..]).map(|offset| at + offset) {
                at = start + finder.needle().len();
                masked[start..at].fill(b'*');
            }
        }
        Some(masked.into())
    }

    /// The length of the longest end of `text` that a secret starts with.
    fn open_end(&self, text: &[u8]) -> usize {
        let open_end = |secret: &[u8]| {
            let mut lengths = (1..secret.len().min(text.len() + 1)).rev();
            lengths.find(|&length| text.ends_with(&secret[..length]))
        };
        self.0.iter().filter_map(|finder| open_end(finder.needle())).max().unwrap_or(0)
    }
}

impl Masking {
    pub fn new(mask: Mask) -> Self {
        Self { mask, held: Bytes::new(), has_masked: false }
    }

    /// Takes the next piece, and gives what can go out.
    pub fn pass(&mut self, piece: Bytes) -> Bytes {
        let mut text = if self.held.is_empty() { piece } else { [&*self.held, &piece].concat().into() };
        if let Some(masked) = self.mask.apply(&text) {
            (text, self.has_masked) = (masked, true);
        }
        self.held = text.split_off(text.len() - self.mask.open_end(&text));
        text
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn finish(&mut self) -> Bytes {
        std::mem::take(&mut self.held)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_masked_wherever_the_pieces_part() {
        let (mask, text) =
            (Mask::default().with(&["sesame/123".into()]), b"ses sesame/123, sesame%2F123 sesam");
        for size in 1..text.len() {
            let mut masking = Masking::new(mask.clone());
            let mut pieces: Vec<_> =
                text.chunks(size).map(|it| masking.pass(Bytes::copy_from_slice(it))).collect();
            pieces.push(masking.finish());
            assert_eq!(pieces.concat(), b"ses **********, ************ sesam");
        }
    }
}
