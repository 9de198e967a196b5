//! Gets a token from an issuer. A refresh token is never lost, and never sent twice unless a reply was lost.
//!
//! It is marked as sent, durably and for the whole fleet, before it goes out. Its successor is saved before
//! anything looks at the reply.

use std::time::Duration;

use super::error::AttemptError;
use crate::common::failure::{Failure, FailureKind};
use crate::common::secret::{Fingerprint, Secret};
use crate::config::{Grant, OAuth2};
use crate::engine::shell::context::Context;
use crate::engine::timetable::{Deferral, Demand, Exchange, Input, Job, NoExchange, Source, fingerprint_of};
use crate::policy::Severity;
use crate::store::{Change, Credential, Record, RecordId};
use crate::upstream::{Call, TokenEndpoint, TokenReply};

/// How soon an entry that waits for Redis or for another daemon looks again.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

pub struct TokenRequest<'a, 'call> {
    pub context: &'a Context,
    pub job: &'a Job,
    pub call: &'a mut Call<'call>,
    pub endpoint: &'a TokenEndpoint<'a>,
    pub has_lease: bool,
    /// Set if a refresh token goes out again after its reply was lost.
    pub resent: &'a mut bool,
}

/// Of what an entry proves itself with. When it changes, a refusal no longer counts.
pub fn credentials_of(call: &Call<'_>, oauth2: &OAuth2) -> Result<Fingerprint, Failure> {
    let key = call.spec.request.jwt.as_ref().map(|jwt| &jwt.key);
    let secrets = [oauth2.client_secret.as_ref(), oauth2.password.as_ref(), key].into_iter().flatten();
    let names = [&oauth2.client_id, &oauth2.username].into_iter().flatten();
    let rendered = secrets
        .map(|secret| secret.render_secret(&call.scope))
        .chain(names.map(|name| name.render(&call.scope)));
    rendered.collect::<Result<Vec<_>, _>>().map(Fingerprint::of)
}

/// Whom the tokens of an entry stand for.
pub fn principal_of(context: &Context, job: &Job, endpoint: &TokenEndpoint<'_>) -> Fingerprint {
    let id = RecordId::Credential(job.cell.key.clone(), endpoint.binding);
    let chain = endpoint.oauth2.grant.lives_on_refresh_token().then(|| held(context, &id).chain);
    let principal = Credential::principal(endpoint.binding, chain.unwrap_or_default());
    match job.cause.demand() {
        // A login that gives no refresh token starts no chain, and may be another person's all the same.
        Some(Demand::Login(reply)) if reply.refresh_token.is_none() => {
            Fingerprint::of([principal.to_string(), context.driver.clock.now().micros().to_string()])
        }
        _ => principal,
    }
}

/// Saves the refresh token of a login, which replaces whatever was held and the configured `seed`.
pub async fn start_chain(context: &Context, id: &RecordId, token: Secret, seed: Option<&str>) {
    let seed = seed.map(|seed| Fingerprint::of([seed.trim()]));
    keep(context, id, held(context, id).next_chain(token, seed)).await;
}

fn held(context: &Context, id: &RecordId) -> Credential {
    match context.driver.ask(|timetable| timetable.record(id)) {
        Some(Record::Credential(credential)) => credential,
        _ => Credential::default(),
    }
}

/// Saves here first, and then for the fleet. A login that came while an exchange was out has the last word.
async fn keep(context: &Context, id: &RecordId, credential: Credential) {
    context.driver.send(Input::CredentialChanged(
        Change::put(id.clone(), Record::Credential(credential)),
        Source::Local,
    ));
    context.driver.persist(id).await;
    if let Some(link) = &context.link {
        link.share().await.ok();
    }
}

impl TokenRequest<'_, '_> {
    pub async fn send(mut self) -> Result<TokenReply, AttemptError> {
        let id = RecordId::Credential(self.job.cell.key.clone(), self.endpoint.binding);
        match self.endpoint.oauth2.grant {
            Grant::Password => self.with_password(&id).await,
            grant if grant.lives_on_refresh_token() => self.with_refresh_token(&id).await,
            _ => self.with_own_grant().await,
        }
    }

