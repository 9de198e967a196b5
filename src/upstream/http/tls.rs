//! Whom a connection trusts, and what it shows of itself.

use std::cell::Cell;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, InconsistentKeys, RootCertStore,
    SignatureScheme,
};
use tokio_rustls::rustls;

use super::certificate::Certificate;
use crate::config::Connection;

tokio::task_local! {
    /// Whether the server of this task's request asked for a client certificate. In TLS 1.2, a server that misses
    /// one sends the same alert as a server with no cipher in common.
    pub static ASKED_FOR_CERTIFICATE: Cell<bool>;
}

/// Loading the system's roots takes time and memory that plain HTTP can do without.
pub fn client_config(connection: &Connection, needs_system_roots: bool) -> Result<ClientConfig, Error> {
    let provider = CryptoProvider::get_default()
        .cloned()
        .unwrap_or_else(|| crypto::aws_lc_rs::default_provider().into());
    let identity = connection.identity.as_deref().map(|pem| certified_key(pem, &provider)).transpose()?;
    let own = certificates(connection.roots.as_deref().unwrap_or(""))?;
    let authorities = (needs_system_roots && !connection.insecure)
        .then(|| rustls_platform_verifier::Verifier::new_with_extra_roots(own.clone(), provider.clone()))
        .transpose()?;
    let algorithms = provider.signature_verification_algorithms;
    let trust = Trust { own, authorities, insecure: connection.insecure, algorithms };
    Ok(ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(trust))
        .with_client_cert_resolver(Arc::new(Identity(identity))))
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all: Result<_, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.map_err(|error| Error::General(error.to_string()))
}

fn certified_key(pem: &str, provider: &CryptoProvider) -> Result<Arc<CertifiedKey>, Error> {
    let key =
        PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|error| Error::General(error.to_string()))?;
    let pair = CertifiedKey::new(certificates(pem)?, provider.key_provider.load_private_key(key)?);
    match pair.keys_match() {
        Err(Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(Error::General("`tls.key` is not the key of `tls.cert`".into()))
        }
        // A certificate that rustls cannot read, such as one of X.509 version 1, is for the server to judge.
        _ => Ok(pair.into()),
    }
}

#[derive(Debug)]
struct Identity(Option<Arc<CertifiedKey>>);

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        ASKED_FOR_CERTIFICATE.try_with(|asked| asked.set(true)).ok();
        self.0.clone()
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}

/// The web's rules, eased as curl eases them for what `tls.ca` vouches for.
#[derive(Debug)]
struct Trust {
    /// `tls.ca`.
    own: Vec<CertificateDer<'static>>,
    /// The system's and `own` together.
    authorities: Option<rustls_platform_verifier::Verifier>,
    /// `tls.insecure`.
    insecure: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    fn is_pinned(&self, certificate: &CertificateDer<'_>) -> bool {
        self.own.iter().any(|own| own == certificate)
    }

    fn is_issued_by_own(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.own.iter().cloned());
        ParsedCertificate::try_from(certificate).is_ok_and(|parsed| {
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots, chain, now, self.algorithms.all)
                .is_ok()
        })
    }

    /// A pinned certificate of X.509 version 1, which rustls cannot read.
    fn pinned_version_1<'a>(&self, certificate: &'a CertificateDer<'_>) -> Option<Certificate<'a>> {
        self.is_pinned(certificate)
            .then(|| Certificate::parse(certificate))?
            .filter(|parsed| parsed.is_version_1)
    }
}

fn check_dates(parsed: &Certificate<'_>, now: UnixTime) -> Result<(), Error> {
    let now = now.as_secs().cast_signed();
    if now < parsed.not_before.and_utc().timestamp() {
        Err(CertificateError::NotValidYet.into())
    } else if now > parsed.not_after.and_utc().timestamp() {
        Err(CertificateError::Expired.into())
    } else {
        Ok(())
    }
}

/// The common name counts only where there are no alternative names, as `openssl req` leaves it by default.
fn check_name(
    certificate: &CertificateDer<'_>,
    parsed: &Certificate<'_>,
    name: &ServerName<'_>,
) -> Result<(), Error> {
    if parsed.has_alternative_names {
        return verify_server_name(&ParsedCertificate::try_from(certificate)?, name);
    }
    let wanted = name.to_str();
    let wildcard = wanted.split_once('.').filter(|_| matches!(name, ServerName::DnsName(_)));
    let wildcard = wildcard.map(|(_, parent)| format!("*.{parent}"));
    let common_name = parsed.common_name.as_deref().unwrap_or_default();
    let fits =
        [&*wanted].into_iter().chain(wildcard.as_deref()).any(|name| name.eq_ignore_ascii_case(common_name));
    if fits { Ok(()) } else { Err(CertificateError::NotValidForName.into()) }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.insecure {
            return Ok(ServerCertVerified::assertion());
        }
        let authorities = self.authorities.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        match authorities.verify_server_cert(certificate, chain, name, ocsp, now) {
            Err(_) if self.is_pinned(certificate) || self.is_issued_by_own(certificate, chain, now) => {
                let parsed = Certificate::parse(certificate).ok_or(CertificateError::BadEncoding)?;
                check_dates(&parsed, now)?;
                check_name(certificate, &parsed, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.insecure {
            return Ok(HandshakeSignatureValid::assertion());
        }
        let Some(Certificate { public_key: key, .. }) = self.pinned_version_1(certificate) else {
            return crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms);
        };
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut candidates = of_scheme.flat_map(|(_, algorithms)| algorithms.iter());
        if candidates.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok()) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.insecure {
            return Ok(HandshakeSignatureValid::assertion());
        }
        match self.pinned_version_1(certificate).map(|parsed| parsed.public_key_info) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
            }
            None => crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let mut schemes = self.algorithms.supported_schemes();
        if self.insecure {
            schemes.extend([
                SignatureScheme::ED448,
                SignatureScheme::RSA_PKCS1_SHA1,
                SignatureScheme::ECDSA_SHA1_Legacy,
            ]);
        }
        schemes
    }
}
