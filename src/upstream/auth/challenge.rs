//! `WWW-Authenticate`, read as leniently as devices write it.

use std::sync::LazyLock;

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use regex::bytes::Regex;

use crate::config::Authorization;

/// Matches a parameter with its quoted or bare value, or a lone token (RFC 9110, 5.6.2), which starts a challenge.
static ITEM: LazyLock<Option<Regex>> = LazyLock::new(|| {
    Regex::new(r#"(?-u)([\w!#$%&'*+.^`|~-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^,]*)))?"#).ok()
});

/// Values are bytes, since a realm is hashed as it came, in whatever encoding.
#[derive(Clone, Default)]
pub struct Challenge {
    /// In lower case, like the parameters' names.
    pub scheme: String,
    parameters: Vec<(String, Vec<u8>)>,
}

impl Challenge {
    pub fn all_in(headers: &HeaderMap) -> Vec<Self> {
        headers.get_all(WWW_AUTHENTICATE).iter().flat_map(|line| Self::parse(line.as_bytes())).collect()
    }

    /// Parameters before any scheme, as in `Authentication-Info`, make a challenge with no scheme.
    pub fn parse(line: &[u8]) -> Vec<Self> {
        let mut challenges = vec![Self::default()];
        for item in ITEM.iter().flat_map(|pattern| pattern.captures_iter(line)) {
            let name = String::from_utf8_lossy(&item[1]).to_ascii_lowercase();
            let quoted = item.get(2).map(|value| unescaped(value.as_bytes()));
            let value = quoted.or(item.get(3).map(|value| value.as_bytes().trim_ascii().to_vec()));
            match (value, challenges.last_mut()) {
                (Some(value), Some(current)) => current.parameters.push((name, value)),
                // The rest of a `qop` list that lacks its quotes.
                _ if matches!(name.as_str(), "auth" | "auth-int") => {}
                _ => challenges.push(Self { scheme: name, parameters: Vec::new() }),
            }
        }
        challenges
    }

    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_slice())
    }

    pub fn is_true(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| value.eq_ignore_ascii_case(b"true"))
    }
}

fn unescaped(quoted: &[u8]) -> Vec<u8> {
    let mut bytes = quoted.iter().copied();
    std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) }))
        .collect()
}

/// What to change when a 401 asks for a scheme that the entry does not use.
pub fn remedy(headers: &HeaderMap, used: Option<&Authorization>) -> Option<&'static str> {
    let challenges = Challenge::all_in(headers);
    let offers = |scheme: &str| challenges.iter().any(|challenge| challenge.scheme == scheme);
    let only_windows =
        (offers("ntlm") || offers("negotiate")) && !["basic", "bearer", "digest"].into_iter().any(offers);
    match used {
        _ if only_windows => Some(
            "it asks for NTLM or Negotiate, which freshd does not speak; turn on Basic or Digest at the server",
        ),
        Some(Authorization::Digest { .. }) if offers("digest") => {
            (!challenges.iter().any(super::digest::can_answer)).then_some(
                "its Digest challenge has no nonce or an unknown algorithm; set the server to MD5 or SHA-256",
            )
        }
        Some(Authorization::Digest { .. }) if offers("basic") => {
            Some("it asks for Basic and not Digest, so write `basic` in place of `digest`")
        }
        Some(Authorization::Basic { .. }) if offers("digest") && !offers("basic") => {
            Some("it asks for Digest, so write `digest` in place of `basic`")
        }
        None if offers("digest") => Some("it asks for Digest, so set `digest = { user, password }`"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_a_whole_token_and_not_the_word_that_it_ends_in() {
        let challenges = Challenge::parse(br#"X.Basic a=b, Digest x.realm="no", nonce*=no, realm="a\"b""#);
        let [_, vendors, digest] = &challenges[..] else { panic!("{} challenges", challenges.len()) };
        assert_eq!((vendors.scheme.as_str(), digest.scheme.as_str()), ("x.basic", "digest"));
        assert_eq!((digest.get("realm"), digest.get("nonce")), (Some(&b"a\"b"[..]), None));
    }
}