    async fn with_refresh_token(&mut self, id: &RecordId) -> Result<TokenReply, AttemptError> {
        let seed = self.seed();
        let why = match self.begin(id, seed.clone().unwrap_or_default()) {
            Ok(exchange) => match self.spend(id, exchange).await? {
                reply if reply.is_revoked() => self.refusal(&reply),
                reply => return Ok(reply),
            },
            Err(NoExchange::Busy) => return Err(self.busy()),
            Err(reason) => {
                seed?;
                self.check_fleet(None).await?;
                match reason {
                    NoExchange::SpentElsewhere => "its `oauth2.refresh_token` was already exchanged under another name, `url` or `client_id`, and using it again could revoke the login",
                    NoExchange::Refused => "its refresh token was revoked or has expired",
                    _ => "it has not logged in yet",
                }
                .into()
            }
        };
        Err(self.needs_login(&why, held(self.context, id).is_refused).into())
    }

    /// A refresh token spares the password, which can start a new chain by itself.
    async fn with_password(&mut self, id: &RecordId) -> Result<TokenReply, AttemptError> {
        match self.begin(id, self.seed().unwrap_or_default()) {
            Ok(exchange) => match self.spend(id, exchange).await? {
                reply if reply.is_revoked() || matches!(reply.reply.status.as_u16(), 400 | 401) => {}
                reply => return Ok(reply),
            },
            Err(NoExchange::Busy) => return Err(self.busy()),
            Err(_) => {}
        }
        let reply = self.with_own_grant().await?;
        if let Some(token) = reply.refresh_token.clone() {
            start_chain(self.context, id, token, None).await;
        }
        Ok(reply)
    }

    /// Issuers say `invalid_grant` for passing troubles too, so a grant that needs no person is tried again.
    async fn with_own_grant(&mut self) -> Result<TokenReply, AttemptError> {
        let (endpoint, credentials) = (self.endpoint, credentials_of(self.call, self.endpoint.oauth2)?);
        let form = endpoint.grant(self.call, None)?;
        let request = endpoint.request(self.call, endpoint.url.clone(), form)?;
        let reply = TokenReply::new(
            self.call.send(request, self.job.spec.processing.format).await?,
            &self.call.scope,
        );
        if !reply.is_revoked() {
            return Ok(reply);
        }
        let (severity, remedy) = match endpoint.oauth2.grant {
            Grant::Password => (
                Severity::RisksLockout,
                "check `oauth2.username` and `oauth2.password`; new ones are tried at once, and these only rarely, so as not to lock the account",
            ),
            Grant::JwtBearer => (
                Severity::Passing,
                "check `jwt.key`, `jwt.claims` and this machine's clock; it is tried again",
            ),
            _ => (Severity::Passing, "check `oauth2.client_id` and `client_secret`; it is tried again"),
        };
        let failure = FailureKind::Oauth.because(format!("{}; {remedy}", self.refusal(&reply)));
        Err(AttemptError::GrantRefused(Failure { severity, ..failure }, credentials))
    }

    fn seed(&self) -> Result<Option<Secret>, Failure> {
        let Some(setting) = &self.endpoint.oauth2.refresh_token else { return Ok(None) };
        let text = setting.render_secret(&self.call.scope)?;
        Ok(Some(text.trim()).filter(|text| !text.is_empty()).map(|text| text.to_owned().into()))
    }

    fn begin(&self, id: &RecordId, seed: Option<Secret>) -> Result<Exchange, NoExchange> {
        self.context.driver.decide(|timetable, now, actions| {
            timetable.begin_exchange(&self.job.cell, (id, seed), now, actions)
        })
    }

    async fn spend(&mut self, id: &RecordId, exchange: Exchange) -> Result<TokenReply, AttemptError> {
        let (endpoint, Exchange { token, held, .. }) = (self.endpoint, &exchange);
        self.check_fleet(exchange.other_sender.as_deref()).await?;
        let form = endpoint.grant(self.call, Some(token))?;
        let request = endpoint.request(self.call, endpoint.url.clone(), form)?;
        let was_in_doubt = held.is_in_doubt || held.sent_by.is_some();
        let mut next =
            Credential { turn: held.turn + 2, sent_by: None, is_in_doubt: was_in_doubt, ..held.clone() };
        self.mark_as_sent(id, &exchange, &next).await?;

        *self.resent = was_in_doubt;
        let reply = self.call.send(request, self.job.spec.processing.format).await;
        let reply = reply.map(|reply| TokenReply::new(reply, &self.call.scope));
        match &reply {
            Ok(reply) => note_reply(&mut next, token, reply),
            Err(_) => next.is_in_doubt |= self.call.in_doubt,
        }
        keep(self.context, id, next).await;
        reply.map_err(|mut failure| {
            if self.call.in_doubt {
                failure.message += "; the reply was lost, so the same refresh token will be sent again";
            }
            failure.into()
        })
    }

