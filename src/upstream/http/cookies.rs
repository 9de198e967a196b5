//! The cookies of one fetch (RFC 6265).
//!
//! Expiry is judged by the server's own clock, since a device's is often years out.

use std::collections::BTreeMap;

use chrono::{Month, NaiveDate, NaiveTime};
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use url::{Origin, Url};

use super::request::Outgoing;
use crate::config::Scope;
use crate::policy::Moment;

/// As many as browsers keep for one site.
const MAX_COOKIES: usize = 180;

/// The oldest cookie comes first.
#[derive(Default)]
pub struct Jar(Vec<Cookie>);

struct Cookie {
    name: String,
    /// `None` once deleted, so that it still hides a cookie of that name in `headers`.
    value: Option<String>,
    set_by: Url,
    /// `None` for the host that set it, and no other.
    domain: Option<String>,
    path: String,
    is_secure: bool,
}

impl Jar {
    pub fn store(&mut self, url: &Url, headers: &HeaderMap, their_time: Moment, scope: &Scope) {
        for line in headers.get_all(SET_COOKIE) {
            let Some(cookie) = Cookie::parse(&String::from_utf8_lossy(line.as_bytes()), url, their_time)
            else {
                continue;
            };
            if let Some(value) = &cookie.value {
                scope.redactor().learn(value);
            }
            self.0.retain(|old| old.identity() != cookie.identity());
            if self.0.len() >= MAX_COOKIES {
                self.0.remove(0);
            }
            self.0.push(cookie);
        }
    }

    /// Adds the cookies that are due to `request`, in place of any that it has under the same names.
    pub fn add_to(&self, request: &mut Outgoing) {
        let mut due: Vec<_> = self.0.iter().filter(|cookie| cookie.goes_to(&request.url)).collect();
        if due.is_empty() {
            return;
        }
        due.sort_by_key(|cookie| std::cmp::Reverse(cookie.path.len()));
        let own = request.headers.remove(COOKIE);
        let own = String::from_utf8_lossy(own.as_ref().map_or(&[], HeaderValue::as_bytes));
        let is_replaced =
            |pair: &str| due.iter().any(|cookie| pair.split('=').next().map(str::trim) == Some(&cookie.name));
        let kept = own.split(';').map(str::trim).filter(|pair| !pair.is_empty() && !is_replaced(pair));
        let set = due.iter().filter_map(|cookie| Some(format!("{}={}", cookie.name, cookie.value.as_ref()?)));
        let line = set.chain(kept.map(String::from)).collect::<Vec<_>>().join("; ");
        if let Some(line) = HeaderValue::from_bytes(line.as_bytes()).ok().filter(|line| !line.is_empty()) {
            request.headers.insert(COOKIE, line);
        }
    }

    /// The newest value under each name, of the cookies that `origin` set.
    pub fn set_by(&self, origin: &Origin) -> BTreeMap<String, String> {
        let own = self.0.iter().filter(|cookie| cookie.set_by.origin() == *origin);
        own.filter_map(|cookie| Some((cookie.name.clone(), cookie.value.clone()?))).collect()
    }
}

impl Cookie {
    fn parse(line: &str, url: &Url, their_time: Moment) -> Option<Self> {
        let parsed = cookie::Cookie::parse(line).ok()?;
        let is_deleted = match parsed.max_age() {
            Some(age) => !age.is_positive(),
            None => parsed
                .expires_datetime()
                .map(|end| Moment::from_seconds(end.unix_timestamp() as f64))
                .or_else(|| unusual_expiry(line))
                .is_some_and(|end| end <= their_time),
        };
        let folder =
            url.path().rsplit_once('/').map(|(folder, _)| folder).filter(|folder| !folder.is_empty());
        Some(Self {
            name: parsed.name().into(),
            value: (!is_deleted).then(|| parsed.value().into()),
            set_by: url.clone(),
            domain: parsed.domain().filter(|domain| !domain.is_empty()).map(str::to_ascii_lowercase),
            path: parsed.path().filter(|path| path.starts_with('/')).or(folder).unwrap_or("/").into(),
            // A device that marks a cookie so over plain HTTP still wants it back.
            is_secure: parsed.secure() == Some(true) && url.scheme() == "https",
        })
    }

    fn identity(&self) -> (&str, Option<&str>, Option<u16>, &str) {
        (&self.name, self.domain.as_deref().or(self.set_by.host_str()), self.set_by.port(), &self.path)
    }

    fn goes_to(&self, url: &Url) -> bool {
        let is_for_host = match &self.domain {
            Some(domain) => is_in_domain(&self.set_by, domain) && is_in_domain(url, domain),
            None => url.host_str() == self.set_by.host_str(),
        };
        let rest = url.path().strip_prefix(&self.path);
        let is_for_path =
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/') || self.path.ends_with('/'));
        // The RFC ignores ports, but on a home server another port is another program.
        let is_for_port = url.port() == self.set_by.port();
        is_for_host && is_for_path && is_for_port && (!self.is_secure || url.scheme() == "https")
    }
}

/// The `Expires` of a line whose date is in none of the four forms that the `cookie` crate reads. Browsers know a
/// date's parts by their form, in any order (RFC 6265, section 5.1.1).
fn unusual_expiry(line: &str) -> Option<Moment> {
    let attributes = line.split(';').skip(1).filter_map(|attribute| attribute.split_once('='));
    date(attributes.filter(|(name, _)| name.trim().eq_ignore_ascii_case("expires")).last()?.1)
}

