//! Respells the parts of jq's grammar that jaq's parser lacks, before it sees them.

use jaq_core::load::lex::{StrPart, Tok, Token};
use jaq_core::load::span;

use super::patterns::ALTERNATIVE;
use crate::query::QueryFault;

type Tokens<'s> = std::iter::Peekable<std::vec::IntoIter<Token<&'s str>>>;

pub fn adapt_program<'s>(
    mut tokens: Vec<Token<&'s str>>,
    source: &'s str,
) -> Result<Vec<Token<&'s str>>, QueryFault> {
    // A `module {...};` header describes the program and changes nothing.
    if let [Token("module", _), Token(header, _), Token(";", _), ..] = tokens[..]
        && header.starts_with('{')
    {
        tokens.drain(..3);
    }
    if let [Token("import" | "include", _), Token(_, Tok::Str(_)), ..] = tokens[..] {
        return Err(QueryFault::new("a jq program cannot import modules", "put their `def`s in the program"));
    }
    Ok(adapt(tokens, source))
}

fn adapt<'s>(tokens: Vec<Token<&'s str>>, source: &'s str) -> Vec<Token<&'s str>> {
    let tokens: Vec<_> = tokens.into_iter().map(|token| adapt_inside(token, source)).collect();
    let mut rest = tokens.into_iter().peekable();
    let mut adapted = Vec::new();
    // Where in `adapted` the source of each `reduce` or `foreach` starts, until its `as` is met.
    // `None` for an open `if`, inside which an `as` is its own.
    let mut folds: Vec<Option<usize>> = Vec::new();
    while let Some(token) = rest.next() {
        let is_key = rest.peek().is_some_and(|next| matches!(next.0, ":" | "," | "}"));
        match token {
            Token("reduce" | "foreach", Tok::Word) if !is_key => {
                adapted.push(token);
                folds.push(Some(adapted.len()));
            }
            Token("if", Tok::Word) if !is_key => {
                adapted.push(token);
                folds.push(None);
            }
            Token("end", Tok::Word) => {
                adapted.push(token);
                folds.pop_if(|open| open.is_none());
            }
            Token("as", Tok::Word) if !is_key => {
                // jq takes any expression as that source, and jaq a single term.
                if let Some(start) = folds.pop_if(|open| open.is_some()).flatten() {
                    let stream = adapted.split_off(start);
                    adapted.push(parenthesised(stream));
                }
                adapted.push(token);
                adapted.extend(patterns(&mut rest));
            }
            Token(".", Tok::Sym) => adapted.push(fraction(&token, &mut rest, source).unwrap_or(token)),
            _ => adapted.push(token),
        }
    }
    adapted
}

fn adapt_inside<'s>(Token(text, kind): Token<&'s str>, source: &'s str) -> Token<&'s str> {
    let adapt_part = |part| match part {
        StrPart::Term(term) => StrPart::Term(adapt_inside(term, source)),
        plain => plain,
    };
    match kind {
        Tok::Str(parts) => Token(text, Tok::Str(parts.into_iter().map(adapt_part).collect())),
        Tok::Block(inside) if text.starts_with('(') => Token(text, Tok::Block(shield(adapt(inside, source)))),
        Tok::Block(inside) => Token(text, Tok::Block(adapt(inside, source))),
        other => Token(text, other),
    }
}

/// The tree does not record parentheses, and the rewriter regroups `%` and `//` by jq's precedence.
/// A leading `. |` changes no result, and keeps what was in parentheses out of its reach.
fn shield(mut inside: Vec<Token<&str>>) -> Vec<Token<&str>> {
    if inside.iter().any(|token| matches!(token, Token("%" | "//", Tok::Sym))) {
        inside.splice(..0, [symbol("."), symbol("|")]);
    }
    inside
}

/// `.5`, which comes as a dot and a number.
fn fraction<'s>(dot: &Token<&'s str>, rest: &mut Tokens<'s>, source: &'s str) -> Option<Token<&'s str>> {
    let dot = span(source, dot.0);
    let digits = rest.next_if(|next| matches!(next.1, Tok::Num) && span(source, next.0).start == dot.end)?;
    Some(Token(&source[dot.start..dot.end + digits.0.len()], Tok::Num))
}

/// What follows `as`. Several patterns, joined by `?//`, become one with [`ALTERNATIVE`] for each key.
fn patterns<'s>(rest: &mut Tokens<'s>) -> Option<Token<&'s str>> {
    let mut patterns = vec![pattern(rest.next()?)];
    while rest.next_if(|next| next.0 == "?").is_some() {
        rest.next_if(|next| next.0 == "//")?;
        patterns.push(pattern(rest.next()?));
    }
    if patterns.len() == 1 {
        return patterns.pop();
    }
    let entry =
        |pattern| [parenthesised(vec![Token(ALTERNATIVE, Tok::Word)]), symbol(":"), pattern, symbol(",")];
    Some(Token("{", Tok::Block(patterns.into_iter().flat_map(entry).chain([symbol("}")]).collect())))
}

/// Spells `{$name: pattern}` as `{$name, name: pattern}`.
fn pattern(token: Token<&str>) -> Token<&str> {
    match token {
        Token(text, Tok::Block(inside)) if !text.starts_with('(') => {
            let mut adapted: Vec<Token<&str>> = Vec::new();
            for token in inside {
                if let (Some(&Token(variable, Tok::Var)), ":") = (adapted.last(), token.0) {
                    adapted.extend([symbol(","), Token(&variable[1..], Tok::Word)]);
                }
                adapted.push(pattern(token));
            }
            Token(text, Tok::Block(adapted))
        }
        other => other,
    }
}

fn parenthesised(mut inside: Vec<Token<&str>>) -> Token<&str> {
    inside.push(symbol(")"));
    Token("(", Tok::Block(inside))
}

fn symbol(text: &str) -> Token<&str> {
    Token(text, Tok::Sym)
}
