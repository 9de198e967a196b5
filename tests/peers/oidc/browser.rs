//! Enough of a browser to say yes: it keeps cookies, follows redirects and submits each page's form.

use std::collections::BTreeMap;

use regex::Regex;
use url::Url;

use crate::support::{Reply, http_client};

/// Signs in as `account` and consents, starting at `url`. Gives the last page.
pub async fn consent(mut url: Url, account: &str) -> Reply {
    let action = Regex::new(r#"<form[^>]* action="([^"]+)""#).unwrap();
    let hidden = Regex::new(r#"<input type="hidden" name="(\w+)" value="([^"]*)""#).unwrap();
    let client = http_client();
    let mut cookies = BTreeMap::new();
    let mut request = client.get(url.clone());
    for _ in 0..20 {
        let jar: Vec<_> = cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let reply = Reply::to(request.header("cookie", jar.join("; "))).await;
        for header in reply.headers.get_all("set-cookie") {
            let (name, value) = header.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            cookies.insert(name.to_owned(), value.to_owned());
        }
        let page = reply.text();
        request = if let Some(location) = reply.header("location") {
            url = url.join(location).unwrap();
            client.get(url.clone())
        } else if let Some(form) = action.captures(&page) {
            url = url.join(&form[1]).unwrap();
            let mut fields = vec![("login", account), ("password", "any")];
            fields.extend(hidden.captures_iter(&page).map(|input| <(_, _)>::from(input.extract::<2>().1)));
            client.post(url.clone()).form(&fields)
        } else {
            return reply;
        };
    }
    panic!("the pages never ended, at {url}");
}
