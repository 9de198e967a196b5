//! Runs a path of names, indexes, slices and wildcards over a document's bytes, in one pass and with no tree.

use jsonpath_rust::parser::model::{Segment, Selector};

use super::MAX_NODES;
use crate::json::{Printer, Scanner};

/// One segment of a simple path.
#[derive(Clone, Debug, PartialEq)]
pub enum SimpleSegment {
    Name(Box<str>),
    Wildcard,
    /// A negative bound counts from the end.
    Items {
        start: i64,
        end: Option<i64>,
        step: i64,
    },
}

#[derive(Default)]
struct Walk {
    /// Each match is followed by a comma.
    matches: Printer,
    visited: usize,
}

impl SimpleSegment {
    pub fn of(segment: &Segment) -> Option<Self> {
        let Segment::Selector(selector) = segment else { return None };
        match *selector {
            Selector::Name(ref name) => Some(Self::Name(name.as_str().into())),
            Selector::Wildcard => Some(Self::Wildcard),
            Selector::Index(start) => {
                Some(Self::Items { start, end: Some(start.checked_add(1)?).filter(|&end| end != 0), step: 1 })
            }
            Selector::Slice(start, end, step @ (None | Some(1..))) => {
                Some(Self::Items { start: start.unwrap_or(0), end, step: step.unwrap_or(1) })
            }
            Selector::Slice(..) | Selector::Filter(_) => None,
        }
    }
}

/// The matches with commas between them, inside brackets if `as_array`. `None` if the answer needs a tree.
pub fn matches(simple_segments: &[SimpleSegment], json: &[u8], as_array: bool) -> Option<Vec<u8>> {
    let (mut scanner, mut walk) = (Scanner::new(json)?, Walk::default());
    walk.matches.json.extend(as_array.then_some(b'['));
    walk.follow(simple_segments, &mut scanner)?;
    scanner.end()?;
    if !as_array {
        walk.matches.json.pop();
        return Some(walk.matches.json);
    }
    // A value takes two bytes with its comma, so this much is surely within the limit.
    let is_within_limit = walk.visited <= MAX_NODES && walk.matches.json.len() <= 2 * MAX_NODES;
    walk.matches.close(b']');
    is_within_limit.then_some(walk.matches.json)
}

impl Walk {
    /// Consumes a value, and prints what `simple_segments` match in it.
    fn follow(&mut self, simple_segments: &[SimpleSegment], scanner: &mut Scanner<'_>) -> Option<()> {
        self.visited += 1;
        let Some((segment, further)) = simple_segments.split_first() else {
            return self.matches.value(scanner).map(|()| self.matches.json.push(b','));
        };
        match (segment, scanner.peek()?) {
            (SimpleSegment::Name(name), b'{') => self.follow_name(name, further, scanner),
            (SimpleSegment::Wildcard, b'{') => self.follow_fields(further, scanner),
            (SimpleSegment::Wildcard, b'[') => scanner.each_item(|scanner| self.follow(further, scanner)),
            (&SimpleSegment::Items { start, end, step }, b'[') => {
                let length = if start < 0 || end.is_some_and(i64::is_negative) { count(scanner)? } else { 0 };
                let position = |bound: i64| if bound < 0 { (length + bound).max(0) } else { bound };
                let range = position(start)..end.map_or(i64::MAX, position);
                let mut indexes = 0..;
                scanner.each_item(|scanner| {
                    let index = indexes.next()?;
                    let is_chosen = range.contains(&index) && (index - range.start) % step == 0;
                    if is_chosen { self.follow(further, scanner) } else { scanner.skip_value() }
                })
            }
            _ => scanner.skip_value(),
        }
    }

    fn follow_name(
        &mut self,
        wanted: &str,
        further: &[SimpleSegment],
        scanner: &mut Scanner<'_>,
    ) -> Option<()> {
        let before = self.matches.json.len();
        scanner.each_field(|scanner, name| {
            if !name.is(wanted) {
                return scanner.skip_value();
            }
            // Of a name that is repeated, only the last value counts.
            self.matches.json.truncate(before);
            self.follow(further, scanner)
        })
    }

    fn follow_fields(&mut self, further: &[SimpleSegment], scanner: &mut Scanner<'_>) -> Option<()> {
        let fields = scanner.fields(Scanner::value)?;
        fields.values().try_for_each(|field| self.follow(further, &mut Scanner::new(field)?))
    }
}

/// The length of the array that `scanner` is at.
pub fn count(scanner: &Scanner<'_>) -> Option<i64> {
    let mut length = 0;
    scanner.clone().each_item(|scanner| scanner.skip_value().map(|()| length += 1))?;
    Some(length)
}