fn date(text: &str) -> Option<Moment> {
    let words = || text.split(|c: char| !c.is_ascii_alphanumeric() && c != ':');
    let time = words().find_map(|word| NaiveTime::parse_and_remainder(word, "%H:%M:%S").ok())?.0;
    let month = words().find_map(|word| word.get(..3)?.parse::<Month>().ok())?.number_from_month();
    let mut numbers = words().filter_map(|word| word.parse::<u16>().ok());
    let (day, year) = match (numbers.next()?, numbers.next()?) {
        (year @ 100.., day) | (day, year @ 100..) => (day, year),
        (day, year @ 70..) => (day, 1900 + year),
        (day, year) => (day, 2000 + year),
    };
    Some(NaiveDate::from_ymd_opt(year.into(), month, day.into())?.and_time(time).and_utc().into())
}

/// A top-level domain such as `com` has no hosts in it but itself.
fn is_in_domain(url: &Url, domain: &str) -> bool {
    let subdomain = url.domain().and_then(|host| host.strip_suffix(domain));
    url.host_str() == Some(domain)
        || (domain.contains('.') && subdomain.is_some_and(|rest| rest.ends_with('.')))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The `Cookie` header for `to`, which has `own` of its own, after https://id.shop.example/a/b has set `lines`.
    fn sent(lines: &[&str], to: &str, own: Option<&str>) -> Option<String> {
        let headers = lines.iter().map(|line| (SET_COOKIE, line.parse().unwrap())).collect();
        let (mut jar, now) = (Jar::default(), Moment::from_seconds(1_800_000_000.0));
        jar.store(&"https://id.shop.example/a/b".parse().unwrap(), &headers, now, &Scope::new(None, now));
        let mut request = Outgoing::new(http::Method::GET, to.parse().unwrap());
        request.headers.extend(own.map(|own| (COOKIE, own.parse().unwrap())));
        jar.add_to(&mut request);
        request.headers.get(COOKIE).map(|line| line.to_str().unwrap().into())
    }

    #[test]
    fn a_cookie_goes_where_its_attributes_say() {
        for (attributes, to, goes) in [
            ("", "https://id.shop.example/a/c", true),
            ("", "https://id.shop.example/ab", false),
            ("Path=/", "http://id.shop.example/", true),
            ("Path=/; Secure", "http://id.shop.example/", false),
            ("Path=/", "https://id.shop.example:8443/", false),
            ("Path=/", "https://x.id.shop.example/", false),
            ("Path=/; Domain=.Shop.example", "https://www.shop.example/", true),
            ("Path=/; Domain=shop.example", "https://myshop.example/", false),
            ("Path=/; Domain=other.example", "https://other.example/", false),
            ("Path=/; Domain=example", "https://other.example/", false),
            ("Expires=Thu, 01 Jan 1970 00:00:01 GMT", "https://id.shop.example/a", false),
            ("Expires=Thu, 01-Jan-1970 00:00:01 GMT; Max-Age=5", "https://id.shop.example/a", true),
        ] {
            assert_eq!(
                sent(&[&format!("k=v; {attributes}")], to, None).is_some(),
                goes,
                "{attributes} to {to}"
            );
        }
    }

    #[test]
    fn a_date_is_read_in_each_form_that_servers_write() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Mon, 6-NOVEMBER-1994 8:49:37 +0000",
            "1994 Nov 6 08:49:37",
        ] {
            assert_eq!(date(text), Some(Moment::from_seconds(784_111_777.0)), "{text}");
        }
        assert_eq!(date("01-Jan-38 00:00:00"), Some(Moment::from_seconds(2_145_916_800.0)));
        for text in ["", "0", "Session", "31 Feb 2020 00:00:00", "06 Nov 1994", "é 06 Növ 1994 08:49:37"] {
            assert_eq!(date(text), None, "{text}");
        }
    }

    #[test]
    fn a_line_needs_a_name_and_an_attribute_that_cannot_be_read_is_passed_over() {
        let parse =
            |line| Cookie::parse(line, &"https://a.example".parse().unwrap(), Moment::from_seconds(1e9));
        assert!(["", "flag", "=v", "; k=v"].into_iter().all(|line| parse(line).is_none()));
        let cookie = parse(" k = \"a=b\" ;SECURE; Domain=;").unwrap();
        assert_eq!((&*cookie.name, cookie.value.as_deref(), cookie.domain), ("k", Some("\"a=b\""), None));
        assert!(cookie.is_secure);
        for line in ["k=v; Max-Age=-1; Max-Age=soon", "k=v; expires=1994 Nov 6 08:49:37"] {
            assert_eq!(parse(line).unwrap().value, None, "{line}");
        }
    }

    #[test]
    fn the_server_replaces_and_deletes_cookies_of_the_entry() {
        let lines = ["sid=first; Path=/", "sid=new; Path=/", "gone=; Path=/; Max-Age=0", "deep=1"];
        let line = sent(&lines, "https://id.shop.example/a/", Some("sid=old; gone=1; theme=dark"));
        assert_eq!(line.as_deref(), Some("deep=1; sid=new; theme=dark"));
    }
}
