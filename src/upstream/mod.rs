//! An entry's request to a decoded reply: templates, grants, pages and host limits. It knows no store.

mod aws;
mod body;
mod browser_return;
mod call;
mod certificate;
mod challenge;
mod client;
mod compression;
mod cookies;
mod decode;
mod diagnosis;
mod digest;
mod discovery;
mod ending;
mod hosts;
mod jwt;
mod link;
mod login;
mod oauth;
mod page;
mod pages;
mod partial;
mod quotas;
mod redirect;
mod relay;
mod repair;
mod reply;
mod request;
mod set_cookie;
mod signing;
mod tls;
mod token_reply;
mod transport;

use std::sync::Arc;

pub use browser_return::LoginCallback;
pub use call::{Call, Step};
pub use compression::{Coding, codings, unpack};
pub use decode::{Shape, better_format, check_xml_lists};
pub use diagnosis::root_cause;
pub use digest::{Handshake, Sessions as DigestSessions};
pub use hosts::{Busy, Hosts, SharedPace, Turn};
pub use login::{Prompt, log_in};
pub use oauth::TokenEndpoint;
pub use pages::Pager;
pub use quotas::Endpoint;
pub use relay::{Additions, Leaving, Lent, Pool, RequestBody, holds_credential};
pub use reply::{PROCESSING_VERSION, Reply, Validators};
pub use request::{Outgoing, account_of};
pub use token_reply::TokenReply;
pub use transport::{Network, Reach, SendError, Transport, origin};

use crate::common::clock::Clock;

/// What all requests share.
pub struct Upstream {
    pub transport: Arc<dyn Transport>,
    pub hosts: Hosts,
    pub clock: Clock,
    discovered: discovery::Discovered,
    quotas: quotas::KnownQuotas,
    digests: digest::Sessions,
    timestamps: signing::Timestamps,
}

impl Upstream {
    pub fn new(transport: Arc<dyn Transport>, hosts: Hosts, clock: Clock) -> Self {
        let (discovered, quotas, digests, timestamps) = Default::default();
        Self { transport, hosts, clock, discovered, quotas, digests, timestamps }
    }
}