    /// `unmarked` is what the chain goes back to if the mark cannot be saved.
    async fn mark_as_sent(
        &self,
        id: &RecordId,
        exchange: &Exchange,
        unmarked: &Credential,
    ) -> Result<(), AttemptError> {
        let (Context { driver, link, daemon_id, .. }, held) = (self.context, &exchange.held);
        let marked = Credential { turn: held.turn + 1, sent_by: Some(daemon_id.clone()), ..unmarked.clone() };
        let change = Change::put(id.clone(), Record::Credential(marked));
        if let Some((link, seen)) = link.as_ref().zip(exchange.seen.as_ref()) {
            // A configured token can be the start of several chains, and only one of them may send it.
            let configured = Some(fingerprint_of(&exchange.token)).filter(|mark| held.seen.contains(mark));
            let changes: Vec<_> = configured
                .map(RecordId::Token)
                .map(Change::delete)
                .into_iter()
                .chain([change.clone()])
                .collect();
            let committed = link.commit(&changes, seen).await;
            committed.map_err(|error| {
                self.hold(format!("its refresh token cannot be marked as in use ({error})"))
            })?;
        }
        if let Err(error) = driver.storage.commit(vec![change.clone()]).wait().await {
            keep(self.context, id, unmarked.clone()).await;
            let message =
                format!("the refresh token was not used, as its successor could not be saved: {error}");
            return Err(FailureKind::Storage.because(message).into());
        }
        driver.send(Input::CredentialChanged(change, Source::Committed));
        Ok(())
    }

    /// In a fleet, a refresh token is used only under a lease, and not while another daemon may have its successor.
    async fn check_fleet(&self, other_sender: Option<&str>) -> Result<(), AttemptError> {
        let Some(link) = &self.context.link else { return Ok(()) };
        if !self.has_lease {
            return Err(self.hold(
                "Redis is away or full, and a refresh token that is used twice can be revoked".into(),
            ));
        }
        if self.context.driver.clock.now() < link.health().tokens_wait_until {
            return Err(self.hold(
                "this daemon has just joined Redis, and another may hold a newer refresh token".into(),
            ));
        }
        match other_sender.filter(|_| !self.job.cause.is_forced()) {
            Some(sender) if link.call(link.fleet.may_be_alive(sender)).await.unwrap_or(true) => Err(self.hold(format!(
                "daemon {sender} sent the refresh token and has not saved the outcome; if it is gone for good, run `freshd refresh {} --force`",
                self.job.cell.key
            ))),
            _ => Ok(()),
        }
    }

    fn busy(&self) -> AttemptError {
        self.hold("another entry is exchanging the same refresh token".into())
    }

    fn hold(&self, reason: String) -> AttemptError {
        AttemptError::Deferred(Deferral { until: self.context.driver.clock.now() + LOOK_AGAIN, reason })
    }

    fn refusal(&self, reply: &TokenReply) -> String {
        let said = reply.reply.complaint().unwrap_or_else(|| "invalid_grant".into());
        let lost = if *self.resent { " after the reply to the last exchange was lost" } else { "" };
        format!("the issuer refused the grant ({said}){lost}")
    }

    fn needs_login(&self, why: &str, has_refused_token: bool) -> Failure {
        let key = &self.job.cell.key;
        let remedy = match self.endpoint.oauth2.grant {
            Grant::RefreshToken => {
                format!(
                    "set a new `oauth2.refresh_token`, or with `authorize_url` or `issuer` set, run `freshd login {key}`"
                )
            }
            _ => format!("run `freshd login {key}`"),
        };
        let retry = if has_refused_token {
            format!("; `freshd refresh {key} --force` tries the same token again")
        } else {
            String::new()
        };
        FailureKind::NeedsLogin.because(format!("{why}; {remedy}{retry}"))
    }
}

/// A refused token is kept: some issuers refuse one that is good, while another refresh is under way.
fn note_reply(chain: &mut Credential, sent: &Secret, reply: &TokenReply) {
    chain.is_in_doubt = false;
    chain.is_refused = reply.is_revoked() || (chain.is_refused && !reply.reply.status.is_success());
    let Some(successor) = reply.refresh_token.clone().filter(|new| new != sent && !chain.is_refused) else {
        return;
    };
    chain.token = Some(successor);
    if chain.seen.contains(&fingerprint_of(sent)) {
        chain.spent.push(fingerprint_of(sent));
    }
}
