//! `WWW-Authenticate`, read as leniently as devices write it.

use std::sync::LazyLock;

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use regex::bytes::Regex;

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
