//! Follows a paged reply, and joins its items into one array.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::link::next_link;
use super::page::{Page, is_blank};
use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::Fingerprint;
use crate::config::{NextPage, Pages, Scope};
use crate::upstream::call::Call;
use crate::upstream::call::reply::Reply;
use crate::upstream::decode::Shape;
use crate::upstream::http::request::Outgoing;

pub struct Pager {
    pages: Arc<Pages>,
    /// The cursor, number or offset of the page to ask for.
    page: Option<Value>,
    /// Its address, where a reply has given one.
    link: Option<Url>,
    first_url: Option<Url>,
    pages_read: u32,
    /// The addresses or cursors so far.
    seen: HashSet<String>,
    last_items: Option<Fingerprint>,
    /// The items so far, with commas between them.
    items: String,
    count: usize,
    /// For the status.
    pub note: Option<String>,
}

impl Pager {
    pub fn new(pages: Arc<Pages>, scope: &Scope) -> Result<Self, Failure> {
        let start = pages.start.as_ref().map(|start| start.render(scope)).transpose()?;
        let page = match (start.filter(|start| !start.is_null()), &pages.next) {
            (Some(start), next) if next.is_counted() => {
                let number = spell(&start).parse::<u64>();
                Some(number.map_err(|_| failure("`pages.start` must give a whole number"))?.into())
            }
            (None, NextPage::Number) => Some(1.into()),
            (None, NextPage::Offset) => Some(0.into()),
            (start, _) => start.filter(|start| !is_blank(start) || pages.param.is_none()),
        };
        let (link, first_url, pages_read, seen, last_items, items, count, note) = Default::default();
        Ok(Self { pages, page, link, first_url, pages_read, seen, last_items, items, count, note })
    }

    pub fn is_at_first_page(&self) -> bool {
        self.pages_read == 0
    }

    pub fn pages_read(&self) -> u32 {
        self.pages_read
    }

    /// The bytes that it holds.
    pub fn size(&self) -> usize {
        self.items.capacity() + self.seen.iter().map(String::len).sum::<usize>()
    }

    /// The entry's own URL, filled in for the page to ask for.
    pub fn url(&self, call: &mut Call<'_>) -> Result<Url, Failure> {
        call.scope.set_page(self.page.as_ref());
        if self.is_at_first_page() { call.url() } else { call.url_of_later_page() }
    }

    /// The request for that page. Each is made anew, so that it has the credentials of its moment.
    pub fn request(&mut self, call: &mut Call<'_>) -> Result<Outgoing, Failure> {
        let url = self.url(call)?;
        let mut request = Outgoing::render(&call.spec.request, url, &call.scope)?;
        request.is_sequel = !self.is_at_first_page();
        if self.is_at_first_page() {
            self.first_url = Some(request.url.clone());
            if let Some(number) = self.number_given_in(&request) {
                self.page = Some(number.into());
                return Ok(request);
            }
        }
        if let Some(link) = &self.link {
            self.follow(link, &mut request);
        } else if let Some((param, page)) = self.pages.param.as_ref().zip(self.page.as_ref()) {
            request.set_page(param, &spell(page));
        }
        Ok(request)
    }

    /// The first number, if the user has put it into the query.
    fn number_given_in(&self, request: &Outgoing) -> Option<u64> {
        let Pages { param: Some(param), start: None, next, .. } = &*self.pages else { return None };
        parameter(&request.url, param).filter(|_| next.is_counted())?.parse().ok()
    }

    /// A link may repeat a token from the first page's query, and that token may since have been renewed.
    fn follow(&self, link: &Url, request: &mut Outgoing) {
        let own_url = request.url.clone();
        request.follow(link.clone());
        let Some(first_url) = self.first_url.as_ref().filter(|first| **first != own_url) else { return };
        for (name, value) in own_url.query_pairs() {
            if parameter(first_url, &name) != parameter(&own_url, &name) && parameter(link, &name).is_some() {
                request.replace_query(&name, &value);
            }
        }
    }

    /// Takes the reply to the request for `asked`, and says whether another page follows.
    /// `is_last` is the verdict of `until`.
    pub async fn turn(&mut self, asked: &Url, reply: &Reply, is_last: bool) -> Result<bool, Failure> {
        self.pages_read += 1;
        let Page { items, pointer, lookalike, .. } = self.read(reply, is_last).await?;
        self.note = lookalike.filter(|_| self.pages_read == 1 && !is_last).map(|name| {
            format!(
                "`pages.next` matches nothing, so only one page was read; the reply has a field `{name:.40}`"
            )
        });
        if self.pages.next.is_counted() {
            self.check_count(&items)?;
        }
        let room = self.pages.limit.map_or(usize::MAX, |limit| limit as usize - self.count);
        items.iter().take(room).for_each(|item| self.keep(item));
        if is_last || items.len() >= room {
            return Ok(false);
        }
        let has_next = match self.pages.next {
            NextPage::Link => {
                let unreadable =
                    |_| failure("the `Link` header names a next page, but its address cannot be read");
                self.go_to_link(next_link(&reply.headers).map_err(unreadable)?, asked, reply)?
            }
            NextPage::Url(_) => self.go_to_link(pointer.as_ref().map(scalar).transpose()?, asked, reply)?,
            NextPage::Cursor(_) => self.go_to_cursor(pointer)?,
            NextPage::Number => self.count_on(items.len().min(1)),
            NextPage::Offset => self.count_on(items.len()),
        };
        if has_next && !self.pages.next.is_counted() && self.pages_read >= self.pages.max {
            return Err(self.too_many_pages());
        }
        Ok(has_next)
    }

