//! Destructuring alternatives: `source as [$a] ?// {$a} | body`.

use jaq_core::load::parse::BinaryOp;

use super::terms::{array, binary, bind, call, pipe, try_catch};
use super::{Definition, Term};

pub type Pattern<'s> = jaq_core::load::parse::Pattern<&'s str>;

/// The key under which each alternative passes through jaq's parser.
pub const ALTERNATIVE: &str = "!alternative";

/// `source as pattern | body`. An error in an alternative, or in the body under it, moves on to the next.
pub fn destructure<'s>(source: Term<'s>, pattern: Pattern<'s>, body: Term<'s>) -> Term<'s> {
    let Some(alternatives) = alternatives(&pattern) else {
        return binary(source, BinaryOp::Pipe(Some(pattern)), body);
    };
    let variables = variables(&pattern);
    let attempt = |pattern: &Pattern<'s>| {
        let bound = self::variables(pattern);
        let argument =
            |name: &&'s str| if bound.contains(name) { Term::Var(*name) } else { call("null", []) };
        let body = call("!body", variables.iter().map(argument));
        binary(Term::Var("$!subject"), BinaryOp::Pipe(Some(pattern.clone())), body)
    };
    let or_else = |later, first| try_catch(first, pipe(Term::Var("$!input"), later));
    let attempts = alternatives.into_iter().rev().map(attempt).reduce(or_else).unwrap_or_default();
    let body = Definition { name: "!body", args: variables, body };
    Term::Def(vec![body], Box::new(bind(Term::Id, "$!input", bind(source, "$!subject", attempts))))
}

/// A source and a pattern without alternatives that bind the same values, for `reduce` and `foreach`.
pub fn without_alternatives<'s>(source: Term<'s>, pattern: Pattern<'s>) -> (Term<'s>, Pattern<'s>) {
    if alternatives(&pattern).is_none() {
        return (source, pattern);
    }
    let variables = variables(&pattern);
    let values = variables.iter().map(|name| Term::Var(*name));
    let values = values.reduce(|left, right| binary(left, BinaryOp::Comma, right)).unwrap_or_default();
    (
        destructure(source, pattern, array(values)),
        Pattern::Arr(variables.into_iter().map(Pattern::Var).collect()),
    )
}

fn alternatives<'p, 's>(pattern: &'p Pattern<'s>) -> Option<Vec<&'p Pattern<'s>>> {
    let Pattern::Obj(entries) = pattern else { return None };
    entries
        .iter()
        .map(|(key, pattern)| matches!(key, Term::Call(ALTERNATIVE, _)).then_some(pattern))
        .collect()
}

fn variables<'s>(pattern: &Pattern<'s>) -> Vec<&'s str> {
    let mut names = match pattern {
        Pattern::Var(name) => vec![*name],
        Pattern::Arr(items) => items.iter().flat_map(variables).collect(),
        Pattern::Obj(entries) => entries.iter().flat_map(|(_, pattern)| variables(pattern)).collect(),
    };
    names.sort_unstable();
    names.dedup();
    names
}
