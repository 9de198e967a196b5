//! `test`, `match`, `sub` and the other builtins with a regular expression.

mod dialect;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use fancy_regex::{Regex, RegexBuilder};
use jaq_core::box_iter::{box_once, then};
use jaq_core::{Bind, Cv, ValX};

use super::{Data, Native};
use crate::query::jq::value::{Error, Outcome, Text, Value, fail, refuse};
use dialect::Options;

const MAX_COMPILED: usize = 64;

type Patterns = HashMap<(Text, Options), Rc<Pattern>>;

thread_local! {
    /// Compiling costs far more than matching, and a program applies one pattern to many strings.
    static COMPILED: RefCell<Patterns> = RefCell::default();
}

struct Pattern {
    regex: Regex,
    /// The name of each group, if it has one.
    names: Vec<Option<String>>,
}

struct Search {
    text: Text,
    pattern: Rc<Pattern>,
    global: bool,
}

/// Where a match and its groups are, in bytes.
#[derive(Clone)]
struct Match {
    whole: Range<usize>,
    groups: Vec<Option<Range<usize>>>,
}

pub fn natives() -> Vec<Native> {
    let replace = jaq_core::Native::<Data>::new(|call| {
        then(replace(call), |outputs| match <[Value; 1]>::try_from(outputs) {
            Ok([only]) => box_once(Ok(only)),
            Err(several) => Box::new(several.into_iter().map(Ok)),
        })
    });
    vec![
        native!("_test", |input, flags, pattern| {
            let search = Search::new(&input, &pattern, &flags)?;
            search.pattern.regex.is_match(&*search.text).map(Value::from).map_err(gave_up)
        }),
        native!("_matches", |input, flags, pattern| Search::new(&input, &pattern, &flags)?.described()),
        native!("_captures", |input, flags, pattern| {
            let search = Search::new(&input, &pattern, &flags)?;
            Ok(search.matches()?.iter().map(|found| search.named_groups(found)).collect())
        }),
        native!("_scan", |input, flags, pattern| Search::new(&input, &pattern, &flags)?.scan()),
        native!("_split", |input, flags, pattern| Search::new(&input, &pattern, &flags)?.split()),
        ("_replace", [Bind::Var(()), Bind::Var(()), Bind::Fun(())].into(), replace),
    ]
}

impl Search {
    fn new(input: &Value, pattern: &Value, flags: &Value) -> Outcome<Self> {
        let Value::String(text) = input else {
            return Err(input.fails("cannot be matched, as it is not a string"));
        };
        let Value::String(pattern) = pattern else { return Err(pattern.fails("is not a string")) };
        let letters = match flags {
            Value::Null => "",
            _ => flags.as_str().ok_or_else(|| flags.fails("is not a string"))?,
        };
        if !letters.chars().all(|letter| "gixnsmpl".contains(letter)) {
            return Err(fail(format!("{flags} is not a valid modifier string")));
        }
        if letters.contains('l') {
            return Err(refuse("the regex flag `l` is not supported; use `[match(...)] | max_by(.length)`"));
        }
        let options = Options {
            ignore_case: letters.contains('i'),
            extended: letters.contains('x'),
            dot_matches_newline: letters.contains(['m', 'p']),
            not_empty: letters.contains('n'),
            ends_in_newline: text.ends_with('\n'),
            has_disputed_letters: dialect::has_disputed_letters(text),
        };
        Ok(Self { text: text.clone(), pattern: compiled(pattern, options)?, global: letters.contains('g') })
    }

    /// Unlike the crate's own iterator, jq also finds an empty match right after another match.
    fn matches(&self) -> Outcome<Vec<Match>> {
        let (mut matches, mut from) = (Vec::new(), 0);
        while from <= self.text.len() && (self.global || matches.is_empty()) {
            let found = self.pattern.regex.captures_from_pos(&*self.text, from).map_err(gave_up)?;
            let mut spans = found.iter().flat_map(|found| found.iter()).map(|group| Some(group?.range()));
            let Some(Some(whole)) = spans.next() else { break };
            let next_character = self.text[whole.end..].chars().next().map_or(1, char::len_utf8);
            let step = if whole.is_empty() { next_character } else { 0 };
            from = whole.end + step;
            // To jq the groups of an empty match are empty, even those in a look-ahead.
            let groups =
                spans.map(|span| if whole.is_empty() { span.and(Some(whole.clone())) } else { span });
            matches.push(Match { groups: groups.collect(), whole });
            if self.global && step > 1 {
                matches.extend(self.inside_character(from).into_iter().cycle().take(step - 1));
            }
        }
        Ok(matches)
    }

    /// After an empty match jq moves on by one byte. So a pattern that matches nothing anywhere, like `x*`,
    /// matches again at each further byte of a character, and jq reports that at the character's `end`.
    fn inside_character(&self, end: usize) -> Option<Match> {
        let found = self.pattern.regex.captures_from_pos("\u{80}\u{80}", '\u{80}'.len_utf8()).ok()??;
        let is_empty_there = found.get(0)?.range() == (2..2);
        let groups = found.iter().skip(1).map(|group| group.map(|_| end..end)).collect();
        is_empty_there.then_some(Match { whole: end..end, groups })
    }

