//! Reads curl's arguments. Every flag is carried over, named as left out, or refused.

use super::ImportError;
use super::text::{Piece, Text};

/// What the arguments ask for, still in curl's terms.
#[derive(Default)]
pub struct Command {
    pub urls: Vec<Text>,
    pub method: Option<String>,
    /// `Name: value` lines.
    pub headers: Vec<Text>,
    /// Lines that other flags imply, and that `--header` overrides.
    pub implied_headers: Vec<Text>,
    pub data: Option<Text>,
    pub multipart: Vec<(String, Text)>,
    pub query: Vec<Text>,
    pub data_in_query: bool,
    pub literal_brackets: bool,
    pub user: Option<Text>,
    pub digest: bool,
    /// `aws:amz:REGION:SERVICE`, or the start of that.
    pub aws: Option<Text>,
    pub timeout: Option<f64>,
    pub max_body: Option<u64>,
    pub proxy: Option<Text>,
    pub no_proxy: bool,
    pub insecure: bool,
    /// A key of `tls`, and its path.
    pub tls_files: Vec<(&'static str, String)>,
}

/// Each letter with its long name.
const SHORT: &str = "#progress-bar 0http1.0 1tlsv1 4ipv4 6ipv6 :next Auser-agent Ccontinue-at Ddump-header \
    Ecert Fform Gget Hheader Ihead Jremote-header-name Kconfig Llocation Nno-buffer Oremote-name \
    Rremote-time Sshow-error Tupload-file Uproxy-user Xrequest Yspeed-limit Zparallel bcookie ccookie-jar \
    ddata ereferer ffail ggloboff iinclude jjunk-session-cookies kinsecure mmax-time nnetrc ooutput \
    pproxytunnel qdisable rrange ssilent uuser vverbose wwrite-out xproxy yspeed-time ztime-cond";

/// Flags that do not change the request, by the reason. A final `=` marks one that takes a value.
const LEFT_OUT: &[(&str, &str)] = &[
    (
        "silent show-error verbose include show-headers progress-bar no-progress-meter no-buffer disable \
         styled-output no-styled-output write-out= dump-header= trace= trace-ascii= trace-time stderr= \
         parallel junk-session-cookies",
        "it only affects curl itself",
    ),
    (
        "output= output-dir= remote-name remote-name-all remote-header-name remote-time create-dirs",
        "`write_to` keeps the value in a file",
    ),
    ("fail fail-with-body fail-early", "any status but 2xx is a failure, unless `accept_status` lists it"),
    ("location max-redirs= post301 post302 post303", "freshd follows up to 10 redirects"),
    ("location-trusted", "freshd follows redirects, but sends no credential to another origin"),
    ("compressed tr-encoding", "freshd always accepts compressed replies"),
    (
        "retry= retry-delay= retry-max-time= retry-connrefused retry-all-errors",
        "freshd retries with its own backoff",
    ),
    ("connect-timeout= speed-limit= speed-time= expect100-timeout=", "`timeout` covers the whole exchange"),
    ("limit-rate= rate=", "`rate` in a [host] table limits requests"),
    ("etag-save= etag-compare= time-cond=", "freshd makes refreshes conditional by itself"),
    ("cookie-jar=", "`jq` sees the reply's cookies as `$cookies`"),
    ("basic proxy-basic", "it is the default"),
    (
        "http1.0 http1.1 http2 http3 ipv4 ipv6 tlsv1 tlsv1.0 tlsv1.1 tlsv1.2 tlsv1.3 tls-max= ciphers= proto= \
         proto-redir= no-keepalive keepalive-time= tcp-nodelay no-alpn ssl-no-revoke proxytunnel",
        "freshd negotiates the connection by itself",
    ),
];

/// Flags without which the request would be another one, by the remedy.
const REFUSED: &[(&str, &str)] = &[
    (
        "ntlm negotiate proxy-ntlm proxy-negotiate proxy-digest",
        "freshd does not speak it; use `--basic` or `--digest` if the server allows",
    ),
    ("anyauth", "name the scheme that the server asks for: `--basic` or `--digest`"),
    (
        "http0.9",
        "a reply with no head cannot show that it is whole; put a reverse proxy in front of the server",
    ),
    (
        "ignore-content-length",
        "a wrong length could hide a body that was cut short; put a reverse proxy in front of the server",
    ),
    ("netrc netrc-file netrc-optional", "give the credentials with `-u USER:PASSWORD`"),
    ("config variable", "write those options out in the command"),
    ("next", "an entry is one request; import each by itself"),
    ("upload-file", "for a text file, use `-X PUT --data-binary @FILE`"),
    ("unix-socket abstract-unix-socket", "upstreams are reached over TCP; give a host and port"),
    ("resolve connect-to interface dns-servers doh-url", "remove it, and put the address in the URL"),
    ("path-as-is request-target continue-at", "remove it, and put the final path in the URL"),
    ("http2-prior-knowledge http3-only", "freshd speaks HTTP/1.1, and HTTP/2 over TLS; remove it"),
    ("capath pinnedpubkey", "name one PEM file of trusted roots with `--cacert`"),
    ("cert-type key-type pass", "convert the certificate and key to PEM files with no passphrase"),
    ("proxy-user", "put the credentials in the proxy's URL: `-x http://USER:PASSWORD@HOST:PORT`"),
    ("socks4 socks4a socks5 socks5-hostname preproxy", "give it as a URL: `-x socks5h://HOST:PORT`"),
];

pub fn read(arguments: &[Text], notes: &mut Vec<String>) -> Result<Command, ImportError> {
    let mut reader =
        Reader { command: Command::default(), arguments: arguments.iter(), attached: None, notes };
    while let Some(word) = reader.arguments.next() {
        if word.literal().as_deref() == Some("--") {
            reader.command.urls.extend(reader.arguments.by_ref().cloned());
        } else if let Some(long) = word.strip_prefix("--") {
            reader.long(long)?;
        } else if let Some(letters) = word.strip_prefix("-") {
            reader.short(&letters)?;
        } else {
            reader.command.urls.push(word.clone());
        }
    }
    Ok(reader.command)
}

struct Reader<'a> {
    command: Command,
    arguments: std::slice::Iter<'a, Text>,
    /// The rest of the flag's own word, as in `-XPOST`.
    attached: Option<Text>,
    notes: &'a mut Vec<String>,
}

