//! Parses HTML as a browser does, within limits. A small page can otherwise take quadratic time and memory.

use std::cell::Cell;

use ego_tree::NodeId;
use ego_tree::iter::Edge;
use html5ever::TokenizerResult;
use html5ever::tokenizer::{BufferQueue, Token, TokenSink, TokenSinkResult, Tokenizer, TokenizerOpts};
use html5ever::tree_builder::{Tracer, TreeBuilder, TreeBuilderOpts, TreeSink};
use scraper::{Html, HtmlTreeSink};

use super::{CssError, Deadline};

/// Chromium flattens what is deeper.
const MAX_DEPTH: usize = 512;
const MAX_NODES: usize = 1_000_000;
const MAX_ATTRIBUTES: usize = 1_000_000;
const MAX_ATTRIBUTES_OF_A_TAG: usize = 1024;
const MAX_PIECE_LENGTH: usize = 4096;

const TOO_DEEP: CssError = CssError::PastLimit("elements nested", MAX_DEPTH);

/// Passes tokens to the tree builder, and so knows where the tokenizer is.
struct Observer {
    builder: TreeBuilder<NodeId, HtmlTreeSink>,
    saw_token: Cell<bool>,
    /// Inside a `<script>` or the like, where `a<b` is no tag.
    is_in_raw_text: Cell<bool>,
}

/// What the tree has grown to.
#[derive(Default)]
struct Size {
    nodes: usize,
    attributes: usize,
}

#[derive(Default)]
struct Counter(Cell<usize>);

/// Feeds the parser one tag at a time, and checks the limits in between.
pub fn parse(html: &str, deadline: &Deadline) -> Result<Html, CssError> {
    let builder = TreeBuilder::new(HtmlTreeSink::new(Html::new_document()), TreeBuilderOpts::default());
    let observer = Observer { builder, saw_token: true.into(), is_in_raw_text: false.into() };
    // Decoding has removed the byte-order mark, and the tokenizer would otherwise strip one from each piece.
    let options = TokenizerOpts { discard_bom: false, ..TokenizerOpts::default() };
    let (tokenizer, input) = (Tokenizer::new(observer, options), BufferQueue::default());
    let (observer, mut rest, mut size) = (&tokenizer.sink, html, Size::default());
    while !rest.is_empty() {
        // The tokenizer compares each attribute with all before it, so they are counted before it sees them.
        let may_start_tag = observer.saw_token.take() && !observer.is_in_raw_text.get();
        if may_start_tag && count_attributes(rest) > MAX_ATTRIBUTES_OF_A_TAG {
            return Err(CssError::PastLimit("the attributes of one tag", MAX_ATTRIBUTES_OF_A_TAG));
        }
        let piece = first_piece(rest);
        rest = &rest[piece.len()..];
        input.push_back(piece.into());
        while !matches!(tokenizer.feed(&input), TokenizerResult::Done) {}
        size.check(&observer.builder.sink.0.borrow())?;
        observer.check_open_elements()?;
        deadline.check()?;
    }
    tokenizer.end();
    let page = tokenizer.sink.builder.sink.finish();
    if depth(&page) > MAX_DEPTH { Err(TOO_DEEP) } else { Ok(page) }
}

/// Up to the next `<`, so that each tag starts a piece.
fn first_piece(html: &str) -> &str {
    let longest = &html[..html.floor_char_boundary(MAX_PIECE_LENGTH)];
    longest.match_indices('<').find(|&(at, _)| at > 0).map_or(longest, |(at, _)| &longest[..at])
}

/// Counts the attributes of the tag that `html` starts with, and stops at one past the limit.
fn count_attributes(html: &str) -> usize {
    let [b'<', b'a'..=b'z' | b'A'..=b'Z' | b'/', tag @ ..] = html.as_bytes() else { return 0 };
    let (mut count, mut quote, mut previous, mut last_mark) = (0, None, b'a', b'a');
    let is_gap = |byte: u8| byte.is_ascii_whitespace() || byte == b'/';
    for &byte in tag {
        match (quote, byte) {
            (Some(open), _) if byte == open => (quote, previous, last_mark) = (None, b' ', byte),
            (Some(_), _) => {}
            (None, b'>') => break,
            (None, b'"' | b'\'') if last_mark == b'=' => quote = Some(byte),
            (None, _) if is_gap(byte) => previous = byte,
            (None, _) => {
                count += usize::from(is_gap(previous) && byte != b'=' && last_mark != b'=');
                (previous, last_mark) = (byte, byte);
            }
        }
        if count > MAX_ATTRIBUTES_OF_A_TAG {
            break;
        }
    }
    count
}

fn depth(page: &Html) -> usize {
    let (mut depth, mut deepest) = (0, 0);
    for edge in page.tree.root().traverse() {
        match edge {
            Edge::Open(node) if node.value().is_element() => depth += 1,
            Edge::Close(node) if node.value().is_element() => depth -= 1,
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

impl Size {
    /// Counts the nodes that are new since the last call.
    fn check(&mut self, page: &Html) -> Result<(), CssError> {
        let nodes = page.tree.values();
        let added = nodes.len() - self.nodes;
        let elements = nodes.rev().take(added).filter_map(|node| node.as_element());
        self.nodes += added;
        self.attributes += elements.map(|element| element.attrs.len()).sum::<usize>();
        if self.nodes > MAX_NODES {
            Err(CssError::PastLimit("elements and texts", MAX_NODES))
        } else if self.attributes > MAX_ATTRIBUTES {
            Err(CssError::PastLimit("attributes", MAX_ATTRIBUTES))
        } else {
            Ok(())
        }
    }
}

impl Observer {
    /// A rough bound on depth while the tree still changes. The builder holds an open element at most twice.
    fn check_open_elements(&self) -> Result<(), CssError> {
        let held = Counter::default();
        self.builder.trace_handles(&held);
        if held.0.get() > 3 * MAX_DEPTH { Err(TOO_DEEP) } else { Ok(()) }
    }
}

impl TokenSink for Observer {
    type Handle = NodeId;

    fn process_token(&self, token: Token, line: u64) -> TokenSinkResult<NodeId> {
        if matches!(token, Token::ParseError(_)) {
            return TokenSinkResult::Continue;
        }
        let is_tag = matches!(token, Token::TagToken(_));
        let result = self.builder.process_token(token, line);
        if is_tag {
            self.is_in_raw_text
                .set(matches!(result, TokenSinkResult::RawData(_) | TokenSinkResult::Plaintext));
        }
        self.saw_token.set(true);
        result
    }

    fn end(&self) {
        self.builder.end();
    }

    fn adjusted_current_node_present_but_not_in_html_namespace(&self) -> bool {
        self.builder.adjusted_current_node_present_but_not_in_html_namespace()
    }
}

impl Tracer for Counter {
    type Handle = NodeId;

    fn trace_handle(&self, _: &NodeId) {
        self.0.update(|count| count + 1);
    }
}
