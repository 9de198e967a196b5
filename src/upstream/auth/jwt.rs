//! Signs a JWT for one fetch.

use std::time::Duration;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, RSA_PKCS1_SHA256, RSA_PSS_SHA256,
    RsaKeyPair,
};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::common::failure::{Failure, FailureKind};
use crate::common::hashing::Hash;
use crate::common::secret::Secret;
use crate::config::{Algorithm, Body, ClientAuth, JsonTemplate, JwtSpec, RequestSpec, Scope};

const MAX_PEM_BLOCKS: usize = 32;

/// How a JWT is dated. An issuer whose clock is behind ours refuses one from its future.
#[derive(Clone, Copy)]
pub struct ClaimTimes {
    backdating: Duration,
    /// The most from `iat` to `exp`, unless `lifetime` asks for more.
    longest: Duration,
}

impl ClaimTimes {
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
    dating: ClaimTimes,
    scope: &Scope,
    implied: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Result<String, Failure> {
    let key_text = spec.key.render_secret(scope)?;
    let account: Option<ServiceAccount> = serde_json::from_str(&key_text).ok();
    let mut header = json!({ "typ": "JWT", "alg": spec.algorithm });
    let key_id = spec.key_id.as_ref().map(|id| id.render(scope)).transpose()?;
    if let Some(key_id) = key_id.or_else(|| account.as_ref()?.private_key_id.clone()) {
        header["kid"] = key_id.into();
    }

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
    let signed =
        [header, claims.into()].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let jwt = signature(spec.algorithm, key_text, signed.as_bytes())
        .map(|signature| format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)));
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

/// `None` if the key does not suit the algorithm (RFC 7518, section 3).
fn signature(algorithm: Algorithm, key: &str, message: &[u8]) -> Option<Vec<u8>> {
    let random = SystemRandom::new();
    let rsa = |padding| {
        let der = private_key(key)?;
        let pair = RsaKeyPair::from_pkcs8(&der).or_else(|_| RsaKeyPair::from_der(&der)).ok()?;
        let mut signature = vec![0; pair.public_modulus_len()];
        pair.sign(padding, &random, message, &mut signature).ok().map(|()| signature)
    };
    match algorithm {
        Algorithm::RS256 => rsa(&RSA_PKCS1_SHA256),
        Algorithm::PS256 => rsa(&RSA_PSS_SHA256),
        Algorithm::ES256 => {
            let pair =
                EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, &private_key(key)?);
            Some(pair.ok()?.sign(&random, message).ok()?.as_ref().into())
        }
        Algorithm::EdDSA => {
            Some(Ed25519KeyPair::from_pkcs8(&private_key(key)?).ok()?.try_sign(message).ok()?.as_ref().into())
        }
        Algorithm::HS256 if key.is_empty() || key.contains("-----BEGIN") => None,
        Algorithm::HS256 => Some(Hash::Sha256.hmac(key.as_bytes(), message)),
    }
}

/// The file may hold a certificate or a curve's parameters too.
fn private_key(text: &str) -> Option<Vec<u8>> {
    // A key that passed through an environment variable often has `\n` for its line breaks.
    let text = text.replace("\\n", "\n");
    let mut blocks = text
        .match_indices("-----BEGIN")
        .take(MAX_PEM_BLOCKS)
        .filter_map(|(start, _)| pem::parse(&text[start..]).ok());
    blocks
        .find(|block| ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"].contains(&block.tag()))
        .map(pem::Pem::into_contents)
}
