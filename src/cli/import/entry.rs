//! Turns what curl was asked for into an entry's keys.

use super::credentials::{Credentials, is_credential};
use super::document::{self, Value};
use super::flags::Command;
use super::target::Target;
use super::text::Text;
use super::{ImportError, aws, body};

/// Headers that describe one connection or one cached copy, and would be wrong on a later fetch.
const MANAGED_HEADERS: &[&str] = &[
    "accept-encoding",
    "connection",
    "content-length",
    "expect",
    "if-modified-since",
    "if-none-match",
    "keep-alive",
    "te",
    "transfer-encoding",
];

type Headers = Vec<(String, Text)>;

pub fn write(
    mut command: Command,
    name: Option<&str>,
    notes: &mut Vec<String>,
) -> Result<String, ImportError> {
    let target = match command.urls.as_slice() {
        [] => return Err(ImportError::NoUrl),
        [url] => Target::parse(url, command.literal_brackets, notes)?,
        urls => return Err(ImportError::SeveralUrls(urls.len())),
    };
    let name = name.map_or_else(|| target.suggested_name(), String::from);
    if !document::is_bare_key(&name) {
        return Err(ImportError::BadName(name));
    }
    if let Some(data) = command.data.take_if(|_| command.data_in_query)
        && !std::mem::replace(&mut command.query, vec![data]).is_empty()
    {
        notes.push("left out `--url-query`: curl does not send it either when `-G` has data".into());
    }
    let is_grant = command.data.as_ref().is_some_and(|data| data.filled("").contains("grant_type"));

    let mut entry = Entry { keys: Vec::new(), credentials: Credentials::for_entry(&name), notes };
    let mut headers = headers(&command, entry.notes)?;
    entry.address(&target, &command);
    entry.method(&command)?;
    let user = command.user.take().or(target.user.clone());
    match command.aws.take() {
        Some(provider) => {
            let token = remove(&mut headers, "x-amz-security-token");
            let keys = aws::keys(&provider, user, token, &target, &mut entry.credentials)?;
            entry.keys.push(("aws", keys));
        }
        None => entry.authorization(user, command.digest, &mut headers),
    }
    let body = entry.body(&mut command, &mut headers)?;
    entry.headers(headers);
    entry.keys.extend(body);
    entry.transport(command);
    if is_grant {
        entry.keys.push(("secret", Value::Bare("true".into())));
        entry
            .notes
            .push("this looks like a token request: the `oauth2` key would also track its expiry".into());
    }
    entry.ask_for_variables();
    Ok(document::print(&name, &entry.keys))
}

struct Entry<'a> {
    keys: Vec<(&'static str, Value)>,
    credentials: Credentials,
    notes: &'a mut Vec<String>,
}

