//! `freshd login`: a person starts a new chain of refresh tokens.

use tokio_util::sync::CancellationToken;

use super::exchange::start_chain;
use super::inputs::Inputs;
use crate::common::failure::{Failure, FailureKind};
use crate::config::{EntrySpec, Scope};
use crate::engine::shell::context::Context;
use crate::store::RecordId;
use crate::upstream::{self, Call, Prompt, TokenEndpoint, TokenReply};

/// Answers the issuer's reply, once its refresh token is saved.
pub async fn log_in(
    context: &Context,
    spec: &EntrySpec,
    prompt: impl FnOnce(Prompt),
    abandoned: &CancellationToken,
) -> Result<TokenReply, Failure> {
    let mut call =
        Call::new(&context.upstream, spec, Scope::new(spec.machine.clone(), context.driver.clock.wall()));
    call.urgent = true;
    let reply = ask_issuer(context, &mut call, prompt, abandoned).await;
    reply.map_err(|failure| Failure { message: call.scope.redactor().message(&failure.message), ..failure })
}

async fn ask_issuer(
    context: &Context,
    call: &mut Call<'_>,
    prompt: impl FnOnce(Prompt),
    abandoned: &CancellationToken,
) -> Result<TokenReply, Failure> {
    let spec = call.spec;
    let oauth2 =
        spec.request.oauth2.as_deref().ok_or_else(|| FailureKind::Template.because("`oauth2` is missing"))?;
    Inputs::gather(context, spec, true, &mut call.scope).await?;
    let endpoint = TokenEndpoint::find(call, oauth2).await?;
    let reply = upstream::log_in(call, &endpoint, prompt, abandoned).await?;
    match reply.refresh_token.clone() {
        Some(token) => {
            let seed =
                oauth2.refresh_token.as_ref().and_then(|setting| setting.render_secret(&call.scope).ok());
            let id = RecordId::Credential((*spec.name).into(), endpoint.binding);
            start_chain(context, &id, token, seed.as_deref()).await;
        }
        None if reply.access_token.is_none() => return Err(reply.failure()),
        None => tracing::warn!(
            key = &*spec.name,
            "the issuer gave no refresh token, so this login ends with its access token; ask for offline access"
        ),
    }
    Ok(reply)
}
