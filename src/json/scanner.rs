//! Scans JSON in one pass, and validates every value that it reads or skips.

use std::borrow::Cow;

use indexmap::IndexMap;

use super::MAX_DEPTH;

/// A position in a document. It accepts only what a tree can hold, so it refuses half a surrogate pair.
#[derive(Clone)]
pub struct Scanner<'a> {
    rest: &'a [u8],
    depth: usize,
    /// `None` when the document must be compact already, so that white space is a syntax error.
    compactor: Option<Compactor<'a>>,
}

/// Gathers what lies between runs of white space.
#[derive(Clone)]
struct Compactor<'a> {
    copied: Vec<u8>,
    uncopied: &'a [u8],
}

/// A string as it is written, with its quotes.
#[derive(Clone, Copy)]
pub struct Quoted<'a> {
    pub literal: &'a [u8],
    pub has_escapes: bool,
}

/// Checks `text`, which lies inside `depth` arrays or objects, and drops its white space. What has none but at
/// its ends is not copied.
pub fn compact(text: &str, depth: usize) -> Option<Cow<'_, [u8]>> {
    let json = text.trim_matches([' ', '\t', '\n', '\r']).as_bytes();
    let compactor = Some(Compactor { copied: Vec::new(), uncopied: json });
    let mut scanner = Scanner { rest: json, depth, compactor };
    scanner.skip_value()?;
    scanner.end()?;
    let Compactor { mut copied, uncopied } = scanner.compactor?;
    if copied.is_empty() {
        return Some(uncopied.into());
    }
    copied.extend_from_slice(uncopied);
    Some(copied.into())
}

impl<'a> Scanner<'a> {
    /// Starts at the beginning of compact JSON. `None` if it is not UTF-8.
    pub fn new(json: &'a [u8]) -> Option<Self> {
        str::from_utf8(json).is_ok().then_some(Self { rest: json, depth: 0, compactor: None })
    }

    pub fn end(&self) -> Option<()> {
        self.rest.is_empty().then_some(())
    }

    pub fn bytes_left(&self) -> usize {
        self.rest.len()
    }

    /// The first byte of the next token.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        match *self.rest.first()? {
            ..=b' ' => self.peek_past_space(),
            byte => Some(byte),
        }
    }

    #[inline(always)]
    pub fn skip_value(&mut self) -> Option<()> {
        match self.peek()? {
            b'"' => self.string().map(drop),
            b'[' => self.skip_array(),
            b'{' => self.skip_object(),
            b't' => self.skip_word(b"true"),
            b'f' => self.skip_word(b"false"),
            b'n' => self.skip_word(b"null"),
            _ => after_number(self.rest).map(|rest| self.rest = rest),
        }
    }

    /// Consumes a value, and returns its bytes.
    pub fn value(&mut self) -> Option<&'a [u8]> {
        let start = self.rest;
        self.skip_value()?;
        Some(before(start, self.rest))
    }

    #[inline(always)]
    pub fn string(&mut self) -> Option<Quoted<'a>> {
        self.peek().filter(|&byte| byte == b'"')?;
        let (mut rest, mut has_escapes) = (&self.rest[1..], false);
        loop {
            match after_plain_text(rest) {
                [b'"', after @ ..] => {
                    let literal = before(self.rest, after);
                    self.rest = after;
                    return Some(Quoted { literal, has_escapes });
                }
                [b'\\', escape @ ..] => (rest, has_escapes) = (after_escape(escape)?, true),
                _ => return None,
            }
        }
    }

    /// Consumes an array. `read` is called at the start of each item, and must consume that item.
    #[inline(always)]
    pub fn each_item(&mut self, read: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        self.each_between(b'[', b']', read)
    }

    /// Consumes an object. `read` gets each field's name, and must consume its value.
    #[inline(always)]
    pub fn each_field(&mut self, mut read: impl FnMut(&mut Self, Quoted<'a>) -> Option<()>) -> Option<()> {
        self.each_between(b'{', b'}', |scanner| {
            let name = scanner.string()?;
            scanner.take().filter(|&byte| byte == b':')?;
            read(scanner, name)
        })
    }

    /// Consumes an object, and returns what `read` makes of each field. As in a tree, a name that is repeated
    /// has its first position and its last value.
    pub fn fields<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<IndexMap<Cow<'a, str>, T>> {
        let mut fields = IndexMap::new();
        self.each_field(|scanner, name| {
            fields.insert(name.text()?, read(scanner)?);
            Some(())
        })?;
        Some(fields)
    }

    #[inline(always)]
    fn each_between(
        &mut self,
        opening: u8,
        closing: u8,
        mut read: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.take().filter(|&byte| byte == opening && self.depth + 1 < MAX_DEPTH)?;
        if self.peek()? == closing {
            return self.take().map(drop);
        }
        self.depth += 1;
        loop {
            read(self)?;
            match self.take()? {
                b',' => {}
                byte if byte == closing => break,
                _ => return None,
            }
        }
        self.depth -= 1;
        Some(())
    }

    fn skip_array(&mut self) -> Option<()> {
        self.each_item(Self::skip_value)
    }

    fn skip_object(&mut self) -> Option<()> {
        self.each_field(|scanner, _| scanner.skip_value())
    }

    #[inline(always)]
    fn skip_word(&mut self, word: &[u8]) -> Option<()> {
        self.rest.strip_prefix(word).map(|rest| self.rest = rest)
    }

    #[inline(always)]
    fn take(&mut self) -> Option<u8> {
        self.peek()?;
        self.rest.split_off_first().copied()
    }

    #[inline(never)]
    fn peek_past_space(&mut self) -> Option<u8> {
        let Compactor { copied, uncopied } = self.compactor.as_mut()?;
        if copied.is_empty() {
            copied.reserve(uncopied.len());
        }
        copied.extend_from_slice(before(uncopied, self.rest));
        while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = self.rest {
            self.rest = rest;
        }
        *uncopied = self.rest;
        self.rest.first().copied()
    }
}

