//! Which proxy a request goes through.

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use reqwest::{ClientBuilder, NoProxy};

use crate::config::Proxy;

fn exempt_hosts() -> String {
    std::env::var("NO_PROXY").or_else(|_| std::env::var("no_proxy")).unwrap_or_default()
}

/// `NO_PROXY=*` switches every proxy off. To reqwest and hyper, that `*` would cover names and not addresses.
fn in_effect(proxy: &Proxy) -> &Proxy {
    let exempts_all = |name| std::env::var(name).is_ok_and(|list| list.split(',').any(|it| it.trim() == "*"));
    if ["NO_PROXY", "no_proxy"].into_iter().any(exempts_all) { &Proxy::None } else { proxy }
}

pub fn configure_reqwest(builder: ClientBuilder, proxy: &Proxy) -> reqwest::Result<ClientBuilder> {
    Ok(match in_effect(proxy) {
        Proxy::FromEnvironment => builder,
        Proxy::None => builder.no_proxy(),
        Proxy::Url(url) => {
            builder.proxy(reqwest::Proxy::all(url)?.no_proxy(NoProxy::from_string(&exempt_hosts())))
        }
    })
}

pub fn matcher(proxy: &Proxy) -> Matcher {
    match in_effect(proxy) {
        Proxy::FromEnvironment => Matcher::from_system(),
        Proxy::None => Matcher::builder().build(),
        Proxy::Url(url) => Matcher::builder().all(url.clone()).no(exempt_hosts()).build(),
    }
}

/// The proxy for `address`, if requests are sent to it with their whole URL and not through a tunnel.
pub fn without_tunnel(proxies: &Matcher, address: &Uri) -> Option<Intercept> {
    if address.scheme() != Some(&Scheme::HTTP) {
        return None;
    }
    proxies.intercept(address).filter(|proxy| matches!(proxy.uri().scheme_str(), Some("http" | "https")))
}
