//! What can be told about a term's outputs without running it.
//!
//! jq and jaq mostly differ where a term has several outputs or none, so the rest is left as it is, and quick.

use jaq_core::load::lex::StrPart;
use jaq_core::load::parse::{BinaryOp, Pattern};
use jaq_core::path::{Opt, Part};

use super::Term;

/// One output, and never an error.
pub fn is_plain(term: &Term<'_>) -> bool {
    match term {
        Term::Id | Term::Num(_) | Term::Var(_) | Term::Arr(None) => true,
        Term::Str(_, parts) => !parts.iter().any(|part| matches!(part, StrPart::Term(_))),
        Term::Call("null" | "true" | "false", arguments) => arguments.is_empty(),
        _ => false,
    }
}

/// One output, or else an error.
pub fn is_single(term: &Term<'_>) -> bool {
    match term {
        Term::Arr(_) => true,
        Term::Neg(inner) => is_single(inner),
        Term::Str(_, parts) => {
            parts.iter().all(|part| if let StrPart::Term(term) = part { is_single(term) } else { true })
        }
        Term::Obj(entries) => {
            entries.iter().all(|(key, value)| is_single(key) && value.as_ref().is_none_or(is_single))
        }
        Term::Path(base, path) => is_single(base) && path.0.iter().all(is_single_step),
        Term::IfThenElse(branches, otherwise) => {
            branches.iter().all(|(test, then)| is_single(test) && is_single(then))
                && otherwise.as_deref().is_none_or(is_single)
        }
        Term::BinOp(left, operator, right) => match operator {
            BinaryOp::Comma | BinaryOp::Pipe(Some(Pattern::Arr(_) | Pattern::Obj(_))) => false,
            BinaryOp::Update => true,
            BinaryOp::Assign | BinaryOp::UpdateMath(_) | BinaryOp::UpdateAlt => is_single(right),
            _ => is_single(left) && is_single(right),
        },
        Term::Call("!insert", arguments) => arguments.iter().all(is_single),
        Term::Call("!update", _) => true,
        other => is_plain(other),
    }
}

/// Whether `term` is like `.a[0][].b`. Changing such a path in one walk, as jaq does, gives jq's result.
pub fn is_direct_path(term: &Term<'_>) -> bool {
    let is_direct = |step: &(Part<Term<'_>>, Opt)| match step {
        (Part::Index(key), Opt::Essential) => is_single(key),
        (Part::Range(None, None), Opt::Essential) => true,
        _ => false,
    };
    matches!(term, Term::Path(base, path) if matches!(**base, Term::Id) && path.0.iter().all(is_direct))
}

fn is_single_step(step: &(Part<Term<'_>>, Opt)) -> bool {
    match step {
        (_, Opt::Optional) | (Part::Range(None, None), _) => false,
        (Part::Index(key), _) => is_single(key),
        (Part::Range(start, end), _) => start.iter().chain(end).all(is_single),
    }
}
