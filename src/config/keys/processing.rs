//! The keys that turn a reply into a value.

use super::Shape::{Choice, Duration, Either, List, Named, Scalar, Table, Text, Whole};
use super::{Key, key};

pub const PROCESSING: &[Key] = &[
    key(
        "format",
        Choice(&["auto", "json", "ndjson", "csv", "form", "xml", "html", "text", "bytes"]),
        "How to decode the reply.",
    ),
    key("charset", Text, "The reply's charset, like \"windows-1252\", where its label is missing or false."),
    key("csv", Table(&[CSV]), "How a CSV reply is laid out, where that cannot be detected."),
    key("xml_lists", Either(&[Text, List(&Text)]), "XML elements that are arrays even when they come once."),
    key("renew_if", Text, "A jq test for \"your credential is no longer good\"; a 401 always means it."),
    key(
        "accept_status",
        Either(&[Scalar, List(&Scalar)]),
        "Statuses that give a value, like [200, 404] or \"2xx\".",
    ),
    key("accept_if", Text, "A jq test that the reply must pass."),
    key("expires", Either(&[Choice(&["headers"]), Table(&[EXPIRES])]), "Where the reply gives the lifetime."),
    key("css", Text, "A CSS selector: the reply is read as HTML, and each match gives an object."),
    key(
        "jsonpath",
        Either(&[Text, Named(&Text)]),
        "An RFC 9535 query, or a table of them to build an object.",
    ),
    key(
        "jq",
        Text,
        "A jq program with one output. Sees $status, $headers, $cookies, $args, $previous and $item.",
    ),
    key("command", List(&Text), "A program and its arguments: JSON in, JSON out."),
];

pub const CSV: &[Key] = &[
    key("separator", Text, "One character. Default: a comma, semicolon or tab, as detected."),
    key("skip", Whole, "How many lines stand above the table. Default: a title is detected."),
    key("columns", List(&Text), "The names of the columns, for a table with no header row."),
];

pub const EXPIRES: &[Key] = &[
    key("in", Text, "A JSONPath to the lifetime in seconds. An epoch there is read as one."),
    key("at", Text, "A JSONPath to a date or an epoch."),
    key("jwt", Text, "A JSONPath to a JWT, whose `exp` counts."),
    key("now", Text, "A JSONPath to the upstream's present time. Default: its Date header."),
];

/// The keys by which a reply says when to ask again. Unlike the processors, editing them keeps the value.
pub const PACING: &[Key] = &[
    key(
        "next_refresh",
        Text,
        "A jq program that gives the time of the next refresh, a length until it, or null for the schedule.",
    ),
    key("repeat", Table(&[REPEAT]), "Repeats the request until its reply passes a test."),
];

pub const REPEAT: &[Key] = &[
    key("until", Text, "A jq test that the finished reply passes."),
    key("every", Duration, "The gap between two requests, unless a reply has Retry-After. Default 5s."),
    key("timeout", Duration, "How long to go on before the refresh fails. Default 15m."),
];
