//! Translates jq's regular expressions, which are Oniguruma's in its Perl syntax, for fancy-regex.

/// Oniguruma's word characters. Outside brackets it adds [`LATIN_NUMBERS`].
const WORD: &str = r"\p{Alphabetic}\p{M}\p{Nd}\p{Pc}";
const LATIN_NUMBERS: &str = "²³¹¼½¾";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Options {
    pub ignore_case: bool,
    pub extended: bool,
    pub dot_matches_newline: bool,
    pub not_empty: bool,
    /// Whether the text to search ends in a line break. Only then do `^` and `$` need look-ahead, which is slow.
    pub ends_in_newline: bool,
    /// Whether the text to search [`has_disputed_letters`]. Only then does `\b` need look-around.
    pub has_disputed_letters: bool,
}

/// Whether the two engines disagree on what the words of `text` are.
pub fn has_disputed_letters(text: &str) -> bool {
    !text.is_ascii() && text.contains(|c| LATIN_NUMBERS.contains(c) || matches!(c, '\u{200c}' | '\u{200d}'))
}

type Translated<T = ()> = Result<T, String>;

/// The pattern, and the names of its groups. The groups in the pattern have none, as jq allows repeats.
pub fn translate(source: &str, options: Options) -> Translated<(String, Vec<Option<String>>)> {
    let mut translator = Translator { rest: source, out: String::new(), names: Vec::new(), options };
    while let Some(character) = translator.next() {
        translator.item(character)?;
    }
    Ok((translator.out, translator.names))
}

struct Translator<'a> {
    rest: &'a str,
    out: String,
    names: Vec<Option<String>>,
    options: Options,
}

/// What an escape or a member of a class stands for.
enum Member {
    Character(char),
    /// As it is written inside brackets.
    Set(String),
}

impl<'a> Translator<'a> {
    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn skip(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// The text before `end`, or all that is left. Both are consumed.
    fn until(&mut self, end: &str) -> &'a str {
        let (before, after) = self.rest.split_once(end).unwrap_or((self.rest, ""));
        self.rest = after;
        before
    }

    fn item(&mut self, character: char) -> Translated {
        let Options { ignore_case, extended, ends_in_newline, .. } = self.options;
        match character {
            '\\' => self.escape()?,
            '[' => self.class()?,
            '(' => self.group(),
            '{' => self.interval(),
            '#' if extended => {
                self.until("\n");
            }
            '$' if ends_in_newline => self.out.push_str(r"(?:$|(?=\n\z))"),
            '^' if ends_in_newline => self.out.push_str(r"(?:^(?!\z))"),
            // Case folding makes one letter two here, and the crate folds letter by letter.
            'ß' if ignore_case => self.out.push_str("(?:ß|ss)"),
            's' | 'S' if ignore_case && self.skip_second_s() => self.out.push_str("(?:ß|ss)"),
            _ => self.out.push(character),
        }
        Ok(())
    }

    fn skip_second_s(&mut self) -> bool {
        let after = self.rest.strip_prefix(['s', 'S']);
        after
            .filter(|after| !after.starts_with(['*', '+', '?', '{']))
            .map(|after| self.rest = after)
            .is_some()
    }

    fn group(&mut self) {
        self.out.push('(');
        let looks_behind = self.rest.starts_with("?<=") || self.rest.starts_with("?<!");
        let name = if !looks_behind && self.skip("?<") || self.skip("?P<") {
            Some(self.until(">"))
        } else if self.skip("?'") {
            Some(self.until("'"))
        } else if self.skip("?#") {
            self.until(")");
            return self.out.push_str("?#)");
        } else if self.skip("?(") {
            let condition = self.until(")");
            return self.out.push_str(&format!("?({condition})"));
        } else if self.rest.starts_with(['?', '*']) {
            return;
        } else {
            None
        };
        self.names.push(name.map(String::from));
    }

    /// A brace is an ordinary character unless it opens `{n}`, `{n,}` or `{n,m}`.
    fn interval(&mut self) {
        let is_count = |(inside, _): (&str, _)| {
            let (least, most) = inside.split_once(',').unwrap_or((inside, ""));
            !least.is_empty() && least.bytes().chain(most.bytes()).all(|byte| byte.is_ascii_digit())
        };
        self.out.push_str(if self.rest.split_once('}').is_some_and(is_count) { "{" } else { r"\{" });
    }

    fn escape(&mut self) -> Translated {
        let letter = self.next().ok_or("it ends in a backslash")?;
        let is_octal = self.rest.bytes().take(2).filter(|byte| matches!(byte, b'0'..=b'7')).count() == 2;
        let word = || format!("[{WORD}{LATIN_NUMBERS}]");
        let translated = match letter {
            'b' | 'B' if self.options.has_disputed_letters => {
                let look = if letter == 'b' { '=' } else { '!' };
                format!("(?{look}(?<={0})(?!{0})|(?<!{0})(?={0}))", word())
            }
            'A' | 'z' | 'b' | 'B' | 'G' | 'K' | 'R' => format!(r"\{letter}"),
            '1'..='9' if !is_octal => format!(r"\{letter}"),
            'Z' => r"(?=\n?\z)".into(),
            'N' => r"[^\n]".into(),
            'O' => "(?s:.)".into(),
            'w' => word(),
            'W' => format!("[^{WORD}{LATIN_NUMBERS}]"),
            'Q' => self.until(r"\E").chars().map(literal).collect(),
            'k' | 'g' if self.skip("<") => format!(r"\{letter}<{}>", self.group_reference()),
            'X' | 'y' | 'Y' => return Err(format!(r"`\{letter}` is not supported")),
            _ => match self.escaped(letter)? {
                Member::Character(character) => literal(character),
                // Outside brackets, `\p{Lu}` is upper case even when case is ignored.
                Member::Set(set) => format!("(?-i:[{set}])"),
            },
        };
        self.out.push_str(&translated);
        Ok(())
    }

