//! From the errors of reqwest, hyper and rustls to a cause and a remedy.

use std::error::Error;
use std::io::{self, ErrorKind};

use tokio_rustls::rustls::{self, AlertDescription as Alert, CertificateError, InvalidMessage};
use url::Url;

use super::transport::{Reach, SendError, origin};
use crate::common::failure::{Failure, FailureKind};
use crate::common::open_files::is_shortage;

const NOTHING_IN_COMMON: &str = "freshd speaks TLS 1.2 and 1.3, with ECDHE and AES-GCM or ChaCha20; turn one of those \
    on at the server, or reach it through a reverse proxy that speaks its older TLS";

/// The error and its causes. `io::Error` leaves what it wraps out of `source`.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => error.source(),
    })
}

/// Only reqwest's own layer names the URL, and this is always below it.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let below_reqwest = causes(error).filter(|cause| !cause.is::<reqwest::Error>());
    below_reqwest.last().map_or("no cause was given".into(), ToString::to_string)
}

/// What a server has shown about itself that the usual client cannot cope with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Quirk {
    /// It offers HTTP/2 and then fails at it.
    BrokenHttp2,
    /// It refuses HTTP/1.1, which forwards prefer since each stream then has a connection to itself.
    OnlyHttp2,
    /// hyper refuses the heads of its replies, for their form or for coming before the request.
    MalformedHead,
}

/// Why a request got no reply.
pub struct WireError {
    error: Box<dyn Error + Send + Sync>,
    /// Nothing was sent.
    is_connect: bool,
}

impl From<reqwest::Error> for WireError {
    fn from(error: reqwest::Error) -> Self {
        Self { is_connect: error.is_connect(), error: error.into() }
    }
}

impl WireError {
    pub fn connecting(error: impl Error + Send + Sync + 'static) -> Self {
        Self { error: error.into(), is_connect: true }
    }

    pub fn exchanging(error: hyper::Error) -> Self {
        Self { error: error.into(), is_connect: false }
    }

    fn find<Cause: Error + 'static>(&self) -> impl Iterator<Item = &Cause> {
        causes(&*self.error).filter_map(|cause| cause.downcast_ref())
    }

    fn is_malformed_head(&self) -> bool {
        self.find().any(hyper::Error::is_parse)
    }

    /// RFC 9113, section 8.7. h2 gives the error of a graceful GOAWAY only to the streams that it left out.
    fn is_unprocessed(&self) -> bool {
        self.find::<h2::Error>().filter(|error| error.is_remote()).any(|error| match error.reason() {
            Some(h2::Reason::NO_ERROR) => error.is_go_away(),
            Some(h2::Reason::REFUSED_STREAM) => error.is_reset(),
            _ => false,
        })
    }

    pub fn quirk(&self) -> Option<Quirk> {
        use h2::Reason;
        let refuses_http2 = self.find().filter_map(h2::Error::reason).any(|reason| {
            matches!(reason, Reason::HTTP_1_1_REQUIRED | Reason::PROTOCOL_ERROR | Reason::FRAME_SIZE_ERROR)
        });
        // hyper has no test for this but its words.
        let spoke_first =
            self.find::<hyper::Error>().any(|error| error.to_string().contains("unexpected message"));
        if self.is_connect {
            let refusal = rustls::Error::AlertReceived(Alert::NoApplicationProtocol);
            self.find::<rustls::Error>().any(|error| *error == refusal).then_some(Quirk::OnlyHttp2)
        } else if refuses_http2 {
            Some(Quirk::BrokenHttp2)
        } else {
            (spoke_first || self.is_malformed_head()).then_some(Quirk::MalformedHead)
        }
    }

    pub fn classify(&self, url: &Url, asked_for_certificate: bool) -> SendError {
        let was_dropped = self.find::<io::Error>().any(|io| {
            matches!(io.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof)
        }) || self
            .find::<hyper::Error>()
            .any(|error| error.is_incomplete_message() || error.is_canceled());
        let reach = if self.is_connect {
            Reach::NotSent
        } else if self.is_unprocessed() {
            Reach::Unprocessed
        } else if was_dropped || self.find::<h2::Error>().any(|error| error.is_remote() && error.is_go_away())
        {
            Reach::Dropped
        } else {
            Reach::Unknown
        };
        let (origin, cause) = (origin(url), root_cause(&*self.error));
        let failure = if let Some(tls) = self.find::<rustls::Error>().next() {
            tls_failure(tls, &origin, asked_for_certificate)
        } else if self.find().any(is_shortage) {
            let remedy = "raise freshd's limit on open files or memory";
            FailureKind::Network
                .because(format!("cannot connect to {origin}: {cause}; {remedy}"))
                .own_shortage()
        } else if was_dropped && asked_for_certificate {
            FailureKind::Network.because(format!(
                "{origin} asked for a client certificate and then hung up; check `tls.cert` and `tls.key`"
            ))
        } else if self.is_connect && was_dropped && url.scheme() == "https" {
            FailureKind::Network.because(format!(
            "{origin} hung up during the TLS handshake; if it always does, it may have no TLS version or cipher in \
             common with freshd: {NOTHING_IN_COMMON}"
        ))
        } else if self.is_connect {
            FailureKind::Network
                .because(format!("cannot connect to {origin}: {cause}; check the address, and that it is up"))
        } else if self.is_malformed_head() {
            FailureKind::Network.because(format!(
            "the reply from {origin} is not HTTP that can be read safely: {cause}; check the scheme and the port, or \
             put a reverse proxy that repairs it in front of the server"
        ))
        } else {
            FailureKind::Network.because(format!("the connection to {origin} failed: {cause}"))
        };
        SendError { failure, reach }
    }
}