impl<'a> Quoted<'a> {
    pub fn text(self) -> Option<Cow<'a, str>> {
        if self.has_escapes {
            serde_json::from_slice(self.literal).ok().map(Cow::Owned)
        } else {
            str::from_utf8(self.between_quotes()).ok().map(Cow::Borrowed)
        }
    }

    #[inline]
    pub fn is(self, text: &str) -> bool {
        if self.has_escapes {
            self.text().is_some_and(|own| own == text)
        } else {
            self.between_quotes() == text.as_bytes()
        }
    }

    fn between_quotes(self) -> &'a [u8] {
        &self.literal[1..self.literal.len() - 1]
    }
}

/// `whole` without `rest`, which is its end.
#[inline(always)]
fn before<'a>(whole: &'a [u8], rest: &[u8]) -> &'a [u8] {
    &whole[..whole.len() - rest.len()]
}

/// From the first quote, backslash or control character on. It looks at eight bytes at a time.
#[inline(always)]
fn after_plain_text(mut text: &[u8]) -> &[u8] {
    const EACH_BYTE: u64 = u64::MAX / 255;
    // Sets the top bit of the first byte that is below `bound`, and of none before it.
    let below = |word: u64, bound: u8| word.wrapping_sub(EACH_BYTE * u64::from(bound)) & !word;
    let equal = |word: u64, byte: u8| below(word ^ (EACH_BYTE * u64::from(byte)), 1);
    while let Some((eight, rest)) = text.split_first_chunk() {
        let word = u64::from_le_bytes(*eight);
        let found = (equal(word, b'"') | equal(word, b'\\') | below(word, b' ')) & (EACH_BYTE << 7);
        if found != 0 {
            return &text[found.trailing_zeros() as usize / 8..];
        }
        text = rest;
    }
    let plain = text.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | ..b' ')).count();
    &text[plain..]
}

/// `escape` follows a backslash.
fn after_escape(escape: &[u8]) -> Option<&[u8]> {
    if let [b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', rest @ ..] = escape {
        return Some(rest);
    }
    match code_unit(escape)? {
        (0xd800..0xdc00, rest) => {
            let (second, rest) = code_unit(rest.strip_prefix(b"\\")?)?;
            (0xdc00..0xe000).contains(&second).then_some(rest)
        }
        (0xdc00..0xe000, _) => None,
        (_, rest) => Some(rest),
    }
}

/// Reads `u` and four hexadecimal digits.
fn code_unit(escape: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = escape.strip_prefix(b"u")?.split_first_chunk::<4>()?;
    let unit = digits.iter().try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))?;
    Some((unit, rest))
}

#[inline(always)]
fn after_number(number: &[u8]) -> Option<&[u8]> {
    let mut rest = match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', rest @ ..] => rest,
        whole => after_digits(whole)?,
    };
    if let [b'.', fraction @ ..] = rest {
        rest = after_digits(fraction)?;
    }
    match rest {
        [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] => after_digits(exponent),
        _ => Some(rest),
    }
}

/// Skips a run of digits. `None` if there is no digit.
#[inline(always)]
fn after_digits(digits: &[u8]) -> Option<&[u8]> {
    let mut rest = digits;
    while let [b'0'..=b'9', after @ ..] = rest {
        rest = after;
    }
    (rest.len() < digits.len()).then_some(rest)
}
