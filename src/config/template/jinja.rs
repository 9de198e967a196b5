//! minijinja, set up so that values print as JSON has them and nothing missing passes as empty.

use std::fmt::Write;
use std::sync::LazyLock;

use chrono::{DateTime, SubsecRound, Utc};
use minijinja::syntax::SyntaxConfig;
use minijinja::{AutoEscape, Environment, Error, ErrorKind, State, UndefinedBehavior, Value};
use percent_encoding::percent_encode;
use serde_json::Value as Json;

use super::values::{PRECISE_NOW, from_json, invalid, spell, time, to_json};
use super::{Scope, bytes, signing, syntax};
use crate::common::failure::{Failure, FailureKind};
use crate::common::open_files::is_shortage;
use crate::common::text::UNRESERVED;
use crate::config::scalar::parse_duration;
use crate::policy::{Moment, Zone};

const FUEL: u64 = 1_000_000;
pub const USUAL_FILTERS: &str = "shift, date, unix, unix_ms, b64encode, fromjson or tojson";

pub static TEXT: LazyLock<Environment<'static>> = LazyLock::new(|| environment(false));
/// Percent-encodes what it inserts.
pub static URL: LazyLock<Environment<'static>> = LazyLock::new(|| environment(true));

fn environment(in_url: bool) -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_fuel(Some(FUEL));
    environment.set_debug(true);
    environment.remove_global("debug");
    if let Ok(syntax) = SyntaxConfig::builder().keep_trailing_newline(true).build() {
        environment.set_syntax(syntax);
    }
    environment.set_formatter(move |out, _, value| {
        let text = spell(value)?;
        let encoded =
            value.is_safe() && text.chars().all(|c| c.is_ascii_alphanumeric() || "%-._~".contains(c));
        Ok(if in_url && !encoded { out.write_str(&percent_encoded(&text)) } else { out.write_str(&text) }?)
    });
    environment.add_filter("urlencode", |value: &Value| {
        spell(value).map(|text| Value::from_safe_string(percent_encoded(&text)))
    });
    environment.add_filter("tojson", |value: &Value| to_json(value).map(|json| json.to_string()));
    environment.add_filter("fromjson", |text: &str| {
        crate::json::parse_tree(text.as_bytes())
            .map(|json| from_json(&json))
            .map_err(|error| invalid(format!("not JSON: {error}")))
    });
    signing::add_filters(&mut environment);
    environment.add_filter("shift", shift);
    environment.add_filter("date", date);
    environment.add_filter("unix", |time: &str| parse_time(time).map(|time| time.timestamp()));
    environment.add_filter("unix_ms", |state: &State, time: &str| {
        precise_time(state, time).map(|time| time.timestamp_millis())
    });
    environment
}

fn percent_encoded(text: &str) -> String {
    percent_encode(&bytes::of(text), UNRESERVED).to_string()
}

pub fn render(environment: &Environment<'static>, source: &str, scope: &Scope) -> Result<String, Failure> {
    let text = environment.render_str(source, scope.context(source)).map_err(|error| {
        let at = error.range().map_or(0, |range| range.start);
        let tag = syntax::TAG.find_iter(source).find(|tag| tag.end() > at);
        failure(tag.map_or("a template", |tag| tag.as_str()), &error)
    })?;
    refuse_raw_bytes(source, || &text)?;
    Ok(text)
}

fn refuse_raw_bytes<Text: AsRef<str>>(source: &str, result: impl FnOnce() -> Text) -> Result<(), Failure> {
    let can_make_bytes = source.contains("bytes") || source.contains("b64decode");
    if can_make_bytes && bytes::has_raw(result().as_ref()) {
        return Err(FailureKind::Template.because(
            "a template gives bytes that are not text; pass them through `b64encode`, `hash` or `hmac`",
        ));
    }
    Ok(())
}

pub fn has_filter(name: &str) -> bool {
    !TEXT.empty_state().apply_filter(name, &[]).is_err_and(|error| error.kind() == ErrorKind::UnknownFilter)
}

pub fn has_test(name: &str) -> bool {
    !TEXT.empty_state().perform_test(name, &[]).is_err_and(|error| error.kind() == ErrorKind::UnknownTest)
}

pub fn evaluate(expression: &str, scope: &Scope) -> Result<Json, Failure> {
    let value =
        TEXT.compile_expression(expression).and_then(|compiled| compiled.eval(scope.context(expression)));
    let json = value
        .and_then(|value| to_json(&value))
        .map_err(|error| failure(&format!("{{{{ {expression} }}}}"), &error))?;
    refuse_raw_bytes(expression, || json.to_string())?;
    Ok(json)
}

fn failure(placeholder: &str, error: &Error) -> Failure {
    let placeholder = signing::without_keys(placeholder);
    let failure = FailureKind::Template.because(match error.kind() {
        ErrorKind::UndefinedError => {
            format!("{placeholder} names something that does not exist; check the path")
        }
        kind => format!("{placeholder} failed: {}", error.detail().map_or(kind.to_string(), String::from)),
    });
    let cause = std::error::Error::source(error).and_then(|source| source.downcast_ref());
    if cause.is_some_and(is_shortage) { failure.own_shortage() } else { failure }
}

fn parse_time(text: &str) -> Result<DateTime<Utc>, Error> {
    let time = DateTime::parse_from_rfc3339(text)
        .map_err(|_| invalid("expected an RFC 3339 time, such as `now`".into()));
    time.map(|time| time.to_utc())
}

/// `now` prints in whole seconds, but a timestamp that serves as a nonce needs its milliseconds.
fn precise_time(state: &State, text: &str) -> Result<DateTime<Utc>, Error> {
    let time = parse_time(text)?;
    let now = state.lookup(PRECISE_NOW).and_then(|now| DateTime::from_timestamp_millis(now.as_i64()?));
    Ok(now.filter(|now| now.trunc_subsecs(0) == time).unwrap_or(time))
}

fn shift(from: &str, by: &str) -> Result<Value, Error> {
    let from = Moment::from(parse_time(from)?);
    let length = parse_duration(by.trim_start_matches(['-', '+'])).map_err(|fault| invalid(fault.cause))?;
    Ok(time(if by.starts_with('-') { from - length } else { from + length }))
}

fn date(state: &State, time: &str, format: &str, zone: Option<&str>) -> Result<String, Error> {
    let zone = zone.unwrap_or("UTC");
    let zone = Zone::named(zone).ok_or_else(|| invalid(format!("`{zone}` is not a time zone")))?;
    let mut text = String::new();
    write!(text, "{}", precise_time(state, time)?.with_timezone(&zone).format(format))
        .map_err(|_| invalid(format!("`{format}` is not a strftime format")))?;
    Ok(text)
}
