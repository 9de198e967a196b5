//! Every key of the file, with its shape and meaning. Unknown-key errors and the JSON Schema come from here.

mod forward;
mod processing;

pub use forward::*;
pub use processing::*;

use Shape::{Any, Choice, Count, Duration, Either, Flag, List, Named, Rate, Scalar, Size, Table, Text};

pub struct Key {
    pub name: &'static str,
    pub shape: Shape,
    pub meaning: &'static str,
}

pub enum Shape {
    Any,
    Text,
    Flag,
    Count,
    /// A count that may be 0.
    Whole,
    /// A string, a number or a flag.
    Scalar,
    Duration,
    Size,
    Rate,
    Choice(&'static [&'static str]),
    List(&'static Shape),
    /// A table with names of the user's choosing.
    Named(&'static Shape),
    Table(&'static [&'static [Key]]),
    Either(&'static [Shape]),
}

const fn key(name: &'static str, shape: Shape, meaning: &'static str) -> Key {
    Key { name, shape, meaning }
}

const TEXTS: Shape = Either(&[Text, List(&Text)]);
const PARAMETERS: Shape = Named(&Either(&[Scalar, List(&Scalar)]));

pub const TOP: &[Key] = &[
    key("include", TEXTS, "Globs of further files with [api], [forward], [host] and [client] tables."),
    key("env_file", TEXTS, "Files of NAME=value lines for `env`. The real environment wins."),
    key("server", Table(&[SERVER]), "Where the daemon listens, and its limits."),
    key("defaults", Table(DEFAULTS), "What applies where an entry is silent."),
    key("api", Named(&Table(ENTRY)), "The entries, by name: letters, digits, `_` and `-`."),
    key("forward", Named(&Table(FORWARD)), "APIs that callers reach through /v1/forward/NAME, by name."),
    key("host", Named(&Table(&[HOST])), "Limits for all requests to an upstream, by NAME or NAME:PORT."),
    key("client", Named(&Table(&[CLIENT])), "Programs that hold a key, and what each may do."),
    key("store", Table(&[STORE]), "Encryption, and sharing entries through Redis."),
];

pub const SERVER: &[Key] = &[
    key("listen", TEXTS, "HOST:PORT or unix:PATH. Default 127.0.0.1:7370."),
    key("socket_mode", Text, "Who may open a Unix socket, like \"0660\". Default: as the umask allows."),
    key("state_dir", Text, "The folder for the database and the admin key."),
    key("require_key", Flag, "Refuse callers with no key. Default: true beyond loopback."),
    key("allow_hosts", TEXTS, "Host names that a caller with no key may use, besides localhost."),
    key("allow_origins", TEXTS, "Origins of web pages that may call, like https://app.example.com."),
    key("tls", Table(&[SERVER_TLS]), "Serve HTTPS on the TCP listeners."),
    key("rate", Rate, "The most requests that the server takes, from all callers together."),
    key("max_keys", Count, "The most keys held. Default 1000000."),
    key("max_memory", Size, "The most memory for keys and values. Default 512MiB."),
    key("max_working_memory", Size, "The most memory for replies and requests on their way. Default 256MiB."),
];

pub const SERVER_TLS: &[Key] = &[
    key("cert", Text, "Path of the PEM certificate chain."),
    key("key", Text, "Path of the PEM private key."),
];

pub const HOST: &[Key] = &[
    key("rate", Rate, "The most requests sent to this host."),
    key("burst", Count, "Requests that may go at once after a quiet time. Default 1."),
    key("concurrency", Count, "The most requests in flight. Default 16."),
    key(
        "pace",
        Either(&[Flag, Table(&[PACE])]),
        "Slows the schedules so that the quota in the replies lasts.",
    ),
];

pub const PACE: &[Key] = &[key(
    "reserve",
    Either(&[Text, Shape::Whole]),
    "What polls leave of the quota: a percentage or a count. Default 0.",
)];

pub const CLIENT: &[Key] = &[
    key("key", Text, "What the client sends as `Authorization: Bearer`. Takes `env` and `file`."),
    key("read", TEXTS, "Globs of the secret keys that it may read."),
    key("write", TEXTS, "Globs of the keys that it may set, refresh and invalidate."),
    key("forward", TEXTS, "Globs of the names of the forwards that it may use."),
    key("rate", Rate, "The most requests that it may make."),
    key("burst", Count, "Requests that it may make at once. Default: the rate's count."),
];

pub const STORE: &[Key] = &[
    key(
        "redis",
        Text,
        "A redis://, redis+sentinel:// or redis+cluster:// URL; rediss for TLS. Daemons that share it act as one.",
    ),
    key("prefix", Text, "Starts every Redis key. Default freshd."),
    key("encryption_key", Text, "Encrypts what is stored: 16 or more random characters."),
    key("previous_encryption_keys", TEXTS, "Other keys that may have sealed what is stored."),
    key("lease", Duration, "How long the others wait for a daemon that stopped mid-fetch. Default 10s."),
];

pub const DEFAULTS: &[&[Key]] = &[TIME, SHARED_REQUEST, &[key("tls", Table(&[TLS_CA]), "A private CA.")]];
pub const ENTRY: &[&[Key]] = &[REQUEST, SHARED_REQUEST, PROCESSING, PACING, TIME, OTHER];
pub const RUN_TIME_ENTRY: &[&[Key]] = &[REQUEST, SHARED_REQUEST, PROCESSING, PACING, TIME, OTHER, RUN_TIME];

pub const REQUEST: &[Key] = &[
    key("url", Text, "The address to fetch. A template."),
    key("method", Text, "Default GET, or POST when there is a body."),
    key("query", PARAMETERS, "Query parameters; a list repeats one."),
    key("json", Any, "A body sent as JSON."),
    key("form", PARAMETERS, "A body sent form-encoded; with `oauth2`, further parameters."),
    key("body", Text, "A body sent as text."),
    key("bearer", Text, "Sent as `Authorization: Bearer`."),
    key("basic", Table(&[BASIC]), "Sent as `Authorization: Basic`."),
    key("digest", Table(&[BASIC]), "Answers the server's Digest challenge."),
    key("aws", Table(&[AWS]), "Signs each request with AWS Signature Version 4."),
    key("oauth2", Table(&[OAUTH2]), "Makes this entry an OAuth 2 access token."),
    key("jwt", Table(&[JWT]), "Signs a JWT for each fetch: the grant's assertion, or {{ jwt }}."),
    key("tls", Table(&[TLS_CA, TLS]), "A private CA, a client certificate, or no verification."),
    key("pages", Table(&[PAGES]), "Follows a paged reply and joins its items."),
    key(
        "for_each",
        Either(&[Text, List(&Any), Table(&[FOR_EACH])]),
        "Makes the request once for each {{ item }} of a list. The value is the array of the results.",
    ),
    key("value", Any, "Computes the value from templates, in place of a request."),
    key("args", TEXTS, "Makes a family: NAME/ARG is its own value, created by its first read."),
];

pub const SHARED_REQUEST: &[Key] = &[
    key("headers", Named(&Scalar), "Request headers."),
    key("timeout", Duration, "For one whole exchange, and for each processor. Default 30s."),
    key("max_body", Size, "The largest reply after decompression, all pages together. Default 16MiB."),
    key("proxy", Either(&[Text, Flag]), "A proxy's URL, or false for none. Default: the proxy variables."),
];

pub const TIME: &[Key] = &[
    key("ttl", Duration, "The lifetime of a value, or the fallback for `expires`. Default: no expiry."),
    key("stale_for", Duration, "How long past expiry a value is still served, marked stale. Default 0."),
    key("every", Duration, "The gap between the starts of two refreshes."),
    key("jitter", Duration, "How far each gap may vary: a percentage or a duration. Default 10%."),
    key("cron", Text, "Five fields, or six with seconds first."),
    key("timezone", Text, "For `cron` and `active`, like Europe/Paris. Default: the machine's."),
    key(
        "refresh_window",
        List(&Text),
        "The part of its life in which a value is refreshed. Default [\"50%\", \"90%\"].",
    ),
    key(
        "min_gap",
        Duration,
        "The least time between two starts. Default 1s, or half of `every` or `ttl` if less.",
    ),
    key("mode", Choice(&["background", "on_read", "manual"]), "What starts a refresh. Default background."),
    key(
        "active",
        TEXTS,
        "The hours in which requests are sent, like \"06:00-22:00\" or \"MON-FRI 09:00-17:30\".",
    ),
    key("adaptive", Flag, "Moves the polls of `every` to the hours at which the value tends to change."),
    key("initial", Any, "Served, marked stale, until the first success."),
];

const OTHER: &[Key] = &[
    key("secret", Flag, "Whether reading needs a key. Default: true for tokens and credentials."),
    key("idle", Duration, "How long a family's member lives without a read. Default 1h."),
    key("max_members", Count, "The most members of a family. Default 1000."),
    key("tags", TEXTS, "Names of groups to invalidate together."),
    key("write_to", Text, "A file to keep the value in."),
    key("on_change", Table(&[HOOK]), "Told when the value changes."),
    key("on_error", Table(&[HOOK]), "Told when a refresh fails."),
];

const RUN_TIME: &[Key] =
    &[key("remove_after", Duration, "Removes the entry this long after it was declared.")];

pub const BASIC: &[Key] = &[key("user", Text, "The user name."), key("password", Text, "The password.")];

pub const AWS: &[Key] = &[
    key("region", Text, "Such as us-east-1."),
    key("service", Text, "The service's signing name, such as s3 or execute-api."),
    key("access_key_id", Text, "The access key's id."),
    key("secret_access_key", Text, "The access key's secret."),
    key("session_token", Text, "For temporary credentials."),
];

pub const TLS_CA: &[Key] = &[key("ca", Text, "Path of PEM certificates to trust besides the system's.")];

pub const TLS: &[Key] = &[
    key("cert", Text, "Path of the PEM client certificate."),
    key("key", Text, "Path of its PEM private key, unless `cert` holds it."),
    key("insecure", Flag, "Accept any certificate."),
];

pub const PAGES: &[Key] = &[
    key("items", Text, "A JSONPath to each page's items. Default $."),
    key(
        "next",
        Text,
        "\"link\", a JSONPath to a URL, or with `param` or {{ page }}: a JSONPath to a cursor, \"page\" or \"offset\".",
    ),
    key("param", Text, "The query parameter that takes the cursor, page number or offset."),
    key("start", Any, "The first cursor, page number or offset. A template."),
    key("until", Text, "A jq test on each reply that ends the walk. Sees $status and $headers."),
    key("limit", Count, "Keeps this many items, and stops."),
    key("rebase", Flag, "Follows a next link's path and query on the entry's own origin."),
    key("max", Count, "The most pages. Default 100."),
];

pub const FOR_EACH: &[Key] = &[
    key("items", Either(&[Text, List(&Any)]), "A list, or a placeholder that gives one."),
    key("max", Count, "The most items. Default 1000."),
    key(
        "on_failure",
        Choice(&["fail", "skip", "keep"]),
        "A failed item fails the refresh (the default), is left out, or keeps its last result.",
    ),
    key("origins", TEXTS, "Where an item's URL may lead. Needed if the request has a credential."),
];

pub const OAUTH2: &[Key] = &[
    key(
        "grant",
        Choice(&[
            "client_credentials",
            "refresh_token",
            "password",
            "jwt_bearer",
            "authorization_code",
            "device_code",
        ]),
        "Default client_credentials.",
    ),
    key("client_id", Text, "The client's id."),
    key("client_secret", Text, "The client's secret."),
    key("scope", TEXTS, "The scopes to ask for."),
    key(
        "client_auth",
        Choice(&["basic", "body", "private_key_jwt", "none"]),
        "Default: basic with a secret.",
    ),
    key("refresh_token", Text, "The first refresh token. A saved one wins until this has a new value."),
    key("username", Text, "For the password grant."),
    key("password", Text, "For the password grant."),
    key("issuer", Text, "Discovers the endpoints that are not set."),
    key("authorize_url", Text, "Where `freshd login` sends the browser."),
    key("device_url", Text, "The device authorization endpoint."),
    key("redirect_url", Text, "Where the browser returns. Default: /callback on a free loopback port."),
    key("refresh_url", Text, "Where refresh tokens go, if not to the token endpoint."),
    key("body", Choice(&["form", "json"]), "How the token request's parameters are sent. Default form."),
    key("pkce", Flag, "Whether a browser login uses PKCE. Default true."),
];

pub const JWT: &[Key] = &[
    key(
        "key",
        Text,
        "PEM text, an HS256 secret or a Google service-account file, as by {{ file(\"key.pem\") }}.",
    ),
    key("algorithm", Choice(&["RS256", "PS256", "ES256", "EdDSA", "HS256"]), "Default RS256."),
    key("key_id", Text, "The `kid` header."),
    key("claims", Named(&Any), "Claims besides `iat`, `exp` and `jti`."),
    key("lifetime", Duration, "How long the JWT is valid. Default 5m."),
];

pub const HOOK: &[Key] = &[
    key("command", List(&Text), "A program and its arguments; it gets the event on stdin."),
    key("url", Text, "Gets the event by POST."),
    key("headers", Named(&Scalar), "Headers for `url`."),
];

/// The table that a misplaced key belongs in.
pub fn home_of(name: &str) -> Option<&'static str> {
    let homes: [(&[&[Key]], _); 7] = [
        (ENTRY, "an [api.NAME] table"),
        (FORWARD, "a [forward.NAME] table"),
        (&[HOST], "a [host.\"NAME\"] table"),
        (&[SERVER], "[server]"),
        (&[TOP], "the top level of the main file, above the first table"),
        (&[OAUTH2], "an entry's `oauth2` table"),
        (&[RUN_TIME], "an entry declared at run time"),
    ];
    let has_it = |keys: &[&[Key]]| keys.iter().copied().flatten().any(|key| key.name == name);
    homes.into_iter().find_map(|(keys, home)| has_it(keys).then_some(home))
}