    fn group_reference(&mut self) -> String {
        let name = self.until(">");
        let position = self.names.iter().rposition(|known| known.as_deref() == Some(name));
        position.map_or(name.into(), |at| (at + 1).to_string())
    }

    /// The escapes that mean the same inside brackets and outside.
    fn escaped(&mut self, letter: char) -> Translated<Member> {
        Ok(Member::Character(match letter {
            'd' | 'D' | 's' | 'S' => return Ok(Member::Set(format!(r"\{letter}"))),
            'w' | 'W' => return Ok(set(WORD, letter == 'W')),
            'p' | 'P' if self.skip("{") => {
                let negated = self.skip("^") != (letter == 'P');
                let name = self.until("}");
                let class = posix_class(&name.to_lowercase()).filter(|_| !name.eq_ignore_ascii_case("punct"));
                return Ok(set(class.unwrap_or(&format!(r"\p{{{name}}}")), negated));
            }
            'x' if self.skip("{") => code_point(self.until("}"), 16)?,
            'x' => Some(code_point(self.digits(2, 16), 16)?)
                .filter(char::is_ascii)
                .ok_or(r"write a character past `\x7f` as `\x{e9}`")?,
            '0'..='7' => code_point(&format!("{letter}{}", self.digits(2, 8)), 8)?,
            'c' => self.next().and_then(|key| char::from_u32(u32::from(key) & 0x1f)).unwrap_or('c'),
            'a' => '\x07',
            'b' => '\x08',
            'e' => '\x1b',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            other => other,
        }))
    }

    fn digits(&mut self, most: usize, radix: u32) -> &'a str {
        let count = self.rest.chars().take(most).take_while(|digit| digit.is_digit(radix)).count();
        let (digits, rest) = self.rest.split_at(count);
        self.rest = rest;
        digits
    }

    /// Here `[`, `&&`, `--` and `~~` are ordinary characters, where the crate would see set operations.
    fn class(&mut self) -> Translated {
        let mut class = String::from(if self.skip("^") { "[^" } else { "[" });
        loop {
            match self.member()? {
                Member::Set(set) => class.push_str(&set),
                Member::Character(first) => {
                    class.push_str(&literal(first));
                    if !self.rest.starts_with("-]") && self.skip("-") {
                        let Member::Character(last) = self.member()? else {
                            return Err("a range ends in a class".into());
                        };
                        class.push_str(&format!("-{}", literal(last)));
                    }
                }
            }
            if self.skip("]") {
                self.out.push_str(&(class + "]"));
                return Ok(());
            }
        }
    }

    fn member(&mut self) -> Translated<Member> {
        const UNCLOSED: &str = "a `[` is not closed";
        match self.next().ok_or(UNCLOSED)? {
            '\\' => {
                let letter = self.next().ok_or(UNCLOSED)?;
                self.escaped(letter)
            }
            '[' if self.rest.contains(":]") && self.skip(":") => {
                let negated = self.skip("^");
                Ok(set(posix_class(self.until(":]")).ok_or("it names an unknown POSIX class")?, negated))
            }
            character => Ok(Member::Character(character)),
        }
    }
}

fn set(members: &str, negated: bool) -> Member {
    Member::Set(if negated { format!("[^{members}]") } else { members.into() })
}

fn literal(character: char) -> String {
    format!(r"\x{{{:x}}}", u32::from(character))
}

fn code_point(digits: &str, radix: u32) -> Translated<char> {
    u32::from_str_radix(digits, radix)
        .ok()
        .and_then(char::from_u32)
        .ok_or("an escape names no character".into())
}

/// In jq these cover all of Unicode, and in the crate only ASCII.
fn posix_class(name: &str) -> Option<&'static str> {
    Some(match name {
        "alpha" => r"\p{Alphabetic}",
        "alnum" => r"\p{Alphabetic}\p{Nd}",
        "ascii" => r"\x{0}-\x{7f}",
        "blank" => r"\p{Zs}\t",
        "cntrl" => r"\p{Cc}",
        "digit" => r"\p{Nd}",
        "graph" => r"[^\s\p{Cc}\p{Cn}]",
        "lower" => r"\p{Lowercase}",
        "print" => r"[^\p{Cc}\p{Cn}]",
        "punct" => r"\p{P}\p{S}",
        "space" => r"\s",
        "upper" => r"\p{Uppercase}",
        "word" => WORD,
        "xdigit" => "0-9A-Fa-f",
        _ => return None,
    })
}
