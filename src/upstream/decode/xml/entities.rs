//! What `&…;` stands for. A declared entity is never expanded: it can name a file or an address, or multiply
//! without end.

use std::collections::HashMap;

use html5ever::data::{C1_REPLACEMENTS, NAMED_ENTITIES};

use super::Unreadable;

pub struct Entities {
    /// The DOCTYPE's entities, each with its character if it is declared as just one.
    declared: HashMap<String, Option<char>>,
    /// In a feed, an `&` that starts no reference is itself.
    is_feed: bool,
    pub met_bare_ampersand: bool,
}

impl Entities {
    pub fn new(is_feed: bool) -> Self {
        Self { declared: HashMap::new(), is_feed, met_bare_ampersand: false }
    }

    pub fn declare(&mut self, doctype: &str) {
        for declaration in doctype.split("<!ENTITY").skip(1) {
            let Some((name, rest)) = declaration.trim_start().split_once(char::is_whitespace) else {
                continue;
            };
            let literal = rest.split(['"', '\'']).nth(1).unwrap_or("");
            let character = match number_at(literal) {
                Some((code, "")) => char::from_u32(code),
                _ => literal.parse().ok(),
            };
            self.declared.insert(name.into(), character);
        }
    }

    /// Appends `raw` to `text`, with its references resolved.
    pub fn unescape(&mut self, mut raw: &str, text: &mut String) -> Result<(), Unreadable> {
        while let Some(start) = raw.find('&') {
            text.push_str(&raw[..start]);
            raw = self.resolve(&raw[start..], text)?;
        }
        text.push_str(raw);
        Ok(())
    }

    /// Appends what the reference at the start of `raw` stands for, and gives what follows it.
    fn resolve<'a>(&mut self, raw: &'a str, text: &mut String) -> Result<&'a str, Unreadable> {
        if let Some((character, rest)) = self.character_at(raw) {
            text.push(character);
            return Ok(rest);
        }
        let Some((name, rest)) = name_at(raw) else {
            return self.bare_ampersand(raw, text, || {
                "it is not XML: it has an `&` that starts no valid reference".into()
            });
        };
        let declared = self.declared.get(name);
        if let Some(built_in) = quick_xml::escape::resolve_xml_entity(name) {
            text.push_str(built_in);
        } else if let Some(html) =
            html_entity(name).filter(|html| declared.is_none_or(|own| *own == html.parse().ok()))
        {
            text.push_str(&html);
        } else if declared.is_some() {
            let cause =
                format!("it uses the entity `&{name:.40};` of its own DTD, and those are never expanded");
            return Err(Unreadable::because(cause));
        } else {
            return self
                .bare_ampersand(raw, text, || format!("it uses the unknown XML entity `&{name:.40};`"));
        }
        Ok(rest)
    }

    fn bare_ampersand<'a>(
        &mut self,
        raw: &'a str,
        text: &mut String,
        cause: impl FnOnce() -> String,
    ) -> Result<&'a str, Unreadable> {
        if !self.is_feed {
            return Err(Unreadable::because(cause()));
        }
        self.met_bare_ampersand = true;
        text.push('&');
        Ok(&raw[1..])
    }

    /// Feeds number their characters as web pages do: by windows-1252, and in surrogate pairs.
    fn character_at<'a>(&self, raw: &'a str) -> Option<(char, &'a str)> {
        let (code, rest) = number_at(raw)?;
        let exact = char::from_u32(code).filter(|_| code != 0);
        if !self.is_feed {
            return Some((exact?, rest));
        }
        let (character, rest) = match (code, number_at(rest)) {
            (0x80..0xa0, _) => (C1_REPLACEMENTS[code as usize - 0x80].or(exact), rest),
            (0xd800..0xdc00, Some((low @ 0xdc00..0xe000, rest))) => {
                (char::decode_utf16([code as u16, low as u16]).next()?.ok(), rest)
            }
            _ => (exact, rest),
        };
        Some((character.unwrap_or(char::REPLACEMENT_CHARACTER), rest))
    }
}

/// The name in `&name;`, and what follows it.
fn name_at(raw: &str) -> Option<(&str, &str)> {
    let inside = raw.strip_prefix('&')?;
    let (name, rest) = inside.split_at(inside.find(|c: char| !c.is_alphanumeric() && !"#_-.:".contains(c))?);
    Some((name, rest.strip_prefix(';')?))
}

/// The number in `&#233;` or `&#xE9;`, and what follows it.
fn number_at(raw: &str) -> Option<(u32, &str)> {
    let (name, rest) = name_at(raw)?;
    let digits = name.strip_prefix('#')?;
    let code =
        digits.strip_prefix(['x', 'X']).map_or_else(|| digits.parse(), |hex| u32::from_str_radix(hex, 16));
    Some((code.ok()?, rest))
}

fn html_entity(name: &str) -> Option<String> {
    let &(first, second) = NAMED_ENTITIES.get(format!("{name};").as_str())?;
    [first, second].into_iter().filter(|&code| code != 0).map(char::from_u32).collect()
}