impl Entry<'_> {
    fn address(&mut self, target: &Target, command: &Command) {
        let own = target.query.as_ref().map(|query| self.credentials.hide_in_pairs(query));
        let added = self.credentials.hide_in_pairs(&Text::join(command.query.iter().cloned(), "&"));
        let table = body::pairs_table(&added, true);
        let in_url = own.into_iter().chain(table.is_none().then_some(added)).filter(|part| !part.is_empty());
        let query = Text::join(in_url, "&").without_encoding_filters();
        let url = if query.is_empty() {
            target.address.clone()
        } else {
            target.address.clone().and("?").and(query)
        };
        self.keys.push(("url", Value::Template(url)));
        self.keys.extend(table.map(|table| ("query", table)));
    }

    fn method(&mut self, command: &Command) -> Result<(), ImportError> {
        let implied = if command.data.is_some() || !command.multipart.is_empty() { "POST" } else { "GET" };
        let method = command.method.as_deref().unwrap_or(implied).to_ascii_uppercase();
        if http::Method::from_bytes(method.as_bytes()).is_err() {
            return Err(ImportError::unsupported("--request", "give it a method, such as POST"));
        }
        if !matches!(method.as_str(), "GET" | "HEAD" | "OPTIONS") {
            self.notes
                .push(format!("this {method} is sent again at every refresh; be sure that is harmless"));
        }
        if method != implied {
            self.keys.push(("method", Value::Plain(method)));
        }
        Ok(())
    }

    /// As in curl, an Authorization header wins over `--user`.
    fn authorization(&mut self, user: Option<Text>, is_digest: bool, headers: &mut Headers) {
        if let Some(header) = remove(headers, "authorization") {
            if user.is_some() {
                self.notes.push("left out `--user`: the Authorization header replaces it".into());
            }
            let is_scheme = |word: &Text| word.literal().is_some_and(|word| word.len() <= 20);
            let Some((scheme, token)) = header.split_once(' ').filter(|(scheme, _)| is_scheme(scheme)) else {
                return headers.push(("Authorization".into(), header));
            };
            let place = format!("what follows `{}` in the Authorization header", scheme.filled(""));
            let token = self.credentials.hide(token.trimmed(), "token", &place);
            if scheme.filled("").eq_ignore_ascii_case("bearer") {
                self.keys.push(("bearer", Value::Template(token)));
            } else {
                headers.push(("Authorization".into(), scheme.and(" ").and(token)));
            }
        } else if let Some(user) = user {
            // Many APIs take their key as the user name, so that is hidden too.
            let (name, password) = user.split_once(':').unwrap_or_else(|| (user, "to be asked for".into()));
            let name = Value::Template(self.credentials.hide(name, "user", "the user name"));
            let password = Value::Template(self.credentials.hide(password, "password", "the password"));
            let key = if is_digest { "digest" } else { "basic" };
            self.keys.push((key, Value::Table(vec![("user".into(), name), ("password".into(), password)])));
        }
    }

    fn body(
        &mut self,
        command: &mut Command,
        headers: &mut Headers,
    ) -> Result<Option<(&'static str, Value)>, ImportError> {
        let fields = std::mem::take(&mut command.multipart);
        let body = match (&command.data, fields.is_empty()) {
            (None, true) => return Ok(None),
            (Some(_), false) => {
                return Err(ImportError::unsupported("--form", "use it or `--data`, not both"));
            }
            (Some(data), true) => {
                body::from_data(data, remove(headers, "content-type"), &mut self.credentials)
            }
            (None, false) => {
                remove(headers, "content-type");
                body::from_fields(fields, &mut self.credentials)
            }
        };
        headers.extend(body.content_type.map(|value| ("Content-Type".into(), value)));
        Ok(Some((body.key, body.value)))
    }

    fn headers(&mut self, headers: Headers) {
        let mut table = Vec::new();
        for (name, mut value) in headers {
            let already_hidden =
                value.variables().any(|variable| self.credentials.place_of(variable).is_some());
            if is_credential(&name, &value) && !already_hidden {
                value = self.credentials.hide(value, &name, &format!("the value of the {name} header"));
            }
            table.push((name, Value::Template(value)));
        }
        if !table.is_empty() {
            self.keys.push(("headers", Value::Table(table)));
        }
    }

    fn transport(&mut self, command: Command) {
        self.keys.extend(command.timeout.map(|seconds| {
            let whole = seconds.fract() == 0.0;
            let duration =
                if whole { format!("{seconds}s") } else { format!("{}ms", (seconds * 1e3).ceil()) };
            ("timeout", Value::Plain(duration))
        }));
        self.keys.extend(command.max_body.map(|bytes| ("max_body", Value::Plain(format!("{bytes}B")))));

        if command.no_proxy || command.proxy.as_ref().is_some_and(Text::is_empty) {
            self.keys.push(("proxy", Value::Bare("false".into())));
        } else if let Some(proxy) = command.proxy {
            let known = proxy.filled("");
            let proxy = if known.contains('@') {
                self.credentials.hide(
                    proxy,
                    "proxy",
                    "the proxy's whole URL, scheme and credentials included",
                )
            } else if known.contains("://") || known.is_empty() {
                proxy
            } else {
                Text::from("http://").and(proxy)
            };
            self.keys.push(("proxy", Value::Template(proxy)));
        }

        let mut files = command.tls_files;
        // curl looks for the key in the certificate's file unless it is given another.
        if files.iter().all(|(key, _)| *key != "key") {
            let certificate = files.iter().find(|(key, _)| *key == "cert").map(|(_, path)| path.clone());
            files.extend(certificate.map(|path| ("key", path)));
        }
        let mut tls: Vec<_> = files.into_iter().map(|(key, path)| (key.into(), Value::Plain(path))).collect();
        tls.extend(command.insecure.then(|| ("insecure".into(), Value::Bare("true".into()))));
        if !tls.is_empty() {
            self.keys.push(("tls", Value::Table(tls)));
        }
    }

    fn ask_for_variables(&mut self) {
        let mut requests = Vec::new();
        for variable in self.keys.iter().flat_map(|(_, value)| value.variables()) {
            let request = match self.credentials.place_of(variable) {
                Some(place) => format!("set {variable} to {place}"),
                None => format!("set {variable} in the daemon's environment or its `env_file`"),
            };
            if !requests.contains(&request) {
                requests.push(request);
            }
        }
        self.notes.splice(..0, requests);
    }
}

