//! Follows a paged reply, and joins its items into one array.

use std::collections::HashSet;
use std::sync::Arc;

use http::header::LINK;
use serde_json::Value;

use super::{Outgoing, Reply, Shape, check_xml_lists};
use crate::config::{NextPage, Pages};
use crate::content::{Content, weighed};
use crate::failure::{Failure, FailureKind};
use crate::query::JsonPath;

pub struct Pager<'a> {
    pages: &'a Pages,
    /// The items so far, with commas between them.
    items: String,
    count: u64,
    urls: HashSet<String>,
    last_page: Option<u64>,
}

struct Page {
    items: String,
    count: u64,
    /// The next URL or cursor.
    pointer: Option<String>,
}

impl<'a> Pager<'a> {
    pub fn new(pages: &'a Pages) -> Self {
        Self { pages, items: String::new(), count: 0, urls: HashSet::new(), last_page: None }
    }

    /// Numbers the first request, unless the user has.
    pub fn begin(&self, request: &mut Outgoing) {
        match &self.pages.next {
            NextPage::Number { param } if number_in(request, param).is_none() => request.set_page(param, "1"),
            NextPage::Offset { param } if number_in(request, param).is_none() => request.set_page(param, "0"),
            _ => {}
        }
    }

    /// Takes the reply to `request`, and gives the request for the next page if there is one.
    pub async fn turn(&mut self, mut request: Outgoing, reply: &Reply) -> Result<Option<Outgoing>, Failure> {
        self.urls.insert(request.url.as_str().into());
        let page = self.read(reply).await?;
        let hash = xxhash_rust::xxh3::xxh3_64(page.items.as_bytes());
        let counts = matches!(self.pages.next, NextPage::Number { .. } | NextPage::Offset { .. });
        if counts && self.last_page.replace(hash) == Some(hash) {
            return Err(failure("two pages in a row are the same, which is a loop; check `pages.param`"));
        }
        if self.count > 0 && page.count > 0 {
            self.items.push(',');
        }
        self.items += &page.items;
        self.count += page.count;

        let link = || next_link(reply);
        match (&self.pages.next, page.pointer) {
            (NextPage::Link | NextPage::Url(_), pointer) => {
                let Some(next) = pointer.or_else(|| (self.pages.next == NextPage::Link).then(link).flatten())
                else {
                    return Ok(None);
                };
                let url = reply
                    .url
                    .join(&next)
                    .map_err(|_| failure("the address of the next page is not a URL"))?;
                if url.origin() != request.url.origin() {
                    return Err(failure(
                        "the next page is on another origin, which gets none of this entry's requests",
                    ));
                }
                request.follow(url);
            }
            (NextPage::Cursor { param, .. }, Some(cursor)) => request.set_page(param, &cursor),
            (NextPage::Number { param } | NextPage::Offset { param }, _) if page.count > 0 => {
                let step = if matches!(self.pages.next, NextPage::Number { .. }) { 1 } else { page.count };
                let next = number_in(&request, param).unwrap_or(0).saturating_add(step);
                request.set_page(param, &next.to_string());
            }
            _ => return Ok(None),
        }
        if self.urls.contains(request.url.as_str()) {
            return Err(failure("the next page is one already seen, which is a loop"));
        }
        // Counted pages end with an empty one, which is not held against the limit.
        if self.urls.len() >= self.pages.max as usize + usize::from(counts) {
            return Err(failure(&format!(
                "there are more pages than the `pages.max` of {}; raise it",
                self.pages.max
            )));
        }
        request.is_sequel = true;
        Ok(Some(request))
    }

    async fn read(&self, reply: &Reply) -> Result<Page, Failure> {
        let (content, items) = (reply.body.content.clone(), self.pages.items.clone());
        let pointer = match &self.pages.next {
            NextPage::Url(path) | NextPage::Cursor { path, .. } => Some(path.clone()),
            _ => None,
        };
        let is_xml = reply.body.shape == Shape::Xml;
        let page = weighed(content.body.len(), move || Page::read(&content, is_xml, items, pointer)).await;
        page.map_err(|cause| failure(&format!("page {}: {cause}", self.urls.len())))
    }

    pub fn finish(self) -> Content {
        Content::compact_json(format!("[{}]", self.items).into())
    }
}

impl Page {
    fn read(
        content: &Content,
        is_xml: bool,
        items: Option<Arc<JsonPath>>,
        pointer: Option<Arc<JsonPath>>,
    ) -> Result<Self, String> {
        let tree = content.tree().map_err(|error| error.to_string())?;
        let pointer = pointer.map_or(Ok(None), |path| path.first(&tree));
        let pointer = match pointer.map_err(|error| format!("`pages.next` {error}"))? {
            None | Some(Value::Null | Value::Bool(false)) => None,
            Some(Value::String(text)) => Some(text.clone()).filter(|text| !text.is_empty()),
            Some(Value::Number(number)) => Some(number.to_string()),
            Some(_) => return Err("`pages.next` must point at a string or a number".into()),
        };
        if let Some(path) = items.as_ref().filter(|_| is_xml) {
            check_xml_lists(path, &tree)?;
        }
        let selected = items
            .map(|path| path.select(&tree))
            .transpose()
            .map_err(|error| format!("`pages.items` {error}"))?;
        let items = match selected.as_ref().unwrap_or(&tree) {
            Value::Array(items) => items.as_slice(),
            Value::Null => &[],
            _ if is_xml => return Err("its items are not an array; name their element in `xml_lists`".into()),
            _ => return Err("its items are not an array; point `pages.items` at one".into()),
        };
        let texts: Vec<_> = items.iter().map(Value::to_string).collect();
        Ok(Self { items: texts.join(","), count: texts.len() as u64, pointer })
    }
}

fn failure(message: &str) -> Failure {
    FailureKind::Pages.because(message)
}

fn number_in(request: &Outgoing, param: &str) -> Option<u64> {
    request.url.query_pairs().find(|(name, _)| name == param)?.1.parse().ok()
}

/// The target of `rel="next"` (RFC 8288). A target may have commas and semicolons in it.
fn next_link(reply: &Reply) -> Option<String> {
    let lines = reply.headers.get_all(LINK).into_iter().filter_map(|line| line.to_str().ok());
    let mut links = lines.flat_map(|line| line.split('<').skip(1)).filter_map(|link| link.split_once('>'));
    let is_next = |parameter: &str| {
        parameter.split_once('=').is_some_and(|(name, relations)| {
            name.trim().eq_ignore_ascii_case("rel")
                && relations.split(['"', ' ', ',']).any(|relation| relation.eq_ignore_ascii_case("next"))
        })
    };
    links.find(|(_, parameters)| parameters.split(';').any(is_next)).map(|(target, _)| target.trim().into())
}
