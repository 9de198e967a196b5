//! The filters that sign, and what a template's text shows about their keys.

use std::ops::Range;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use minijinja::{Environment, Error, Value};
use regex::{Captures, Regex};

use super::bytes;
use super::syntax::{STRING, code_in, pattern};
use super::values::{invalid, spell};
use crate::common::hashing::{Hash, hex};
use crate::config::fault::{Fault, Parsed};

const HASHES: [(&str, Hash); 5] = [
    ("sha256", Hash::Sha256),
    ("sha384", Hash::Sha384),
    ("sha512", Hash::Sha512),
    ("sha1", Hash::Sha1),
    ("md5", Hash::Md5),
];
const ENCODINGS: [&str; 4] = ["hex", "base64", "base64url", "bytes"];
pub const USAGE: &str = "write TEXT | hmac(ALG, KEY, ENC) or TEXT | hash(ALG, ENC), where ALG is 'sha256', 'sha384', \
    'sha512', 'sha1' or 'md5', and ENC is 'hex' (the default), 'base64', 'base64url' or 'bytes'";

static CALL: LazyLock<Regex> = LazyLock::new(|| pattern(r"\|\s*(hmac|hash)\b\s*(\()?"));
static LITERAL: LazyLock<Regex> = LazyLock::new(|| pattern(STRING));
static PUNCTUATION: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r"{STRING}|[(\[{{,}}\])]")));

pub fn add_filters(environment: &mut Environment<'static>) {
    environment.add_filter("hash", |text: &Value, hash: &str, encoding: Option<&str>| {
        encode(&hash_named(hash)?.of(&bytes_of(text)?), encoding)
    });
    environment.add_filter("hmac", |text: &Value, hash: &str, key: &Value, encoding: Option<&str>| {
        encode(&hash_named(hash)?.hmac(&bytes_of(key)?, &bytes_of(text)?), encoding)
    });
    environment.add_filter("b64encode", |text: &str| STANDARD.encode(bytes::of(text)));
    environment.add_filter("b64decode", b64decode);
}

fn bytes_of(value: &Value) -> Result<Vec<u8>, Error> {
    spell(value).map(|text| bytes::of(&text))
}

fn hash_named(name: &str) -> Result<Hash, Error> {
    let found = HASHES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    // The name is not quoted: it is the key if the arguments are in the wrong order.
    found.map(|(_, hash)| *hash).ok_or_else(|| invalid(format!("the algorithm is unknown; {USAGE}")))
}

fn encode(digest: &[u8], encoding: Option<&str>) -> Result<String, Error> {
    match encoding.unwrap_or("hex") {
        "hex" => Ok(hex(digest)),
        "base64" => Ok(STANDARD.encode(digest)),
        "base64url" => Ok(URL_SAFE_NO_PAD.encode(digest)),
        "bytes" => Ok(bytes::as_text(digest)),
        _ => Err(invalid(format!("the encoding is unknown; {USAGE}"))),
    }
}

/// Either alphabet, with or without padding and line breaks.
fn b64decode(text: &str) -> Result<String, Error> {
    let standard: String = text.split_whitespace().collect::<String>().replace('-', "+").replace('_', "/");
    let decoded = STANDARD_NO_PAD.decode(standard.trim_end_matches('='));
    decoded
        .map(|decoded| bytes::as_readable_text(&decoded))
        .map_err(|_| invalid("the text is not base64".into()))
}

/// One use of `hmac` or `hash`.
struct Call {
    has_key: bool,
    arguments: Vec<Range<usize>>,
}

fn calls(code: &str) -> impl Iterator<Item = Call> {
    CALL.captures_iter(code).map(|found| Call {
        has_key: &found[1] == "hmac",
        arguments: found.get(2).map(|opening| arguments(code, opening.end())).unwrap_or_default(),
    })
}

/// The arguments that begin at `start`. If they are never closed, the last runs to the end.
fn arguments(code: &str, mut start: usize) -> Vec<Range<usize>> {
    let (mut found, mut depth, mut end, offset) = (Vec::new(), 0, code.len(), start);
    for mark in PUNCTUATION.find_iter(&code[offset..]) {
        match mark.as_str() {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth > 0 => depth -= 1,
            ")" => {
                end = offset + mark.start();
                break;
            }
            "," if depth == 0 => {
                found.push(start..offset + mark.start());
                start = offset + mark.end();
            }
            _ => {}
        }
    }
    found.extend(Some(start..end).filter(|last| !code[last.clone()].trim().is_empty()));
    found
}

/// Checks the arguments as far as they are literals.
pub fn check(code: &str) -> Parsed<()> {
    let in_strings: Vec<_> = LITERAL.find_iter(code).map(|literal| literal.range()).collect();
    let is_real = |at: usize| !in_strings.iter().any(|string| string.contains(&at));
    for (call, _) in calls(code).zip(CALL.find_iter(code)).filter(|(_, found)| is_real(found.start())) {
        let needed = 1 + usize::from(call.has_key);
        let literal = |index: usize| {
            let argument = code[call.arguments.get(index)?.clone()].trim();
            (LITERAL.find(argument)?.len() == argument.len()).then(|| argument.trim_matches(['"', '\'']))
        };
        let cause = if !(needed..=needed + 1).contains(&call.arguments.len()) {
            "the wrong number of arguments"
        } else if call.has_key
            && literal(0).is_none()
            && literal(1).is_some_and(|key| hash_named(key).is_ok())
        {
            "its key before its algorithm"
        } else if literal(0).is_some_and(|name| hash_named(name).is_err()) {
            "an unknown algorithm"
        } else if literal(needed).is_some_and(|name| !ENCODINGS.contains(&name)) {
            "an unknown encoding"
        } else {
            continue;
        };
        return Err(Fault::new(
            format!("`{}` has {cause}", if call.has_key { "hmac" } else { "hash" }),
            USAGE,
        ));
    }
    Ok(())
}

/// The expressions that give `hmac` its keys, with those of the variables in them.
pub fn key_expressions(source: &str) -> Vec<&str> {
    static ASSIGNMENT: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"(?s)^[-+]?\s*(?:set|with)\s+(\w+)\s*=(.*)"));
    let mut keys: Vec<&str> = Vec::new();
    for code in code_in(source).collect::<Vec<_>>().into_iter().rev() {
        let is_in_a_key = |name: &str| {
            keys.iter()
                .any(|key| key.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == name))
        };
        let assigned = ASSIGNMENT.captures(code).filter(|found| is_in_a_key(&found[1]));
        keys.extend(assigned.and_then(|found| found.get(2)).map(|value| value.as_str()));
        keys.extend(
            calls(code)
                .filter(|call| call.has_key)
                .filter_map(|call| code.get(call.arguments.get(1)?.clone())),
        );
    }
    keys
}

/// `text` with stars for a key that is written out in a call of `hmac`.
pub fn without_keys(text: &str) -> String {
    let star = |literal: &Captures<'_>| {
        let inside = literal[0].trim_matches(['"', '\'']);
        if hash_named(inside).is_ok() || ENCODINGS.contains(&inside) {
            return literal[0].to_owned();
        }
        literal[0].chars().map(|c| if matches!(c, '"' | '\'') { c } else { '*' }).collect()
    };
    let (mut masked, mut copied) = (String::new(), 0);
    for argument in calls(text).filter(|call| call.has_key).flat_map(|call| call.arguments) {
        // A call inside an argument has been starred with it.
        if argument.start >= copied {
            masked += &text[copied..argument.start];
            masked += &LITERAL.replace_all(&text[argument.clone()], star);
            copied = argument.end;
        }
    }
    masked + &text[copied..]
}
