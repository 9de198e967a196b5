//! A URL with placeholders, none of which can change its shape.

use url::Url;

use super::{Reference, Scope, Template, jinja, page, syntax};
use crate::common::failure::{Failure, FailureKind};
use crate::config::fault::{Fault, Parsed};

#[derive(Clone, PartialEq)]
pub struct UrlTemplate(Template);

impl UrlTemplate {
    pub fn parse(source: &str) -> Parsed<(Self, Vec<Reference>)> {
        let source = source.trim();
        let (template, references) = Template::parse(source)?;
        let remedy = "write it like \"https://api.example.com/path\"";
        if source.starts_with('$') {
            return Err(Fault::new(
                "`$` does not insert a variable here",
                "write it like \"{{ env.BASE_URL }}/path\"",
            ));
        }
        if let Some(literal) = template.literal() {
            parse_url(literal).map_err(|cause| Fault::new(cause, remedy))?;
        } else if !["{", "http://", "https://"].iter().any(|start| source.to_lowercase().starts_with(start)) {
            return Err(Fault::new("it must start with http://, https:// or a placeholder", remedy));
        }
        let url = Self(template);
        if url.lets_choose_origin("args") {
            let remedy = "put `args` in the path or the query, after a `/` or `?`";
            return Err(Fault::new("`args` cannot choose the scheme, host or port", remedy));
        }
        if references.contains(&Reference::Page) && url.lets_choose_origin("page") {
            let remedy = "put `page` after a `/` or `?`; to follow a whole URL, `pages.next` is enough";
            return Err(Fault::new("`page` cannot choose the scheme, host or port", remedy));
        }
        Ok((url, references))
    }

    /// Whether `name` is used before the host and port have ended.
    pub fn lets_choose_origin(&self, name: &str) -> bool {
        let source = self.0.source();
        source.contains(name)
            && syntax::first_use_of(name, source).is_some_and(|at| {
                let before = syntax::TAG.replace_all(&source[..at], "");
                !before.split_once("://").map_or(&*before, |(_, rest)| rest).contains(['/', '?'])
            })
    }

    /// Whether it can be filled in only once `page` has a value.
    pub fn needs_a_page(&self) -> bool {
        page::needs_a_page(&page::without_page_parameters(self.0.source()))
    }

    pub fn template(&self) -> &Template {
        &self.0
    }

    /// What a `user:password@` before the host refers to.
    pub fn references_in_user_info(&self) -> Vec<Reference> {
        let user_info = self.host_source().rsplit_once('@').map(|(user_info, _)| Template::parse(user_info));
        user_info.and_then(Result::ok).map(|(_, references)| references).unwrap_or_default()
    }

    /// The text that decides the host. It is the same for most URLs that go to one.
    pub fn host_source(&self) -> &str {
        let source = self.0.source();
        let rest = source.split_once("://").map_or(source, |(_, rest)| rest);
        rest.split(['/', '?']).next().unwrap_or(rest)
    }

    /// The URL as far as it is known without rendering, if that includes its host.
    pub fn fixed_origin(&self) -> Option<Url> {
        let source = self.0.source();
        let fixed = &source[..source.find('{').unwrap_or(source.len())];
        let complete = fixed.len() == source.len() || fixed.split_once("://")?.1.contains(['/', '?']);
        complete.then(|| parse_url(fixed).ok())?
    }

    pub fn render(&self, scope: &Scope) -> Result<Url, Failure> {
        let url = self.render_unchecked(scope)?;
        if !scope.args.is_empty() {
            // The check at load can be fooled by `{% set %}`; this one cannot.
            let mut other = scope.clone();
            other.args.values_mut().for_each(|argument| argument.push('0'));
            if self.render_unchecked(&other).is_ok_and(|other| other.origin() != url.origin()) {
                return Err(FailureKind::Template.because("`args` cannot choose the scheme, host or port"));
            }
        }
        if let Some(first) = scope.without_previous().filter(|_| self.lets_choose_origin("previous"))
            && self.render_unchecked(&first)?.origin() != url.origin()
        {
            return Err(FailureKind::Template.because(
                "`previous` leads to another origin than the first request's; `freshd invalidate` starts again",
            ));
        }
        Ok(url)
    }

    fn render_unchecked(&self, scope: &Scope) -> Result<Url, Failure> {
        let refused =
            |cause| FailureKind::Template.because(format!("`url` is not valid once filled in: {cause}"));
        let source = self.0.source();
        if self.0.literal().is_some() {
            return parse_url(source).map_err(refused);
        }
        let source = &*if scope.has_page() { source.into() } else { page::without_page_parameters(source) };
        let rest = syntax::leading_placeholder(source).map_or(source, |(_, rest)| rest);
        let base = jinja::render(&jinja::TEXT, &source[..source.len() - rest.len()], scope)?;
        let filled = jinja::render(&jinja::URL, rest, scope)?;
        if dot_segments(&filled) > dot_segments(rest) {
            return Err(refused("an inserted value would climb the path".into()));
        }
        let base = if filled.starts_with('/') { base.trim().trim_end_matches('/') } else { base.trim() };
        parse_url(&format!("{base}{filled}")).map_err(refused)
    }
}

fn dot_segments(url: &str) -> usize {
    let path = url.split(['?', '#']).next().unwrap_or(url).to_lowercase().replace("%2e", ".");
    path.split(['/', '\\']).filter(|segment| matches!(*segment, "." | "..")).count()
}

/// The error never quotes the URL, which may hold a key.
pub fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) | Err(url::ParseError::RelativeUrlWithoutBase) => {
            Err("it must start with http:// or https://".into())
        }
        Err(error) => Err(error.to_string()),
    }
}
