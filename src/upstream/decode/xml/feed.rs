//! Rewrites an RSS or Atom feed that is not well-formed as XML that is, the way feed readers take it.
//!
//! A feed that is cut short is not mended, since its list of posts would be wrong.

use quick_xml::events::BytesStart;

use super::{MAX_ELEMENT_DEPTH, Unreadable, too_deep};

const ROOTS: [&str; 3] = ["rss", "feed", "rdf:RDF"];
const POSTS: [&str; 2] = ["item", "entry"];
/// Elements that people paste HTML into, by the name after any prefix.
const PROSE: [&str; 7] = ["title", "subtitle", "description", "summary", "content", "encoded", "rights"];
/// How much may stand before the root, such as a PHP warning.
const MAX_PREAMBLE_LENGTH: usize = 16 * 1024;

#[derive(Clone, Copy)]
enum Token<'a> {
    /// With its references still escaped.
    Text(&'a str),
    /// A comment, CDATA section or processing instruction.
    Verbatim(&'a str),
    Start(Tag<'a>),
    End(&'a str),
}

#[derive(Clone, Copy)]
struct Tag<'a> {
    name: &'a str,
    /// All between the angle brackets, less the slash of an empty element.
    inside: &'a str,
    is_empty: bool,
}

/// Each token with its source. It ends early at a comment or CDATA section that is never closed.
#[derive(Clone)]
struct Tokens<'a>(&'a str);

#[derive(Default)]
struct Mender<'a> {
    xml: String,
    open: Vec<Open<'a>>,
}

struct Open<'a> {
    name: &'a str,
    /// Where in the output its first child starts. If it is never closed, it ends there.
    first_child: Option<usize>,
}

/// Where the root element starts, if `text` is a feed.
pub fn root(text: &str) -> Option<usize> {
    let mut offset = 0;
    for (token, source) in Tokens(&text[..text.floor_char_boundary(MAX_PREAMBLE_LENGTH)]) {
        match token {
            Token::Start(tag) if is_among(tag.name, &ROOTS) => return Some(offset),
            // What PHP wraps its warnings in.
            Token::Start(tag) if !is_among(tag.name, &["b", "br", "p", "pre", "font"]) => return None,
            _ => offset += source.len(),
        }
    }
    None
}

/// `feed` starts at the root element. Whatever follows that element is dropped.
pub fn mend(feed: &str) -> Result<String, Unreadable> {
    let (mut mender, mut tokens) = (Mender::default(), Tokens(feed));
    while let Some((token, _)) = tokens.next() {
        match token {
            Token::Text(text) => mender.xml += &text.replace('<', "&lt;"),
            Token::Verbatim(source) => mender.xml += source,
            Token::Start(tag) if is_prose(tag) => mender.prose(tag, &mut tokens)?,
            Token::Start(tag) => mender.start(tag)?,
            Token::End(name) => mender.end(name),
        }
        if mender.open.is_empty() {
            let has_second_feed =
                tokens.any(|(token, _)| matches!(token, Token::Start(tag) if is_among(tag.name, &POSTS)));
            return if has_second_feed {
                Err(Unreadable::because("the feed has posts after its end"))
            } else {
                Ok(mender.xml)
            };
        }
    }
    Err(cut_short())
}

fn cut_short() -> Unreadable {
    Unreadable::new("the feed's XML is cut short", "check the upstream")
}

fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// `media:content` holds elements, not prose.
fn is_prose(tag: Tag<'_>) -> bool {
    !tag.is_empty
        && tag.name != "media:content"
        && tag.name.rsplit(':').next().is_some_and(|name| is_among(name, &PROSE))
}

impl<'a> Mender<'a> {
    fn start(&mut self, tag: Tag<'a>) -> Result<(), Unreadable> {
        // A post ends where the next begins.
        if is_among(tag.name, &POSTS) {
            self.end(tag.name);
        }
        if self.open.len() > MAX_ELEMENT_DEPTH {
            return Err(too_deep());
        }
        if let Some(parent) = self.open.last_mut() {
            parent.first_child.get_or_insert(self.xml.len());
        }
        self.xml += &tag.well_formed();
        if !tag.is_empty {
            self.open.push(Open { name: tag.name, first_child: None });
        }
        Ok(())
    }

    /// An end tag that closes nothing is dropped.
    fn end(&mut self, name: &str) {
        let Some(depth) = self.open.iter().rposition(|open| open.name.eq_ignore_ascii_case(name)) else {
            return;
        };
        for (inside, open) in self.open.drain(depth..).enumerate().rev() {
            let keeps_children = inside == 0 || is_among(open.name, &POSTS) || open.name == "channel";
            let at = open.first_child.filter(|_| !keeps_children).unwrap_or(self.xml.len());
            self.xml.insert_str(at, &format!("</{}>", open.name));
        }
    }