fn tls_failure(error: &rustls::Error, origin: &str, asked_for_certificate: bool) -> Failure {
    use rustls::Error::{AlertReceived, InvalidCertificate, PeerIncompatible, PeerMisbehaved};
    let explanation = match error {
        InvalidCertificate(fault) => format!("{error}; {}", certificate_remedy(fault)),
        AlertReceived(_) if asked_for_certificate => {
            format!("it wants a client certificate that it trusts ({error}); set `tls.cert` and `tls.key`")
        }
        AlertReceived(Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity)
        | PeerIncompatible(_)
        | PeerMisbehaved(rustls::PeerMisbehaved::SelectedUnofferedCipherSuite) => {
            format!("it has no TLS version or cipher in common with freshd ({error}); {NOTHING_IN_COMMON}")
        }
        AlertReceived(Alert::UnrecognisedName | Alert::InternalError) => {
            format!("{error}; it may not serve this host name, so check the one in `url`")
        }
        rustls::Error::InvalidMessage(
            InvalidMessage::InvalidContentType | InvalidMessage::UnknownProtocolVersion,
        ) => "it does not answer in TLS; check the port, or write http:// in `url`".into(),
        _ => format!("{error}; check the server's TLS settings, or reach it through a reverse proxy"),
    };
    FailureKind::Tls.because(format!("TLS with {origin} failed: {explanation}"))
}

fn certificate_remedy(fault: &CertificateError) -> &'static str {
    use CertificateError::*;
    match fault {
        Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. } => {
            "renew the certificate, or correct this machine's clock; `tls.insecure` accepts any"
        }
        NotValidForName | NotValidForNameContext { .. } => {
            "put a name that the certificate has in `url`, or give the server one for this name; `tls.insecure` accepts any"
        }
        BadSignature
        | UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "it may rest on SHA-1 or on an RSA key below 2048 bits, or on another authority than `tls.ca`; give the \
             server a new certificate, or set `tls.insecure`"
        }
        _ => "set `tls.ca` to a file with its private authority, or with the server's own certificate",
    }
}
