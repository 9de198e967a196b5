//! A request to a decoded reply. It knows no store. Each part uses only those above it:
//!
//! | Part | Job |
//! |---|---|
//! | `http` | one request on the wire |
//! | `auth`, `limits`, `decode` | signatures and challenges; hosts' queues and quotas; a body to a value |
//! | `exchange` | the one loop that sends a request, for entries and for forwards |
//! | `call` | the requests of one refresh |
//! | `oauth`, `paging` | grants and logins; the pages of a list |

mod auth;
mod call;
mod decode;
pub mod exchange;
mod http;
mod limits;
mod oauth;
mod paging;

use std::sync::Arc;

pub use self::http::compression::{Coding, codings_in, unpack};
pub use self::http::diagnosis::root_cause;
pub use self::http::ending::{ends_with_connection, has_hidden_chunks, only_if_whole};
pub use self::http::network::Network;
pub use self::http::request::{Outgoing, account_of, split_target};
pub use self::http::transport::{Reach, SendError, Transport, origin};
pub use auth::digest::{Handshake, Sessions as DigestSessions};
pub use auth::jwt::{ClaimTimes, sign as sign_jwt};
pub use auth::signing::sign;
pub use call::reply::{PROCESSING_VERSION, Reply, Validators};
pub use call::{Call, CallState, Step};
pub use decode::{Shape, check_xml_lists};
pub use limits::hosts::{Busy, Hosts, RateLedger, SharedPace, Turn};
pub use limits::meters::{QuotaGauge, Readings};
pub use limits::quotas::Endpoint;
pub use oauth::browser_return::LoginCallback;
pub use oauth::endpoint::TokenEndpoint;
pub use oauth::login::{Prompt, log_in};
pub use oauth::token_reply::TokenReply;
pub use paging::pages::Pager;

use crate::common::budget::Budget;
use crate::common::clock::Clock;
use crate::policy::Moment;

/// What all requests share.
pub struct Upstream {
    pub transport: Arc<dyn Transport>,
    pub hosts: Hosts,
    pub clock: Clock,
    pub gauges: limits::meters::QuotaGauges,
    pub budget: Budget,
    discovered: oauth::discovery::Discovered,
    quotas: limits::quotas::KnownQuotas,
    digests: auth::digest::Sessions,
    timestamps: auth::signing::Timestamps,
}

impl Upstream {
    pub fn new(transport: Arc<dyn Transport>, hosts: Hosts, clock: Clock, budget: Budget) -> Self {
        let (gauges, discovered, quotas, digests, timestamps) = Default::default();
        Self { transport, hosts, clock, budget, gauges, discovered, quotas, digests, timestamps }
    }

    /// The wall clock's time for the next signed request, which is later than that of the last.
    pub fn signing_time(&self) -> Moment {
        self.timestamps.next(self.clock.wall())
    }
}