    async fn read(&self, reply: &Reply, is_last: bool) -> Result<Page, Failure> {
        let wrong = |cause: &str| {
            let said =
                reply.complaint().map(|words| format!(" (the reply says \"{words}\")")).unwrap_or_default();
            failure(&format!("page {}: {cause}{said}", self.pages_read))
        };
        let is_past_the_end = is_last && (!reply.status.is_success() || reply.body.shape == Shape::Empty);
        let takes_cursor_in_request =
            matches!(self.pages.next, NextPage::Cursor(_)) && self.pages.param.is_none();
        match Page::of(reply, &self.pages).await {
            Err(_) if is_past_the_end => Ok(Page::default()),
            Err(cause) => Err(wrong(&cause)),
            // GraphQL fails with a 200, and without items or a cursor that would look like the end.
            Ok(page)
                if page.has_errors
                    && (page.items.is_empty() || page.pointer.is_none())
                    && takes_cursor_in_request
                    && !is_past_the_end =>
            {
                Err(wrong("it has errors, and no items or no cursor"))
            }
            Ok(page) => Ok(page),
        }
    }

    fn check_count(&mut self, items: &[String]) -> Result<(), Failure> {
        let fingerprint = Fingerprint::of(items);
        if self.last_items.replace(fingerprint) == Some(fingerprint) {
            let place = if self.pages.param.is_some() { "`pages.param`" } else { "the place of {{ page }}" };
            return Err(failure(&format!("two pages in a row are the same, which is a loop; check {place}")));
        }
        // Counted pages end with an empty one, which is not held against the limit.
        if self.pages_read > self.pages.max && !items.is_empty() {
            Err(self.too_many_pages())
        } else {
            Ok(())
        }
    }

    fn keep(&mut self, item: &str) {
        if self.count > 0 {
            self.items.push(',');
        }
        self.items += item;
        self.count += 1;
    }

    fn go_to_link(&mut self, link: Option<String>, asked: &Url, reply: &Reply) -> Result<bool, Failure> {
        let Some(link) = link else { return Ok(false) };
        let url = reply.url.join(&link).ok().filter(|url| !url.cannot_be_a_base());
        let mut url = url.ok_or_else(|| failure("the address of the next page is not a URL"))?;
        if self.pages.rebase {
            let given = std::mem::replace(&mut url, asked.clone());
            url.set_path(given.path());
            url.set_query(given.query());
        } else if url.origin() != asked.origin() {
            return Err(failure(
                "the next page is on another origin, which gets none of this entry's requests; \
                 if that is the server's own address behind a proxy, set `pages.rebase = true`",
            ));
        }
        self.refuse_loop(Some(asked.to_string()), url.as_str())?;
        self.link = Some(url);
        Ok(true)
    }

    fn go_to_cursor(&mut self, cursor: Option<Value>) -> Result<bool, Failure> {
        let Some(cursor) = cursor else { return Ok(false) };
        // Only `{{ page }}` can take a list or an object, such as a compound key.
        let text = match &cursor {
            Value::Array(_) | Value::Object(_) if self.pages.param.is_none() => cursor.to_string(),
            other => scalar(other)?,
        };
        if matches!(text.as_str(), "[]" | "{}") && !cursor.is_string() {
            return Ok(false);
        }
        self.refuse_loop(self.page.as_ref().map(spell), &text)?;
        self.page = Some(cursor);
        Ok(true)
    }

    fn count_on(&mut self, step: usize) -> bool {
        let number = self.page.as_ref().and_then(Value::as_u64).unwrap_or(0);
        self.page = Some(number.saturating_add(step as u64).into());
        step > 0
    }

    fn refuse_loop(&mut self, present: Option<String>, next: &str) -> Result<(), Failure> {
        self.seen.extend(present);
        if self.seen.insert(next.into()) {
            return Ok(());
        }
        Err(failure("the next page is one already seen, which is a loop"))
    }

    fn too_many_pages(&self) -> Failure {
        failure(&format!("there are more pages than the `pages.max` of {}; raise it", self.pages.max))
    }

    pub fn finish(self) -> Content {
        Content::compact_json(format!("[{}]", self.items).into())
    }
}

fn failure(message: &str) -> Failure {
    FailureKind::Pages.because(message)
}

fn spell(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

fn scalar(pointer: &Value) -> Result<String, Failure> {
    let is_scalar = pointer.is_string() || pointer.is_number();
    is_scalar
        .then(|| spell(pointer))
        .ok_or_else(|| failure("`pages.next` must point at a string or a number"))
}

fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|(found, _)| found == name).map(|(_, value)| value.into())
}