/// The headers that curl would send beyond its own, with repeated ones joined.
fn headers(command: &Command, notes: &mut Vec<String>) -> Result<Headers, ImportError> {
    let parse = |lines: &[Text]| lines.iter().map(header).collect::<Result<Vec<_>, _>>();
    let (given, mut implied) = (parse(&command.headers)?, parse(&command.implied_headers)?);
    implied.retain(|(name, _)| !given.iter().any(|(other, _)| other.eq_ignore_ascii_case(name)));

    let mut headers = Headers::new();
    for (name, value) in given.into_iter().chain(implied) {
        let lower = name.to_ascii_lowercase();
        let earlier = headers.iter_mut().find(|(other, _)| other.eq_ignore_ascii_case(&name));
        match (value, earlier) {
            // It is how people get round a server whose compression is broken.
            (Some(value), None) if lower == "accept-encoding" && value.filled("") == "identity" => {
                headers.push((name, value))
            }
            _ if MANAGED_HEADERS.contains(&lower.as_str()) => {
                notes.push(format!("left out the {name} header: freshd sets it when it is needed"));
            }
            (None, _) => {
                notes.push(format!("left out the removal of the {name} header: freshd may send its own"))
            }
            (Some(value), Some((_, earlier))) => {
                earlier.append(Text::from(if lower == "cookie" { "; " } else { ", " }).and(value));
            }
            (Some(value), None) => headers.push((name, value)),
        }
    }
    Ok(headers)
}

/// `Name: value`; `Name;` is an empty header, and `Name:` removes one.
fn header(line: &Text) -> Result<(String, Option<Text>), ImportError> {
    let refusal = || ImportError::unsupported("--header", "write it as `Name: value`, on one line");
    let (name, value) = match (line.split_once(':'), line.split_once(';')) {
        (Some((name, value)), _) => (name, Some(value.trimmed()).filter(|value| !value.is_empty())),
        (None, Some((name, rest))) if rest.is_empty() => (name, Some(rest)),
        _ => return Err(refusal()),
    };
    let name = name.trimmed().literal().filter(|name| http::HeaderName::try_from(name).is_ok());
    let is_valid =
        value.iter().all(|value| http::HeaderValue::from_bytes(value.filled("").as_bytes()).is_ok());
    Ok((name.filter(|_| is_valid).ok_or_else(refusal)?, value))
}

fn remove(headers: &mut Headers, name: &str) -> Option<Text> {
    let index = headers.iter().position(|(other, _)| other.eq_ignore_ascii_case(name))?;
    Some(headers.remove(index).1)
}
