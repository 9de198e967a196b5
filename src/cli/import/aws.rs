//! `--aws-sigv4` to the `aws` table.

use super::ImportError;
use super::credentials::Credentials;
use super::document::Value;
use super::target::Target;
use super::text::Text;

/// `provider` is `aws:amz:REGION:SERVICE`, of which the end may be left to the host name.
pub fn keys(
    provider: &Text,
    user: Option<Text>,
    session_token: Option<Text>,
    target: &Target,
    credentials: &mut Credentials,
) -> Result<Value, ImportError> {
    let refuse = |remedy| ImportError::unsupported("--aws-sigv4", remedy);
    let mut parts = provider.split(':');
    let mut is_next =
        |name: &str| parts.next().is_none_or(|part| part.filled("$").eq_ignore_ascii_case(name));
    if !(is_next("aws") && is_next("amz")) {
        return Err(refuse("freshd signs only as `aws:amz`, which S3-compatible services take too"));
    }
    let (host_service, host_region) = service_and_region(target).unzip();
    let mut next_or = |implied: Option<Text>| {
        let given = parts.next().filter(|part| !part.is_empty());
        given.or(implied).ok_or_else(|| refuse("write it in full: `aws:amz:REGION:SERVICE`"))
    };
    let (region, service) = (next_or(host_region)?, next_or(host_service)?);
    let (id, secret) = user
        .and_then(|user| user.split_once(':'))
        .ok_or_else(|| refuse("give the keys with `-u ID:SECRET`"))?;

    let mut keys = vec![("region", region), ("service", service)];
    let secrets =
        [("access_key_id", Some(id)), ("secret_access_key", Some(secret)), ("session_token", session_token)];
    for (key, value) in secrets {
        let place = format!("the {}", key.replace('_', " "));
        keys.extend(value.map(|value| (key, credentials.hide(value, key, &place))));
    }
    Ok(Value::Table(keys.into_iter().map(|(key, value)| (key.into(), Value::Template(value))).collect()))
}

/// From a host such as `BUCKET.s3.eu-west-1.amazonaws.com`.
fn service_and_region(target: &Target) -> Option<(Text, Text)> {
    let url = url::Url::parse(&target.address.filled("x")).ok()?;
    let mut labels = url.domain()?.strip_suffix(".amazonaws.com")?.rsplit('.');
    let is_region = |label: &&str| label.contains('-') && label.ends_with(|last: char| last.is_ascii_digit());
    let (last, before) = (labels.next()?, labels.next()?);
    // OpenSearch has the two the other way round.
    let (service, region) =
        [(before, last), (last, before)].into_iter().find(|(_, region)| is_region(region))?;
    Some((service.into(), region.into()))
}
