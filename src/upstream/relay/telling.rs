//! Tells credentials from other settings. One that is missed can be echoed, and a setting that is taken for one is
//! starred out of every reply that has it.

use std::sync::LazyLock;

use regex::Regex;

use crate::common::secret::names_a_credential;
use crate::config::{Dependency, Template, pattern};
use crate::upstream::http::request::looks_like_a_key;

/// A name with its fields, such as `api.login['token']`, or a string.
static TERM: LazyLock<Regex> = LazyLock::new(|| pattern(r#"[\w./\[\]'"-]+"#));

fn letters(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}

/// Whether a field of this name says who asks or how, and proves nothing: `X-Auth-Email`, `token_type`.
pub fn names_a_label(name: &str) -> bool {
    const ENDINGS: &str = "mail id user username author account tenant org organization project workspace region \
                           type method version";
    const SECRET_IDS: [&str; 5] = ["sessionid", "secretid", "tokenid", "appid", "sid"];
    let name = letters(name);
    ENDINGS.split(' ').any(|end| name.ends_with(end)) && !SECRET_IDS.iter().any(|end| name.ends_with(end))
}

pub fn names_a_proof(name: &str) -> bool {
    names_a_credential(name) && !names_a_label(name)
}

/// Whether the names alone show that this header or parameter is a credential.
pub fn holds_credential(name: &str, template: &Template) -> bool {
    names_a_proof(name) || inserts_credential(template, &[])
}

/// Whether a placeholder gives a credential, by the name of the very field that it uses. An entry that is among the
/// credentials of `dependencies` counts too, if it is used whole.
pub fn inserts_credential(template: &Template, dependencies: &[Dependency]) -> bool {
    let is_credential =
        |name: &str| dependencies.iter().any(|used| used.as_credential && *used.name == *name);
    template.code().flat_map(|code| TERM.find_iter(code)).any(|term| {
        let term = term.as_str().trim_matches('-');
        let mut names = term.split(['.', '[', ']', '\'', '"']).filter(|name| !name.is_empty());
        let (Some("api"), Some(entry)) = (names.next(), names.next()) else {
            return term == "jwt" || term.rsplit('/').next().is_some_and(names_a_proof);
        };
        match names.rfind(|field| !is_vague(field)) {
            Some(field) => names_a_proof(field),
            None => names_a_proof(entry) || (is_credential(entry) && !names_a_label(entry)),
        }
    })
}

/// A field that leaves it to what holds it to say what it is.
fn is_vague(field: &str) -> bool {
    field.bytes().all(|byte| byte.is_ascii_digit())
        || matches!(&*letters(field), "value" | "data" | "result" | "jwt" | "sid" | "bearer" | "access")
}

/// What APIs that take their key as the Basic user ask for as the password.
pub fn is_stand_in(password: &str) -> bool {
    password.len() <= 3 || matches!(&*letters(password), "apitoken" | "apikey" | "token" | "xoauthbasic")
}

/// Whether the Basic `user` is the key, going by the two values.
pub fn is_user_the_key(user: &str, password: &str) -> bool {
    password.is_empty() || (is_stand_in(password) && looks_like_a_key(user) && !user.contains('@'))
}
