//! The keys that turn a reply into a value.

use super::Shape::{Choice, Either, List, Named, Scalar, Table, Text};
use super::{Key, key};

pub const PROCESSING: &[Key] = &[
    key("format", Choice(&["auto", "json", "form", "xml", "text", "bytes"]), "How to decode the reply."),
    key("renew_if", Text, "A jq test for \"your credential is no longer good\"; a 401 always means it."),
    key(
        "accept_status",
        Either(&[Scalar, List(&Scalar)]),
        "Statuses that give a value, like [200, 404] or \"2xx\".",
    ),
    key("accept_if", Text, "A jq test that the reply must pass."),
    key("expires", Either(&[Choice(&["headers"]), Table(&[EXPIRES])]), "Where the reply gives the lifetime."),
    key(
        "jsonpath",
        Either(&[Text, Named(&Text)]),
        "An RFC 9535 query, or a table of them to build an object.",
    ),
    key("jq", Text, "A jq program with one output. Sees $status, $headers, $cookies, $args and $previous."),
    key("command", List(&Text), "A program and its arguments: JSON in, JSON out."),
];

pub const EXPIRES: &[Key] = &[
    key("in", Text, "A JSONPath to the lifetime in seconds."),
    key("at", Text, "A JSONPath to a date or an epoch."),
    key("jwt", Text, "A JSONPath to a JWT, whose `exp` counts."),
    key("now", Text, "A JSONPath to the upstream's present time. Default: its Date header."),
];
