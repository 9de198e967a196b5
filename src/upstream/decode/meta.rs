//! The charset that an HTML page names in a `<meta>`.

use std::cell::Cell;

use encoding_rs::{Encoding, WINDOWS_1252, X_USER_DEFINED};
use html5ever::tokenizer::states::RawKind;
use html5ever::tokenizer::{
    BufferQueue, Tag, TagKind, Token, TokenSink, TokenSinkResult, Tokenizer, TokenizerOpts,
};

/// Browsers look at this many bytes, and further only while the page's head lasts.
const ALWAYS_SEARCHED: usize = 1024;
const MAX_SEARCHED: usize = 128 * 1024;
const IN_HEAD: [&str; 8] = ["base", "link", "meta", "noscript", "object", "script", "style", "title"];

#[derive(Default)]
struct Search {
    found: Cell<Option<&'static Encoding>>,
    is_past_head: Cell<bool>,
}

pub fn charset(page: &[u8]) -> Option<&'static Encoding> {
    let (tokenizer, input) =
        (Tokenizer::new(Search::default(), TokenizerOpts::default()), BufferQueue::default());
    for chunk in page.chunks(ALWAYS_SEARCHED).take(MAX_SEARCHED / ALWAYS_SEARCHED) {
        input.push_back(String::from_utf8_lossy(chunk).as_ref().into());
        let _ = tokenizer.feed(&input);
        if tokenizer.sink.found.get().is_some() || tokenizer.sink.is_past_head.get() {
            break;
        }
    }
    // A tag that could be read as ASCII is not in UTF-16, whatever it says.
    let found = tokenizer.sink.found.get()?;
    Some(if found == X_USER_DEFINED { WINDOWS_1252 } else { found.output_encoding() })
}

impl TokenSink for Search {
    type Handle = ();

    fn process_token(&self, token: Token, _line: u64) -> TokenSinkResult<()> {
        let Token::TagToken(tag) = token else { return TokenSinkResult::Continue };
        match (tag.kind, &*tag.name) {
            (TagKind::StartTag, "meta") => self.found.set(self.found.get().or_else(|| named_by(&tag))),
            (TagKind::StartTag, "script") => return TokenSinkResult::RawData(RawKind::ScriptData),
            (TagKind::StartTag, "style") => return TokenSinkResult::RawData(RawKind::Rawtext),
            (TagKind::StartTag, "title") => return TokenSinkResult::RawData(RawKind::Rcdata),
            (TagKind::StartTag, "html" | "head") => {}
            (_, name) if IN_HEAD.contains(&name) => {}
            _ => self.is_past_head.set(true),
        }
        TokenSinkResult::Continue
    }
}

fn named_by(meta: &Tag) -> Option<&'static Encoding> {
    let attribute = |name: &str| {
        let found = meta.attrs.iter().find(|attribute| &*attribute.name.local == name)?;
        Some(found.value.to_ascii_lowercase())
    };
    if let Some(name) = attribute("charset") {
        return Encoding::for_label_no_replacement(name.as_bytes());
    }
    attribute("http-equiv").filter(|header| header == "content-type")?;
    let content = attribute("content")?;
    let value = content.split("charset").skip(1).find_map(|rest| rest.trim_start().strip_prefix('='))?;
    let name = value.split(['"', '\'', ';', ' ', '\t', '\n']).find(|word| !word.is_empty())?;
    Encoding::for_label_no_replacement(name.as_bytes())
}
