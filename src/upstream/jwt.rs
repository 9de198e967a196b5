//! Signs a JWT for one fetch.

use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;

use crate::config::{Body, ClientAuth, JsonTemplate, JwtSpec, RequestSpec, Scope};
use crate::failure::{Failure, FailureKind};
use crate::secret::Secret;

/// How a JWT is dated. An issuer whose clock is behind ours refuses one from its future.
#[derive(Clone, Copy)]
pub struct Dating {
    backdating: Duration,
    /// The most from `iat` to `exp`, unless `lifetime` asks for more.
    longest: Duration,
}

impl Dating {
    /// GitHub advises a minute, and Google refuses more than an hour.
    const USUAL: Self = Self { backdating: Duration::from_secs(60), longest: Duration::from_secs(3600) };
    /// Keycloak refuses an `iat` more than a minute old, and Auth0 a life of more than five.
    const CLIENT_ASSERTION: Self =
        Self { backdating: Duration::from_secs(30), longest: Duration::from_secs(300) };

    pub fn of(request: &RequestSpec) -> Self {
        let by_oauth2 =
            request.oauth2.as_ref().is_some_and(|oauth2| oauth2.client_auth == ClientAuth::PrivateKeyJwt);
        let by_hand = match request.body.as_deref() {
            Some(Body::Form(form)) => form.iter().any(|(name, _)| name == "client_assertion"),
            Some(Body::Json(JsonTemplate::Object(fields))) => {
                fields.iter().any(|(name, _)| name == "client_assertion")
            }
            _ => false,
        };
        if by_oauth2 || by_hand { Self::CLIENT_ASSERTION } else { Self::USUAL }
    }
}

#[derive(Deserialize)]
struct ServiceAccount {
    private_key: Secret,
    private_key_id: Option<String>,
    client_email: Option<String>,
}

/// `implied` claims apply where neither `claims` nor a service-account file has them.
pub fn sign<'a>(
    spec: &JwtSpec,
    dating: Dating,
    scope: &Scope,
    implied: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<String, Failure> {
    let key_text = spec.key.render_secret(scope)?;
    let account: Option<ServiceAccount> = serde_json::from_str(&key_text).ok();
    let mut header = Header::new(spec.algorithm);
    let key_id = spec.key_id.as_ref().map(|id| id.render(scope)).transpose()?;
    header.kid = key_id.or_else(|| account.as_ref()?.private_key_id.clone());

    let issued = scope.now - dating.backdating;
    let expires = (scope.now + spec.lifetime).min(issued + spec.lifetime.max(dating.longest));
    let mut claims: Map<_, _> =
        implied.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    claims.extend(
        account.as_ref().and_then(|account| Some(("iss".into(), account.client_email.clone()?.into()))),
    );
    claims.insert("iat".into(), issued.utc().timestamp().into());
    claims.insert("exp".into(), expires.utc().timestamp().into());
    claims.insert("jti".into(), format!("{:032x}", rand::random::<u128>()).into());
    if let Some(Value::Object(own)) = spec.claims.as_ref().map(|claims| claims.render(scope)).transpose()? {
        claims.extend(own);
    }

    let key_text = account.as_ref().map_or(key_text.as_str(), |account| account.private_key.expose());
    let jwt = encoding_key(spec.algorithm, key_text)
        .and_then(|key| jsonwebtoken::encode(&header, &claims, &key).ok());
    jwt.inspect(|jwt| scope.redactor().learn(jwt)).ok_or_else(|| {
        let wanted = match spec.algorithm {
            Algorithm::HS256 => "a shared secret, not a PEM key",
            Algorithm::ES256 => "an unencrypted P-256 private key in PEM",
            Algorithm::EdDSA => "an unencrypted Ed25519 private key in PKCS#8 PEM",
            _ => "an unencrypted RSA private key of 2048 bits or more, in PEM or a service-account file",
        };
        FailureKind::Template.because(format!(
            "`jwt.key` cannot sign with {:?}, which needs {wanted}; read a file with {{{{ file(\"key.pem\") }}}}, or set `jwt.algorithm`",
            spec.algorithm
        ))
    })
}

fn encoding_key(algorithm: Algorithm, text: &str) -> Option<EncodingKey> {
    // A key that passed through an environment variable often has `\n` for its line breaks.
    let pem = text.replace("\\n", "\n");
    match algorithm {
        Algorithm::HS256 if text.contains("-----BEGIN") => None,
        Algorithm::HS256 => EncodingKey::from_secret(text.as_bytes()).ok(),
        Algorithm::ES256 => {
            // `openssl ecparam -genkey` writes SEC1, and jsonwebtoken takes only PKCS#8.
            let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok()?;
            let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_der())
                .ok()?;
            Some(EncodingKey::from_ec_der(pair.to_pkcs8v1().ok()?.as_ref()))
        }
        Algorithm::EdDSA => EncodingKey::from_ed_pem(pem.as_bytes()).ok(),
        _ => EncodingKey::from_rsa_pem(pem.as_bytes()).ok(),
    }
}
