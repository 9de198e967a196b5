//! From a jq program's text to a tree that means to jaq what the text means to jq.

mod outputs;
mod patterns;
mod rewrite;
mod terms;
mod tokens;

use std::borrow::Cow;
use std::sync::LazyLock;

use jaq_core::load::lex::Token;
use jaq_core::load::{Lexer, Parser};
use regex::{Captures, Regex};

pub use rewrite::Rewriter;

use crate::query::QueryFault;

pub type Term<'s> = jaq_core::load::parse::Term<&'s str>;
pub type Definition<'s> = jaq_core::load::parse::Def<&'s str>;

pub fn parse(source: &str) -> Result<Term<'_>, QueryFault> {
    let tokens = Lexer::new(source)
        .lex()
        .map_err(|errors| mistake(errors.first().map(|(expected, found)| (expected.as_str(), *found))))?;
    let tokens = tokens::adapt_program(tokens, source)?;
    Parser::new(&tokens).parse(Parser::term).map_err(|errors| {
        mistake(
            errors.first().map(|(expected, found)| (expected.as_str(), Token::opt_as_str(*found, source))),
        )
    })
}

pub fn parse_definitions(source: &str) -> Option<Vec<Definition<'_>>> {
    let tokens = tokens::adapt_program(Lexer::new(source).lex().ok()?, source).ok()?;
    Parser::new(&tokens).parse(Parser::defs).ok()
}

/// Replaces an escape such as `\ud83d\ude00` by its character, as jaq's lexer takes each half alone.
pub fn join_surrogates(source: &str) -> Cow<'_, str> {
    static ESCAPE: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"\\\\|\\u[dD][89abAB][0-9a-fA-F]{2}\\u[0-9a-fA-F]{4}").ok());
    let joined = |found: &Captures<'_>| match serde_json::from_str(&format!("\"{}\"", &found[0])) {
        Ok('\\') | Err(_) => found[0].to_owned(),
        Ok(character) => character.to_string(),
    };
    match source.contains("\\u").then(|| ESCAPE.as_ref()).flatten() {
        Some(escape) => escape.replace_all(source, joined),
        None => source.into(),
    }
}

fn mistake(first: Option<(&str, &str)>) -> QueryFault {
    let cause = match first.unwrap_or(("term", "")) {
        (expected, "") => format!("the jq program ends where it needs: {expected}"),
        (expected, found) => format!("the jq program has `{found:.20}` where it needs: {expected}"),
    };
    QueryFault::new(cause, "write a filter such as `.items | map(.name)`")
}
