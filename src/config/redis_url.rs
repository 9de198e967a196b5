//! `[store] redis`: one server, a set of Sentinels, or a cluster.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use redis::{ConnectionInfo, IntoConnectionInfo};

use super::section::{Fault, Parsed};

const MOST_HOSTS: usize = 32;
const SENTINEL_PORT: u16 = 26379;
/// What would end the login part of a URL early. A URL parser drops line ends, as a password's file needs.
const DELIMITERS: &AsciiSet =
    &CONTROLS.add(b'/').add(b'?').add(b'#').add(b'@').add(b'\\').remove(b'\n').remove(b'\r').remove(b'\t');

pub struct RedisUrl {
    pub topology: Topology,
    /// At least one. Each has the login and the database that the primary needs.
    pub hosts: Vec<ConnectionInfo>,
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
            return Ok(Self { topology: Topology::Single, hosts: vec![connection_info(host)?] });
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
            connection_info(&format!("{transport}://{login}{}{port}{tail}", host.trim()))
        };
        let hosts: Vec<_> = hosts.split(',').map(host).collect::<Parsed<_>>()?;
        if hosts.len() > MOST_HOSTS {
            return Err(Fault::new(format!("it has more than {MOST_HOSTS} hosts"), "list only a few"));
        }
        if topology == Topology::Cluster && hosts.iter().any(|host| host.redis_settings().db() != 0) {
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

fn connection_info(url: &str) -> Parsed<ConnectionInfo> {
    url.into_connection_info().map_err(|_| not_a_url())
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
                    let login = host.redis_settings();
                    assert_eq!((login.username(), login.password()), (Some("app"), Some(meant)), "{form}");
                }
            }
        }
    }

    #[test]
    fn sentinels_have_their_own_port_and_the_database_follows_the_name() {
        let url = RedisUrl::parse("redis+sentinel://a, b:1,[::1]/main/3").unwrap();
        let hosts: Vec<_> = url.hosts.iter().map(|host| host.addr().to_string()).collect();
        assert_eq!(hosts[..2], ["a:26379", "b:1"]);
        assert!(hosts[2].ends_with(":26379"));
        assert_eq!(
            (url.topology, url.hosts[0].redis_settings().db()),
            (Topology::Sentinel("main".into()), 3)
        );
    }

    #[test]
    fn a_wrong_url_is_refused() {
        for url in [
            "redis+sentinel://a",
            "redis+cluster://a/1",
            "redis+cluster://a,",
            "redis+ring://a",
            "redis://a,b",
            "a",
        ] {
            assert!(RedisUrl::parse(url).is_err(), "{url}");
        }
    }
}
