//! Values from JSON text, built to take little memory.

use std::collections::HashMap;
use std::convert::Infallible;
use std::rc::Rc;

use foldhash::fast::RandomState;
use hifijson::token::Lex;
use hifijson::{Error, Expect, IterLexer, LexAlloc, SliceLexer};

use super::object::Names;
use super::{Number, Object, Text, Value};

/// jq's own limit.
const MAX_DEPTH: usize = 10_000;
/// Bounds the memory that is wasted on a document whose objects all have different names.
const MAX_REMEMBERED_NAMES: usize = 32_768;

#[derive(Default)]
struct Parser {
    /// The names and values of the objects that are still open, so that each gets exactly the room it needs.
    names: Vec<Text>,
    values: Vec<Value>,
    /// Lists of names that later objects can share.
    shared: HashMap<Box<[Text]>, Rc<Names>, RandomState>,
    remembered_names: usize,
}

impl Value {
    /// Reads one JSON value, in which a number may be anything that `tonumber` reads.
    pub fn parse(json: &[u8]) -> Result<Self, Error> {
        Parser::document(&mut SliceLexer::new(json))
    }

    /// Like [`Self::parse`], for text that is still arriving and so need never be held whole.
    pub fn parse_stream(json: impl Iterator<Item = u8>) -> Result<Self, Error> {
        Parser::document(&mut IterLexer::new(json.map(Ok::<_, Infallible>)))
    }
}

impl Parser {
    fn document(lexer: &mut impl LexAlloc) -> Result<Value, Error> {
        let mut parser = Self::default();
        lexer.exactly_one(Lex::ws_peek, |first, lexer| parser.value(first, lexer, 0))
    }

    fn value(&mut self, first: u8, lexer: &mut impl LexAlloc, depth: usize) -> Result<Value, Error> {
        match first {
            b'[' | b'{' if depth == MAX_DEPTH => Err(Error::Depth),
            b'"' => Ok(lexer.discarded().str_string()?.as_ref().into()),
            b'[' => {
                let mut items = Vec::new();
                lexer.discarded().seq(b']', Lex::ws_peek, |first, lexer| {
                    self.value(first, lexer, depth + 1).map(|item| items.push(item))
                })?;
                // A short array has room for four items. `shrink_to_fit` may leave it where it is.
                if items.len() < 4 {
                    items = items.as_slice().into();
                }
                Ok(items.into())
            }
            b'{' => {
                let outer_fields = self.names.len();
                lexer.discarded().seq(b'}', Lex::ws_peek, |_, lexer| self.field(lexer, depth + 1))?;
                Ok(self.close_object(outer_fields).into())
            }
            _ => word(lexer).ok_or(Expect::Value.into()),
        }
    }

    fn field(&mut self, lexer: &mut impl LexAlloc, depth: usize) -> Result<(), Error> {
        lexer.expect(Lex::ws_peek, b'"').ok_or(Expect::String)?;
        let name = lexer.str_string()?.as_ref().into();
        lexer.expect(Lex::ws_peek, b':').ok_or(Expect::Colon)?;
        let first = lexer.ws_peek().ok_or(Expect::Value)?;
        let value = self.value(first, lexer, depth)?;
        self.names.push(name);
        self.values.push(value);
        Ok(())
    }

    /// Makes an object of the fields after the first `outer_fields`.
    fn close_object(&mut self, outer_fields: usize) -> Object {
        let values: Vec<_> = self.values.drain(outer_fields..).collect();
        let names = self.shared_names(outer_fields);
        let own_names = self.names.drain(outer_fields..);
        let has_repeated_name = names.len() < values.len();
        if has_repeated_name { own_names.zip(values).collect() } else { Object::with_names(names, values) }
    }

    fn shared_names(&mut self, outer_fields: usize) -> Rc<Names> {
        let list = &self.names[outer_fields..];
        if let Some(names) = self.shared.get(list) {
            return names.clone();
        }
        let names: Rc<Names> = Rc::new(list.iter().cloned().collect());
        if list.len() <= MAX_REMEMBERED_NAMES {
            if self.remembered_names + list.len() > MAX_REMEMBERED_NAMES {
                self.shared.clear();
                self.remembered_names = 0;
            }
            self.remembered_names += list.len();
            self.shared.insert(list.into(), names.clone());
        }
        names
    }
}

fn word<L: LexAlloc>(lexer: &mut L) -> Option<Value> {
    let mut word = L::Bytes::default();
    lexer.write_until(&mut word, |byte| matches!(byte, b',' | b']' | b'}' | ..=b' '));
    match word.as_ref() {
        b"null" => Some(Value::Null),
        b"true" => Some(true.into()),
        b"false" => Some(false.into()),
        number => Number::parse(str::from_utf8(number).ok()?).map(Value::Number),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::common::testing::seeded;
    use crate::json::{parse_tree, samples};
    use crate::query::jq::value::Spelling;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn objects_that_share_names_keep_their_own_fields_in_order(json in samples::container()) {
            // As in jq, a number with a vast exponent is rounded.
            let json = regex::Regex::new("[eE][-+]?[0-9]{5,}").unwrap().replace_all(&json, "e1");
            let mut written = Vec::new();
            Value::parse_stream(json.bytes()).unwrap().write(&mut written, Spelling::Original).unwrap();
            let printed = |json: &[u8]| parse_tree(json).unwrap().to_string();
            prop_assert_eq!(printed(&written), printed(json.as_bytes()));
        }
    }

    #[test]
    fn changing_the_names_of_one_row_leaves_the_others_alone() {
        let mut rows = Value::parse(br#"[{"a":1,"b":2},{"a":3,"b":4},{"a":5,"b":6}]"#).unwrap();
        rows.set_path(&[0_i64.into(), "c".into()], true.into()).unwrap();
        rows.delete_paths(vec![&[1_i64.into(), "a".into()]]).unwrap();
        assert_eq!(rows.to_string(), r#"[{"a":1,"b":2,"c":true},{"b":4},{"a":5,"b":6}]"#);
    }
}