impl Reader<'_> {
    fn long(&mut self, word: Text) -> Result<(), ImportError> {
        let (name, value) = word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value)));
        // What follows a space is a value that was quoted together with its flag.
        let name = name.filled("$");
        let shown = name.split_inclusive(char::is_whitespace).next().unwrap_or_default();
        self.attached = value;
        self.apply(&name, &format!("--{shown}"))
    }

    fn short(&mut self, letters: &Text) -> Result<(), ImportError> {
        for (index, piece) in letters.0.iter().enumerate() {
            let letter = if let Piece::Char(letter) = piece { *letter } else { '$' };
            let name =
                SHORT.split_whitespace().find_map(|pair| pair.strip_prefix(letter)).unwrap_or_default();
            self.attached = Some(Text(letters.0[index + 1..].to_vec())).filter(|rest| !rest.is_empty());
            self.apply(name, &format!("-{letter}"))?;
            if self.attached.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Acts on the flag with the long name `name`, which was typed as `flag`.
    fn apply(&mut self, name: &str, flag: &str) -> Result<(), ImportError> {
        match name {
            "url" => self.value(flag).map(|url| self.command.urls.push(url))?,
            "request" => self.command.method = Some(self.literal(flag)?),
            "head" => self.command.method = Some("HEAD".into()),
            "get" => self.command.data_in_query = true,
            "globoff" => self.command.literal_brackets = true,
            "header" => self.header(flag)?,
            "user-agent" => self.implied_header("User-Agent: ", flag)?,
            "referer" => self.implied_header("Referer: ", flag)?,
            "range" => self.implied_header("Range: bytes=", flag)?,
            "oauth2-bearer" => self.implied_header("Authorization: Bearer ", flag)?,
            "cookie" => self.cookie(flag)?,
            "user" => self.command.user = Some(self.value(flag)?),
            "digest" => self.command.digest = true,
            "aws-sigv4" => self.command.aws = Some(self.value(flag)?),
            "data" | "data-ascii" | "data-binary" | "data-raw" | "data-urlencode" | "json" => {
                self.data(name, flag)?;
            }
            "url-query" => {
                let value = self.value(flag)?;
                let pair = value.strip_prefix("+").map_or_else(|| self.url_encoded(value, flag), Ok)?;
                self.command.query.push(pair);
            }
            "form" | "form-string" => self.form_field(name, flag)?,
            "max-time" => self.command.timeout = Some(self.number(flag)?).filter(|&seconds| seconds > 0.0),
            "max-filesize" => self.command.max_body = Some(self.number(flag)?).filter(|&bytes| bytes > 0),
            "proxy" => self.command.proxy = Some(self.value(flag)?),
            "noproxy" if self.literal(flag)? == "*" => self.command.no_proxy = true,
            "noproxy" => self.note(format!("left out `{flag}`: set NO_PROXY in the daemon's environment")),
            "insecure" => self.command.insecure = true,
            "cacert" => self.tls_file("ca", flag)?,
            "cert" => self.tls_file("cert", flag)?,
            "key" => self.tls_file("key", flag)?,
            _ => self.leave_out(name, flag)?,
        }
        Ok(())
    }

    fn leave_out(&mut self, name: &str, flag: &str) -> Result<(), ImportError> {
        let find = |table: &[(&'static str, &'static str)]| {
            table.iter().find_map(|(names, why)| {
                let listed = names.split_whitespace().find(|listed| listed.trim_end_matches('=') == name)?;
                Some((listed.ends_with('='), *why))
            })
        };
        if let Some((_, remedy)) = find(REFUSED) {
            return Err(ImportError::unsupported(flag, remedy));
        }
        let (takes_value, reason) = find(LEFT_OUT).ok_or_else(|| ImportError::UnknownFlag(flag.into()))?;
        if takes_value {
            self.value(flag)?;
        }
        self.note(format!("left out `{flag}`: {reason}"));
        Ok(())
    }

    fn header(&mut self, flag: &str) -> Result<(), ImportError> {
        let line = self.value(flag)?;
        if line.strip_prefix("@").is_some() {
            return Err(ImportError::unsupported(flag, "give each header of that file with its own `-H`"));
        }
        self.command.headers.push(line);
        Ok(())
    }

    fn implied_header(&mut self, start: &str, flag: &str) -> Result<(), ImportError> {
        let line = Text::from(start).and(self.value(flag)?);
        self.command.implied_headers.retain(|earlier| earlier.strip_prefix(start).is_none());
        self.command.implied_headers.push(line);
        Ok(())
    }

    fn cookie(&mut self, flag: &str) -> Result<(), ImportError> {
        let cookies = self.value(flag)?;
        if cookies.literal().is_some_and(|text| !text.is_empty() && !text.contains('=')) {
            let remedy = "freshd reads no cookie file; give the cookies as `-b 'NAME=VALUE'`";
            return Err(ImportError::unsupported(flag, remedy));
        }
        self.command.implied_headers.push(Text::from("Cookie: ").and(cookies));
        Ok(())
    }

    fn data(&mut self, name: &str, flag: &str) -> Result<(), ImportError> {
        let value = self.value(flag)?;
        let part = match (name, value.strip_prefix("@")) {
            ("data-urlencode", _) => self.url_encoded(value, flag)?,
            ("data-raw", _) | (_, None) => value,
            (_, Some(path)) => self.file(&path, flag)?,
        };
        let separator = if name == "json" { "" } else { "&" };
        self.command.data = Some(Text::join(self.command.data.take().into_iter().chain([part]), separator));
        for line in ["Content-Type: application/json", "Accept: application/json"].map(Text::from) {
            if name == "json" && !self.command.implied_headers.contains(&line) {
                self.command.implied_headers.push(line);
            }
        }
        Ok(())
    }

    /// One of `content`, `=content`, `name=content`, `@file` and `name@file`.
    fn url_encoded(&mut self, value: Text, flag: &str) -> Result<Text, ImportError> {
        let (name, content) = match (value.split_once('='), value.split_once('@')) {
            (Some(pair), _) => pair,
            (None, Some((name, path))) => (name, self.file(&path, flag)?),
            (None, None) => (Text::default(), value),
        };
        Ok(if name.is_empty() { content.encoded() } else { name.and("=").and(content.encoded()) })
    }

    fn form_field(&mut self, name: &str, flag: &str) -> Result<(), ImportError> {
        let refusal =
            || ImportError::unsupported(flag, "only NAME=TEXT fields can be sent, with no file or type");
        let (field, value) = self.value(flag)?.split_once('=').ok_or_else(refusal)?;
        let field = field.literal().filter(|field| !field.contains(['"', '\r', '\n'])).ok_or_else(refusal)?;
        let text = value.filled("$");
        let value = match value.0.as_slice() {
            _ if name == "form-string" => value,
            // Postman quotes every value.
            [Piece::Char('"'), inside @ .., Piece::Char('"')] if !text.contains('\\') => {
                Text(inside.to_vec())
            }
            _ if text.starts_with(['@', '<', '"', '(']) || text.contains(';') => return Err(refusal()),
            _ => value.trimmed(),
        };
        self.command.multipart.push((field, value));
        Ok(())
    }

    fn file(&mut self, path: &Text, flag: &str) -> Result<Text, ImportError> {
        let refusal = || ImportError::unsupported(flag, "put the body in a file and give its path: `@FILE`");
        let path = path.literal().filter(|path| !matches!(path.as_str(), "" | "-")).ok_or_else(refusal)?;
        self.note(format!(
            "`{path}` is read at each fetch, as text less its final newline; the path starts from the config's folder"
        ));
        Ok(Text::file(&path))
    }

    fn tls_file(&mut self, key: &'static str, flag: &str) -> Result<(), ImportError> {
        let path = self.literal(flag)?;
        // `FILE:PASSPHRASE`, unless the colon follows a drive letter.
        if key == "cert" && path.rfind(':').is_some_and(|colon| colon > 1) {
            return Err(ImportError::unsupported(flag, "use a PEM key with no passphrase"));
        }
        self.command.tls_files.retain(|(earlier, _)| *earlier != key);
        self.command.tls_files.push((key, path));
        Ok(())
    }

    fn value(&mut self, flag: &str) -> Result<Text, ImportError> {
        let value = self.attached.take().or_else(|| self.arguments.next().cloned());
        value.ok_or_else(|| ImportError::MissingValue(flag.into()))
    }

    fn literal(&mut self, flag: &str) -> Result<String, ImportError> {
        let literal = self.value(flag)?.literal();
        literal.ok_or_else(|| ImportError::unsupported(flag, "write its value out in place of the variable"))
    }

    fn number<N: std::str::FromStr>(&mut self, flag: &str) -> Result<N, ImportError> {
        let digits =
            Some(self.literal(flag)?).filter(|text| text.len() < 16 && !text.contains(char::is_alphabetic));
        let number = digits.and_then(|digits| digits.parse().ok());
        number.ok_or_else(|| ImportError::unsupported(flag, "give it a plain number"))
    }

    fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}