    /// Markup in prose stays markup if it is well-formed, and is text if it is not.
    fn prose(&mut self, tag: Tag<'a>, tokens: &mut Tokens<'a>) -> Result<(), Unreadable> {
        let (mut as_markup, mut as_text) = (String::new(), String::new());
        loop {
            let (token, source) = tokens.next().ok_or_else(cut_short)?;
            let escaped = source.replace('<', "&lt;");
            match token {
                Token::End(name) if name.eq_ignore_ascii_case(tag.name) => break,
                Token::End(name) | Token::Start(Tag { name, .. })
                    if is_among(name, &POSTS) || name == tag.name =>
                {
                    return Err(Unreadable::because(format!(
                        "the feed's XML has a <{:.40}> that is never closed",
                        tag.name
                    )));
                }
                _ => {}
            }
            as_markup += if matches!(token, Token::Text(_)) { &escaped } else { source };
            as_text += if matches!(token, Token::Verbatim(_)) { source } else { &escaped };
        }
        self.start(tag)?;
        self.xml += if as_markup == as_text || !is_well_formed(&as_markup) { &as_text } else { &as_markup };
        self.end(tag.name);
        Ok(())
    }
}

fn is_well_formed(markup: &str) -> bool {
    let mut open = Vec::new();
    let is_in_place = |(token, _)| match token {
        Token::Start(tag) => {
            open.extend((!tag.is_empty).then_some(tag.name));
            tag.parsed().attributes().with_checks(false).all(|attribute| attribute.is_ok())
        }
        Token::End(name) => open.pop() == Some(name),
        Token::Text(_) | Token::Verbatim(_) => true,
    };
    Tokens(markup).all(is_in_place) && open.is_empty()
}

impl<'a> Tag<'a> {
    fn parsed(self) -> BytesStart<'a> {
        BytesStart::from_content(self.inside, self.name.len())
    }

    /// With a quoted value for each attribute.
    fn well_formed(self) -> String {
        let mut tag = format!("<{}", self.name);
        for attribute in self.parsed().html_attributes().with_checks(false).flatten() {
            if starts_with_name(attribute.key.0) && !attribute.key.0.contains(['"', '\'']) {
                tag += &format!(" {}=\"{}\"", attribute.key.0, attribute.value.replace('"', "&quot;"));
            }
        }
        tag + if self.is_empty { "/>" } else { ">" }
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = (Token<'a>, &'a str);

    fn next(&mut self) -> Option<Self::Item> {
        let text = self.0;
        let sections = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<?", "?>")];
        let (token, length) = match sections.into_iter().find(|(start, _)| text.starts_with(start)) {
            Some((start, end)) => {
                let length = start.len() + text[start.len()..].find(end)? + end.len();
                (Token::Verbatim(&text[..length]), length)
            }
            None => {
                let first = text.chars().next()?.len_utf8();
                let run = &text[..text[first..].find('<').map_or(text.len(), |next| first + next)];
                tag_at(run).unwrap_or((Token::Text(run), run.len()))
            }
        };
        self.0 = &text[length..];
        Some((token, &text[..length]))
    }
}

/// The tag that `text` starts with and its length. A `<` that starts none, as in `1 < 2`, is text.
fn tag_at(text: &str) -> Option<(Token<'_>, usize)> {
    let end = end_of_tag(text)?;
    let inside = text[..end].strip_prefix('<')?;
    let (is_end, inside) = inside.strip_prefix('/').map_or((false, inside), |inside| (true, inside));
    let (is_empty, inside) = inside.strip_suffix('/').map_or((false, inside), |inside| (true, inside));
    let name = inside.split([' ', '\t', '\r', '\n']).next()?;
    let is_name = starts_with_name(name) && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c));
    let token = if is_end { Token::End(name) } else { Token::Start(Tag { name, inside, is_empty }) };
    is_name.then_some((token, end + 1))
}

/// The first `>` outside quotes, or the first of all if a quote is left open.
fn end_of_tag(text: &str) -> Option<usize> {
    let mut quote = None;
    for (at, byte) in text.bytes().enumerate() {
        match (quote, byte) {
            (None, b'>') => return Some(at),
            (None, b'"' | b'\'') => quote = Some(byte),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    text.find('>')
}

fn starts_with_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
}
