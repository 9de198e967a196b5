//! jq's builtins: native filters in this folder, definitions in `prelude.jq`, and jaq's for all the rest.

/// A filter with one output, written as a closure over its input and its arguments' values.
macro_rules! native {
    ($name:literal, |$input:pat_param $(, $argument:ident)*| $body:expr) => {{
        const ARITY: usize = <[&str]>::len(&[$(stringify!($argument)),*]);
        let filter = jaq_core::Native::<$crate::query::jq::builtins::Data>::new(|(context, input)| {
            fn body($input: Value $(, $argument: Value)*) -> Outcome {
                $body
            }
            let [$($argument),*] = $crate::query::jq::builtins::arguments::<ARITY>(context);
            jaq_core::native::bome(body(input $(, $argument)*))
        });
        ($name, jaq_core::native::v(ARITY), filter)
    }};
}

mod collections;
mod control;
mod formats;
mod math;
mod regex;
mod strings;
mod time;

use std::sync::LazyLock;

use jaq_core::Ctx;

use super::syntax::{self, Definition};
use super::value::{Outcome, Value};

pub type Data = jaq_core::data::JustLut<Value>;
type Native = jaq_core::native::Fun<Data>;

/// jaq's native filters that `prelude.jq` wraps, and its names for them.
const WRAPPED: [(&str, &str); 7] = [
    ("limit", "_jaq_limit"),
    ("skip", "_jaq_skip"),
    ("range", "_jaq_range"),
    ("fromdateiso8601", "_jaq_fromdate"),
    ("strftime", "_jaq_strftime"),
    ("strflocaltime", "_jaq_strflocaltime"),
    ("strptime", "_jaq_strptime"),
];

/// If two native filters have the same name, the first is used.
pub fn natives() -> impl Iterator<Item = Native> {
    let jaq = || jaq_core::funs().chain(jaq_std::funs()).filter(|(name, ..)| *name != "env");
    let wrapped = jaq().filter_map(|(name, arguments, run)| {
        let (_, alias) = WRAPPED.iter().find(|(wrapped, _)| *wrapped == name)?;
        Some((*alias, arguments, run))
    });
    own_natives().chain(wrapped).chain(jaq())
}

/// If two definitions have the same name, the last is used. Any definition hides a native filter of its name.
pub fn definitions() -> &'static [Definition<'static>] {
    static DEFINITIONS: LazyLock<Vec<Definition<'static>>> = LazyLock::new(|| {
        let replaced: Vec<_> = own_natives().map(|(name, arguments, _)| (name, arguments.len())).collect();
        let jaq = jaq_core::defs().chain(jaq_std::defs());
        let kept = jaq.filter(|definition| !replaced.contains(&(definition.name, definition.args.len())));
        kept.chain(syntax::parse_definitions(include_str!("prelude.jq")).unwrap_or_default()).collect()
    });
    &DEFINITIONS
}

fn own_natives() -> impl Iterator<Item = Native> {
    let groups = [
        control::natives(),
        collections::natives(),
        strings::natives(),
        formats::natives(),
        math::natives(),
        regex::natives(),
        time::natives(),
    ];
    groups.into_iter().flatten().chain([native!("builtins", |_| Ok(signatures()))])
}

fn signatures() -> Value {
    let natives = natives().map(|(name, arguments, _)| (name, arguments.len()));
    let defined = definitions().iter().map(|definition| (definition.name, definition.args.len()));
    let public = natives.chain(defined).filter(|(name, _)| name.starts_with(char::is_alphabetic));
    let sorted: std::collections::BTreeSet<_> = public.collect();
    sorted.into_iter().map(|(name, arity)| format!("{name}/{arity}").into()).collect()
}

fn arguments<const N: usize>(mut context: Ctx<'_, Data>) -> [Value; N] {
    let mut values = std::array::from_fn(|_| context.pop_var());
    values.reverse();
    values
}
