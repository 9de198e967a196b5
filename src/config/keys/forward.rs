//! The keys of `[forward.NAME]`.

use super::Shape::{Count, Duration, Either, Flag, Named, Scalar, Size, Table, Text};
use super::{AWS, BASIC, JWT, Key, PARAMETERS, TEXTS, TLS, TLS_CA, key};

pub const FORWARD: &[&[Key]] = &[&[
    key("url", Text, "Where requests go. It may have a path, which the caller's is added to."),
    key(
        "allow",
        TEXTS,
        "What may be sent, like \"POST /repos/*/issues\". Default: GET and HEAD of anything.",
    ),
    key("cache", Table(&[CACHE]), "Keeps the replies to GETs, and refreshes them in the background."),
    key("rewrite_links", Flag, "Makes the addresses under `url` in JSON replies lead through freshd."),
    key("bearer", Text, "Sent as `Authorization: Bearer`."),
    key("basic", Table(&[BASIC]), "Sent as `Authorization: Basic`."),
    key("digest", Table(&[BASIC]), "Answers the server's Digest challenge."),
    key("aws", Table(&[AWS]), "Signs each request with AWS Signature Version 4."),
    key("jwt", Table(&[JWT]), "Signs a JWT for {{ jwt }}."),
    key("headers", Named(&Scalar), "Headers that replace the caller's."),
    key("query", PARAMETERS, "Query parameters that replace the caller's."),
    key("tls", Table(&[TLS_CA, TLS]), "A private CA, a client certificate, or no verification."),
    key("proxy", Either(&[Text, Flag]), "A proxy's URL, or false for none. Default: the proxy variables."),
    key("timeout", Duration, "For the credential, the reply's head, and each silence after it. Default 30s."),
    key("max_body", Size, "The largest body that is cached, rewritten or signed. Default 16MiB."),
]];

pub const CACHE: &[Key] = &[
    key("ttl", Duration, "The lifetime of a reply. It is refreshed 50-90% into this."),
    key("every", Duration, "The gap between the starts of two refreshes."),
    key("stale_for", Duration, "How long past expiry a reply is still served, marked stale. Default 0."),
    key("idle", Duration, "How long a reply is kept fresh without a read. Default 1h."),
    key("max_members", Count, "The most replies kept. Default 1000."),
];
