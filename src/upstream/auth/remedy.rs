//! Advice for a request that was refused for its scheme of authorization.

use http::HeaderMap;

use super::challenge::Challenge;
use super::digest;
use crate::config::Authorization;

/// What to change when a 401 asks for a scheme that the entry does not use.
pub fn remedy(headers: &HeaderMap, used: Option<&Authorization>) -> Option<&'static str> {
    let challenges = Challenge::all_in(headers);
    let offers = |scheme: &str| challenges.iter().any(|challenge| challenge.scheme == scheme);
    let only_windows =
        (offers("ntlm") || offers("negotiate")) && !["basic", "bearer", "digest"].into_iter().any(offers);
    match used {
        _ if only_windows => Some(
            "it asks for NTLM or Negotiate, which freshd does not speak; turn on Basic or Digest at the server",
        ),
        Some(Authorization::Digest { .. }) if offers("digest") => {
            (!challenges.iter().any(digest::can_answer)).then_some(
                "its Digest challenge has no nonce or an unknown algorithm; set the server to MD5 or SHA-256",
            )
        }
        Some(Authorization::Digest { .. }) if offers("basic") => {
            Some("it asks for Basic and not Digest, so write `basic` in place of `digest`")
        }
        Some(Authorization::Basic { .. }) if offers("digest") && !offers("basic") => {
            Some("it asks for Digest, so write `digest` in place of `basic`")
        }
        None if offers("digest") => Some("it asks for Digest, so set `digest = { user, password }`"),
        _ => None,
    }
}