    fn part(&self, span: Option<&Range<usize>>) -> Value {
        span.map(|span| self.text[span.clone()].into()).unwrap_or_default()
    }

    fn named_groups(&self, found: &Match) -> Value {
        let groups = self.pattern.names.iter().zip(&found.groups);
        Value::object(groups.filter_map(|(name, span)| Some((name.as_deref()?, self.part(span.as_ref())))))
    }

    fn scan(&self) -> Outcome {
        let scanned = |found: &Match| match &found.groups[..] {
            [] => self.part(Some(&found.whole)),
            groups => groups.iter().map(|span| self.part(span.as_ref())).collect(),
        };
        Ok(self.matches()?.iter().map(scanned).collect())
    }

    fn split(&self) -> Outcome {
        let (mut pieces, mut from) = (Vec::new(), 0);
        for Match { whole, .. } in self.matches()? {
            pieces.push(self.text.get(from..whole.start).unwrap_or_default().into());
            from = whole.end;
        }
        pieces.push(self.text[from..].into());
        Ok(pieces.into())
    }

    /// The objects of `match`, which counts in characters.
    fn described(&self) -> Outcome {
        let count = |span: Range<usize>| self.text[span].chars().count();
        // Counting on from the last offset keeps many matches in a long text cheap.
        let (mut byte, mut character) = (0, 0);
        let mut offset = |to: usize| {
            character = if to < byte { character - count(to..byte) } else { character + count(byte..to) };
            byte = to;
            Value::from(character)
        };
        let mut fields = |span: Option<&Range<usize>>| {
            [
                ("offset", span.map_or((-1_i64).into(), |span| offset(span.start))),
                ("length", span.cloned().map_or(0, count).into()),
                ("string", self.part(span)),
            ]
        };
        let describe = |found: Match| {
            let whole = fields(Some(&found.whole));
            let groups = found.groups.iter().zip(&self.pattern.names).map(|(span, name)| {
                let mut group = fields(span.as_ref());
                // jq orders the fields of an empty group differently.
                if span.as_ref().is_none_or(Range::is_empty) {
                    group.swap(1, 2);
                }
                let name = name.as_deref().map(Value::from).unwrap_or_default();
                Value::object(group.into_iter().chain([("name", name)]))
            });
            Value::object(whole.into_iter().chain([("captures", groups.collect())]))
        };
        Ok(self.matches()?.into_iter().map(describe).collect())
    }
}

/// `sub`. The nth result takes the nth output of the replacement at each match.
fn replace<'a>((mut context, input): Cv<'a, Data>) -> ValX<'a, Vec<Value>, Value> {
    let (replacement, replacement_context) = context.pop_fun();
    let [flags, pattern] = super::arguments(context);
    let search = Search::new(&input, &pattern, &flags)?;
    let (mut results, mut from) = (Vec::<String>::new(), 0);
    for found in search.matches()? {
        let gap = Value::from(search.text.get(from..found.whole.start).unwrap_or_default());
        let outputs = replacement.run((replacement_context.clone(), search.named_groups(&found)));
        for (nth, output) in outputs.enumerate() {
            results.resize(results.len().max(nth + 1), String::new());
            results[nth].push_str(&(gap.clone() + output?)?.into_text());
        }
        from = found.whole.end;
    }
    if results.is_empty() {
        return Ok(vec![input]);
    }
    Ok(results.into_iter().map(|result| (result + &search.text[from..]).into()).collect())
}

fn compiled(source: &Text, options: Options) -> Outcome<Rc<Pattern>> {
    COMPILED.with_borrow_mut(|compiled| {
        let key = (source.clone(), options);
        if let Some(known) = compiled.get(&key) {
            return Ok(known.clone());
        }
        let pattern = compile(source, options).map(Rc::new);
        let pattern =
            pattern.map_err(|cause| refuse(format!("the regex {source:?} cannot be used: {cause}")))?;
        if compiled.len() >= MAX_COMPILED {
            compiled.clear();
        }
        compiled.insert(key, pattern.clone());
        Ok(pattern)
    })
}

fn compile(source: &str, options: Options) -> Result<Pattern, String> {
    let (translated, names) = dialect::translate(source, options)?;
    let regex = RegexBuilder::new(&translated)
        .case_insensitive(options.ignore_case)
        .ignore_whitespace(options.extended)
        .dot_matches_new_line(options.dot_matches_newline)
        .find_not_empty(options.not_empty)
        // Backtracking needs no limit of its own, since the entry's `timeout` stops the program.
        .backtrack_limit(usize::MAX)
        .build();
    Ok(Pattern { regex: regex.map_err(|error| error.to_string())?, names })
}

fn gave_up(error: fancy_regex::Error) -> Error {
    refuse(format!("a regex could not be matched: {error}"))
}
