//! An entry's request to a decoded reply: templates, grants, pages and host limits. It knows no store.

mod auth;
mod call;
mod decode;
mod http;
mod limits;
mod oauth;
mod paging;
mod relay;

use std::sync::Arc;

pub use self::http::compression::{Coding, codings, unpack};
pub use self::http::diagnosis::root_cause;
pub use self::http::request::{Outgoing, account_of};
pub use self::http::transport::{Network, Reach, SendError, Transport, origin};
pub use auth::digest::{Handshake, Sessions as DigestSessions};
pub use call::reply::{PROCESSING_VERSION, Reply, Validators};
pub use call::{Call, Step};
pub use decode::{Shape, better_format, check_xml_lists};
pub use limits::hosts::{Busy, Hosts, SharedPace, Turn};
pub use limits::quotas::Endpoint;
pub use oauth::browser_return::LoginCallback;
pub use oauth::endpoint::TokenEndpoint;
pub use oauth::login::{Prompt, log_in};
pub use oauth::token_reply::TokenReply;
pub use paging::pages::Pager;
pub use relay::{Additions, Leaving, Lent, Pool, RequestBody, holds_credential};

use self::http::compression;
use crate::common::clock::Clock;

/// What all requests share.
pub struct Upstream {
    pub transport: Arc<dyn Transport>,
    pub hosts: Hosts,
    pub clock: Clock,
    discovered: oauth::discovery::Discovered,
    quotas: limits::quotas::KnownQuotas,
    digests: auth::digest::Sessions,
    timestamps: auth::signing::Timestamps,
}

impl Upstream {
    pub fn new(transport: Arc<dyn Transport>, hosts: Hosts, clock: Clock) -> Self {
        let (discovered, quotas, digests, timestamps) = Default::default();
        Self { transport, hosts, clock, discovered, quotas, digests, timestamps }
    }
}
