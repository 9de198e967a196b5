//! Tells from the name of a header, parameter or field how likely it is to hold a credential.
//!
//! Each use picks the likelihood that suits the cost of a mistake. A message can mask too much, a forward would damage
//! the replies that it masks wrongly, and an entry that wrongly became secret would lock its readers out.

/// Any part of a name.
const WORDS: [&str; 12] = [
    "auth",
    "token",
    "secret",
    "key",
    "pass",
    "cookie",
    "session",
    "signature",
    "credential",
    "assertion",
    "appid",
    "pwd",
];
/// The last word of a name, but not its last letters: `key` and not `monkey`.
const LAST_WORDS: [&str; 6] = ["key", "auth", "pass", "pwd", "sig", "sid"];
/// The end of a name, in any case and with any punctuation.
const ENDINGS: [&str; 19] = [
    "accesskey",
    "appkey",
    "authkey",
    "subscriptionkey",
    "licensekey",
    "token",
    "authorization",
    "signature",
    "credential",
    "credentials",
    "cookie",
    "session",
    "sessionid",
    "appid",
    "jwt",
    "csrf",
    "xsrf",
    "bearer",
    "hmac",
];
/// A parameter with one of these endings makes the entry that it uses secret, so this list cannot grow.
const CERTAIN_ENDINGS: [&str; 11] = [
    "password",
    "passwd",
    "passphrase",
    "secret",
    "secretid",
    "secretkey",
    "privatekey",
    "apikey",
    "accesstoken",
    "refreshtoken",
    "assertion",
];
/// Endings that look like those of credentials and are not.
const HARMLESS_ENDINGS: [&str; 5] = ["pagetoken", "nexttoken", "idempotencykey", "sortkey", "partitionkey"];
/// Endings that say who asks or how, and prove nothing: `X-Auth-Email`, `token_type`.
const LABEL_ENDINGS: [&str; 15] = [
    "mail",
    "id",
    "user",
    "username",
    "author",
    "account",
    "tenant",
    "org",
    "organization",
    "project",
    "workspace",
    "region",
    "type",
    "method",
    "version",
];
const SECRET_IDS: [&str; 5] = ["sessionid", "secretid", "tokenid", "appid", "sid"];
/// How JWTs and some well-known providers' keys begin.
const KEY_PREFIXES: [&str; 10] =
    ["eyJ", "sk-", "sk_", "rk_", "ghp_", "gho_", "ghs_", "github_pat_", "glpat-", "xox"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likelihood {
    Unlikely,
    /// It has a telling word somewhere, as `keyword` and `page_token` do.
    Possible,
    /// It ends in a short word, as `X-Sig` does, and `group_key` too.
    Likely,
    /// It ends in a long word, or is only a short one: `X-Jwt`, `sig`.
    VeryLikely,
    /// It can hardly be anything else.
    Certain,
}

impl Likelihood {
    pub fn of(name: &str) -> Self {
        let (lower_case, letters) = (name.to_ascii_lowercase(), letters(name));
        let last_word = lower_case.rsplit(|c: char| !c.is_ascii_alphanumeric()).find(|word| !word.is_empty());
        if ends_in(&lower_case.replace(['_', '-'], ""), &CERTAIN_ENDINGS) {
            Self::Certain
        } else if ends_in(&letters, &HARMLESS_ENDINGS) {
            Self::Possible
        } else if ends_in(&letters, &ENDINGS)
            || ends_in(&letters, &CERTAIN_ENDINGS)
            || LAST_WORDS.contains(&&*letters)
        {
            Self::VeryLikely
        } else if last_word.is_some_and(|word| LAST_WORDS.contains(&word)) {
            Self::Likely
        } else if names_a_credential(name) {
            Self::Possible
        } else {
            Self::Unlikely
        }
    }
}

/// The letters and digits of a name, in lower case.
pub fn letters(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

fn ends_in(name: &str, endings: &[&str]) -> bool {
    endings.iter().any(|ending| name.ends_with(ending))
}

/// Whether a name has a telling word anywhere. What a config may do and which entries are secret depend on this, so
/// it cannot take in the further names that [`may_be_credential`] knows.
pub fn names_a_credential(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    WORDS.iter().any(|word| name.contains(word))
}

pub fn may_be_credential(name: &str) -> bool {
    Likelihood::of(name) >= Likelihood::Possible
}

pub fn is_surely_a_credential(name: &str) -> bool {
    Likelihood::of(name) == Likelihood::Certain
}

/// Whether a field of this name only says who asks or how.
pub fn is_label(name: &str) -> bool {
    let name = letters(name);
    ends_in(&name, &LABEL_ENDINGS) && !ends_in(&name, &SECRET_IDS)
}

pub fn is_credential_name(name: &str) -> bool {
    // A `sid` alone is a session's id, while `account_sid` and its like name resources.
    let name_letters = letters(name);
    let is_resource_id =
        name_letters.ends_with("sid") && !["sid", "xsid", "connectsid"].contains(&&*name_letters);
    (names_a_credential(name) || (may_be_credential(name) && !is_resource_id)) && !is_label(name)
}

/// Whether `value` is long and varied enough to be a key.
pub fn looks_like_a_key(value: &str) -> bool {
    value.len() >= 20 || (value.len() >= 12 && value.contains(|c: char| c.is_ascii_digit()))
}

/// Whether `value` shows itself to be a key, unless its name says that it is something else.
pub fn is_well_known_key(name: &str, value: &str) -> bool {
    value.len() >= 20
        && KEY_PREFIXES.iter().any(|prefix| value.starts_with(prefix))
        && !ends_in(&letters(name), &HARMLESS_ENDINGS)
}

#[cfg(test)]
mod tests {
    use super::Likelihood::{self, *};

    #[test]
    fn names_are_graded() {
        for (names, likelihood) in [
            ("city design Accept", Unlikely),
            ("keyword monkey page_token Idempotency-Key X-Auth-Email", Possible),
            ("group_key X-Sig", Likely),
            ("sig key X-Jwt X-CSRF token user.api.key", VeryLikely),
            ("password api_key X-Api-Key client_assertion", Certain),
        ] {
            for name in names.split(' ') {
                assert_eq!(Likelihood::of(name), likelihood, "{name}");
            }
        }
    }
}
