//! Text that must not be printed, and the means to keep it out of messages.

use std::fmt;
use std::sync::{Arc, OnceLock};

use aws_lc_rs::constant_time;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use percent_encoding::utf8_percent_encode;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::common::content::Content;
use crate::common::text::UNRESERVED;
pub use crate::policy::Fingerprint;

pub const MASK: &str = "***";

/// Has no `Display`, and its `Debug` shows nothing. It serialises as its text, for storage.
#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub struct Secret(SecretString);

impl Secret {
    /// 256 random bits, in URL-safe characters.
    pub fn random() -> Self {
        URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()).into()
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// Compares in constant time.
    pub fn matches(&self, presented: &[u8]) -> bool {
        constant_time::verify_slices_are_equal(self.expose().as_bytes(), presented).is_ok()
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.matches(other.expose().as_bytes())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(MASK)
    }
}

impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

/// Collects the secrets that went into a request, so that an upstream or a processor that echoes one
/// does not put it into a message.
#[derive(Clone, Default)]
pub struct Redactor {
    secrets: Vec<String>,
    suspects: Vec<String>,
    values: Vec<Arc<SecretValue>>,
}

/// A value whose strings are all secret. It may be large, and most fetches have nothing to mask.
struct SecretValue {
    content: Content,
    strings: OnceLock<Vec<String>>,
}

impl SecretValue {
    fn strings(&self) -> &[String] {
        self.strings.get_or_init(|| {
            let mut redactor = Redactor::default();
            redactor.learn_json(&self.content.tree().unwrap_or_default());
            redactor.secrets
        })
    }
}

impl Redactor {
    /// Shorter strings would mask ordinary words and numbers.
    const MIN_LENGTH: usize = 4;
    const MAX_MESSAGE_LENGTH: usize = 600;

    pub fn learn(&mut self, secret: &str) {
        if secret.len() >= Self::MIN_LENGTH {
            self.secrets.push(secret.into());
        }
    }

    /// For text that only looks like a secret. It is masked in messages, and is not among [`Self::secrets`].
    pub fn suspect(&mut self, text: &str) {
        if text.len() >= Self::MIN_LENGTH {
            self.suspects.push(text.into());
        }
    }

    pub fn secrets(&self) -> impl Iterator<Item = &String> {
        self.secrets.iter().chain(self.values.iter().flat_map(|value| value.strings()))
    }

    pub fn learn_json(&mut self, value: &Value) {
        match value {
            Value::String(text) => self.learn(text),
            Value::Array(items) => items.iter().for_each(|item| self.learn_json(item)),
            Value::Object(fields) => fields.values().for_each(|field| self.learn_json(field)),
            _ => {}
        }
    }

    /// Like [`Self::learn_json`], with the work put off until there is something to mask.
    pub fn learn_content(&mut self, content: Content) {
        self.values.push(Arc::new(SecretValue { content, strings: OnceLock::new() }));
    }

    /// `text` without any known secret, in any usual encoding.
    pub fn mask(&self, text: &str) -> String {
        let mut spellings: Vec<_> =
            (self.secrets().chain(&self.suspects).filter(|secret| secret.len() <= text.len()))
                .flat_map(|secret| spellings_of(secret))
                .filter(|spelling| spelling.len() >= Self::MIN_LENGTH && text.contains(spelling))
                .collect();
        spellings.sort_by_key(|spelling| std::cmp::Reverse(spelling.len()));
        spellings.iter().fold(text.into(), |text: String, spelling| text.replace(spelling, MASK))
    }

    /// A masked message as one line of bounded length. Cutting comes last: half a secret would not match.
    pub fn message(&self, text: &str) -> String {
        let masked = self.mask(text);
        let printable = masked.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
        let mut line: String = printable.take(Self::MAX_MESSAGE_LENGTH).collect();
        if masked.trim().chars().nth(Self::MAX_MESSAGE_LENGTH).is_some() {
            line.push('…');
        }
        line
    }
}

/// `secret` as it is, and in its usual encodings.
pub fn spellings_of(secret: &str) -> [String; 6] {
    let in_json = Value::from(secret).to_string().trim_matches('"').to_owned();
    [
        secret.into(),
        utf8_percent_encode(secret, UNRESERVED).to_string(),
        form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
        in_json.replace('/', "\\/"),
        in_json,
        STANDARD.encode(secret),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_masked_in_each_encoding() {
        let mut redactor = Redactor::default();
        redactor.learn("a b/\"c");
        let echo = r#"a b/"c a%20b%2F%22c a+b%2F%22c a b/\"c YSBiLyJj"#;
        assert_eq!(redactor.message(echo), "*** *** *** *** ***");
    }

    #[test]
    fn a_secret_does_not_print() {
        assert_eq!(format!("{:?}", Some(Secret::from("hunter2".to_owned()))), "Some(***)");
    }
}
