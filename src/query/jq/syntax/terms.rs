//! Shorthand for building trees.
//!
//! The names that rewriting brings in contain `!`, so that no program can use or shadow them.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::{BinaryOp, Pattern};
use jaq_core::path::{Opt, Part, Path};

use super::Term;

pub fn call<'s>(name: &'s str, arguments: impl IntoIterator<Item = Term<'s>>) -> Term<'s> {
    Term::Call(name, arguments.into_iter().collect())
}

pub fn string(text: &str) -> Term<'_> {
    Term::Str(None, vec![StrPart::Str(text)])
}

pub fn binary<'s>(left: Term<'s>, operator: BinaryOp<&'s str>, right: Term<'s>) -> Term<'s> {
    Term::BinOp(Box::new(left), operator, Box::new(right))
}

/// `left | right`
pub fn pipe<'s>(left: Term<'s>, right: Term<'s>) -> Term<'s> {
    binary(left, BinaryOp::Pipe(None), right)
}

/// `source as $variable | body`
pub fn bind<'s>(source: Term<'s>, variable: &'s str, body: Term<'s>) -> Term<'s> {
    binary(source, BinaryOp::Pipe(Some(Pattern::Var(variable))), body)
}

/// `[items]`
pub fn array(items: Term<'_>) -> Term<'_> {
    Term::Arr(Some(Box::new(items)))
}

/// `base[part]`
pub fn step<'s>(base: Term<'s>, part: Part<Term<'s>>, opt: Opt) -> Term<'s> {
    match base {
        Term::Path(base, mut path) => {
            path.0.push((part, opt));
            Term::Path(base, path)
        }
        base => Term::Path(Box::new(base), Path(vec![(part, opt)])),
    }
}

/// `try body catch handler`, for the errors that may be caught.
pub fn try_catch<'s>(body: Term<'s>, handler: Term<'s>) -> Term<'s> {
    Term::TryCatch(Box::new(body), Some(Box::new(pipe(call("!caught", []), handler))))
}
