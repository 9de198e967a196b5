//! Prints values as their tree would print: one spelling for each escape and exponent, and each name once.

use std::ops::Range;

use serde_json::Number;

use super::scanner::{Quoted, Scanner};

#[derive(Default)]
pub struct Printer {
    pub json: Vec<u8>,
    /// Where in `json` the names of the objects that are still open lie.
    names: Vec<Range<usize>>,
}

impl Printer {
    /// Consumes a value from `scanner`, and appends it to the output.
    pub fn value(&mut self, scanner: &mut Scanner<'_>) -> Option<()> {
        match scanner.peek()? {
            b'"' => self.string(scanner.string()?),
            b'[' => self.array(scanner),
            b'{' => self.object(scanner),
            b't' | b'f' | b'n' => scanner.value().map(|word| self.json.extend_from_slice(word)),
            _ => self.number(scanner.value()?),
        }
    }

    /// Ends an array or an object whose members are each followed by a comma.
    pub fn close(&mut self, bracket: u8) {
        self.json.pop_if(|last| *last == b',');
        self.json.push(bracket);
    }

    fn string(&mut self, string: Quoted<'_>) -> Option<()> {
        if string.has_escapes {
            return serde_json::to_writer(&mut self.json, &string.text()?).ok();
        }
        self.json.extend_from_slice(string.literal);
        Some(())
    }

    fn number(&mut self, literal: &[u8]) -> Option<()> {
        if literal.iter().any(|byte| matches!(byte, b'e' | b'E')) {
            let number: Number = str::from_utf8(literal).ok()?.parse().ok()?;
            self.json.extend_from_slice(number.as_str().as_bytes());
        } else {
            self.json.extend_from_slice(literal);
        }
        Some(())
    }

    fn array(&mut self, scanner: &mut Scanner<'_>) -> Option<()> {
        self.json.push(b'[');
        scanner.each_item(|scanner| self.value(scanner).map(|()| self.json.push(b',')))?;
        self.close(b']');
        Some(())
    }

    fn object(&mut self, scanner: &mut Scanner<'_>) -> Option<()> {
        let (start, outer_names) = (self.json.len(), self.names.len());
        self.json.push(b'{');
        scanner.each_field(|scanner, name| {
            let name_start = self.json.len();
            self.string(name)?;
            self.names.push(name_start..self.json.len());
            self.json.push(b':');
            self.value(scanner).map(|()| self.json.push(b','))
        })?;
        self.close(b'}');
        if self.repeats_a_name(outer_names) {
            self.merge_fields(start)?;
        }
        self.names.truncate(outer_names);
        Some(())
    }

    fn repeats_a_name(&mut self, outer_names: usize) -> bool {
        // Comparing the lengths first saves most comparisons of bytes.
        let spelling = |name: &Range<usize>| (name.len(), &self.json[name.clone()]);
        let names = &mut self.names[outer_names..];
        names.sort_unstable_by_key(spelling);
        names.array_windows().any(|[one, next]| spelling(one) == spelling(next))
    }

    /// Prints the object at `start` again, with each name once.
    fn merge_fields(&mut self, start: usize) -> Option<()> {
        let object = self.json.split_off(start);
        self.json.push(b'{');
        for (name, value) in Scanner::new(&object)?.fields(Scanner::value)? {
            serde_json::to_writer(&mut self.json, &name).ok()?;
            self.json.push(b':');
            self.json.extend_from_slice(value);
            self.json.push(b',');
        }
        self.close(b'}');
        Some(())
    }
}
