//! `[store] redis`: one server, a set of Sentinels, or a cluster.

use std::fmt;
use std::path::PathBuf;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::{Host, Url};

use super::fault::{Fault, Parsed};
use crate::common::secret::Secret;

const MAX_HOSTS: usize = 32;
const PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
/// What would end the login part of a URL early. A URL parser drops line ends, as a password's file needs.
const DELIMITERS: &AsciiSet =
    &CONTROLS.add(b'/').add(b'?').add(b'#').add(b'@').add(b'\\').remove(b'\n').remove(b'\r').remove(b'\t');

pub struct RedisUrl {
    pub topology: Topology,
    /// At least one. Each has the login and the database that the primary needs.
    pub hosts: Vec<RedisServer>,
}

#[derive(Clone)]
pub struct RedisServer {
    pub address: RedisAddress,
    /// Ignored without a password.
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub database: i64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RedisAddress {
    Tcp { host: String, port: u16, is_tls: bool },
    Unix(PathBuf),
}

impl fmt::Display for RedisAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port, .. } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port, .. } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Topology {
    Single,
    /// The name under which the Sentinels watch the primary.
    Sentinel(String),
    Cluster,
}

impl RedisUrl {
    pub fn parse(text: &str) -> Parsed<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (transport, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        if !matches!(transport, "redis" | "rediss") || kind == "unix" {
            let host = Some(text).filter(|text| text.starts_with("redis")).ok_or_else(not_a_url)?;
            return Ok(Self { topology: Topology::Single, hosts: vec![server(host)?] });
        }
        let (login, rest) =
            rest.rsplit_once('@').map_or((String::new(), rest), |(login, rest)| (escaped(login) + "@", rest));
        let (hosts, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (topology, tail) = match kind {
            "" if !hosts.contains(',') => (Topology::Single, tail),
            "sentinel" => primary_name(tail)?,
            "cluster" => (Topology::Cluster, tail),
            _ => return Err(not_a_url()),
        };
        let host = |host: &str| {
            let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
            let port =
                if kind == "sentinel" && !has_port { format!(":{SENTINEL_PORT}") } else { String::new() };
            server(&format!("{transport}://{login}{}{port}{tail}", host.trim()))
        };
        let hosts: Vec<_> = hosts.split(',').map(host).collect::<Parsed<_>>()?;
        if hosts.len() > MAX_HOSTS {
            return Err(Fault::new(format!("it has more than {MAX_HOSTS} hosts"), "list only a few"));
        }
        if topology == Topology::Cluster && hosts.iter().any(|host| host.database != 0) {
            return Err(Fault::new("a cluster has only database 0", "end the URL after the last port"));
        }
        Ok(Self { topology, hosts })
    }
}

/// A password may be as it was generated, or percent-encoded already.
fn escaped(login: &str) -> String {
    let is_decodable = percent_decode_str(login).decode_utf8().is_ok();
    let login = if is_decodable { login.into() } else { login.replace('%', "%25") };
    utf8_percent_encode(&login, DELIMITERS).to_string()
}

/// Takes `/NAME` off the front of a path.
fn primary_name(path: &str) -> Parsed<(Topology, &str)> {
    let path = path.strip_prefix('/').unwrap_or_default();
    let (name, tail) = path.split_at(path.find(['/', '?', '#']).unwrap_or(path.len()));
    match percent_decode_str(name.trim()).decode_utf8_lossy() {
        name if name.is_empty() => Err(Fault::new(
            "it does not name the primary",
            "end it with the name in `sentinel monitor`, like \"redis+sentinel://a:26379,b:26379/mymaster\"",
        )),
        name => Ok((Topology::Sentinel(name.into()), tail)),
    }
}

fn server(url: &str) -> Parsed<RedisServer> {
    let url = Url::parse(url).map_err(|_| not_a_url())?;
    let server = match url.scheme() {
        "redis" => tcp_server(&url, false),
        // Other clients take `#insecure`. The certificate is checked all the same.
        "rediss" if matches!(url.fragment(), None | Some("insecure")) => tcp_server(&url, true),
        "redis+unix" => unix_server(&url),
        _ => None,
    };
    let mut server = server.ok_or_else(not_a_url)?;
    // freshd speaks RESP2 all the same, but logs in as RESP3 does: a server with no password then takes any.
    if matches!(option(&url, "protocol").as_deref(), Some("3" | "resp3")) {
        server.user.get_or_insert_with(|| "default".into());
    }
    Ok(server)
}

fn option(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().filter(|(key, _)| key == name).last().map(|(_, value)| value.into_owned())
}

fn tcp_server(url: &Url, is_tls: bool) -> Option<RedisServer> {
    let host = match url.host()? {
        Host::Ipv6(address) => address.to_string(),
        host => host.to_string(),
    };
    if matches!(host.as_str(), "0.0.0.0" | "::") {
        return None;
    }
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some(RedisServer {
        address: RedisAddress::Tcp { host, port: url.port().unwrap_or(PORT), is_tls },
        user: Some(decoded(url.username())).filter(|user| !user.is_empty()),
        password: url.password().map(|password| decoded(password).into()),
        database: match url.path().trim_matches('/') {
            "" => 0,
            number => number.parse().ok()?,
        },
    })
}

fn unix_server(url: &Url) -> Option<RedisServer> {
    Some(RedisServer {
        address: RedisAddress::Unix(url.to_file_path().ok()?),
        user: option(url, "user"),
        password: option(url, "pass").map(Secret::from),
        database: option(url, "db").map_or(Ok(0), |number| number.parse()).ok()?,
    })
}

fn not_a_url() -> Fault {
    Fault::new(
        "it is not a Redis URL",
        "write it like \"redis://user:password@host:6379\", redis+sentinel://HOST:PORT,HOST:PORT/NAME or \
         redis+cluster://HOST:PORT,HOST:PORT, with rediss for TLS",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_taken_raw_or_percent_encoded() {
        let raw = ["a/b+c==", "12/34", "p@ss:w?r#d", "a,b\\c [d]", "100%", "%ff/", "é"].map(|raw| (raw, raw));
        for (written, meant) in raw.into_iter().chain([("a%2Fb%2B%3D", "a/b+="), ("saved\r\n", "saved")]) {
            for form in
                ["redis://app:PW@h:1/2", "rediss+sentinel://app:PW@h,i/m", "redis+cluster://app:PW@h,i"]
            {
                for host in RedisUrl::parse(&form.replace("PW", written)).unwrap().hosts {
                    let login = (host.user.as_deref(), host.password.as_ref().map(Secret::expose));
                    assert_eq!(login, (Some("app"), Some(meant)), "{form}");
                }
            }
        }
    }

    #[test]
    fn sentinels_have_their_own_port_and_the_database_follows_the_name() {
        let url = RedisUrl::parse("redis+sentinel://a, b:1,[::1]/main/3").unwrap();
        let hosts: Vec<_> = url.hosts.iter().map(|host| host.address.to_string()).collect();
        assert_eq!(hosts[..2], ["a:26379", "b:1"]);
        assert!(hosts[2].ends_with(":26379"));
        assert_eq!((url.topology, url.hosts[0].database), (Topology::Sentinel("main".into()), 3));
    }

    #[test]
    fn a_single_server_is_named_as_other_clients_name_it() {
        for (url, address, user, password, database) in [
            ("redis://h", "h:6379", None, None, 0),
            ("redis://:pw@[::1]:1/2/?protocol=resp3", "[::1]:1", Some("default"), Some("pw"), 2),
            ("rediss://app@h/#insecure", "h:6379", Some("app"), None, 0),
            ("redis+unix:///run/a%20b?db=3&user=app&pass=p%26w", "/run/a b", Some("app"), Some("p&w"), 3),
        ] {
            let host = RedisUrl::parse(url).unwrap().hosts.remove(0);
            let login = (host.user.as_deref(), host.password.as_ref().map(Secret::expose));
            assert_eq!(
                (&*host.address.to_string(), login, host.database),
                (address, (user, password), database)
            );
        }
    }

    #[test]
    fn a_wrong_url_is_refused() {
        for url in [
            "redis+sentinel://a",
            "redis+cluster://a/1",
            "redis+cluster://a,",
            "redis+ring://a",
            "redis://a,b",
            "redis://a/first",
            "redis://0.0.0.0",
            "a",
        ] {
            assert!(RedisUrl::parse(url).is_err(), "{url}");
        }
    }
}
