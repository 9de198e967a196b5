//! An entry's request to a decoded reply: templates, grants, pages and host limits. It knows no store.

mod call;
mod compression;
mod decode;
mod discovery;
mod hosts;
mod jwt;
mod login;
mod oauth;
mod pages;
mod quotas;
mod redirect;
mod reply;
mod request;
mod token_reply;
mod transport;

use std::sync::Arc;

pub use call::{Call, Step};
pub use decode::{Shape, better_format, check_xml_lists};
pub use hosts::{Hosts, SharedPace};
pub use login::{Prompt, log_in};
pub use oauth::TokenEndpoint;
pub use pages::Pager;
pub use reply::{Reply, Validators};
pub use request::{Outgoing, account_of};
pub use token_reply::TokenReply;
pub use transport::{Network, Transport, root_cause};
#[cfg(test)]
pub use transport::{Reach, SendError};

use crate::clock::Clock;

/// What all requests share.
pub struct Upstream {
    pub transport: Arc<dyn Transport>,
    pub hosts: Hosts,
    pub clock: Clock,
    discovered: discovery::Discovered,
    quotas: quotas::KnownQuotas,
}

impl Upstream {
    pub fn new(transport: Arc<dyn Transport>, hosts: Hosts, clock: Clock) -> Self {
        Self {
            transport,
            hosts,
            clock,
            discovered: discovery::Discovered::default(),
            quotas: quotas::KnownQuotas::default(),
        }
    }
}
