//! From an entry's inputs, through its requests, to a value.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::{Method, StatusCode};
use serde_json::Value;

use super::error::AttemptError;
use super::exchange::{TokenRequest, credentials_of, principal_of};
use super::inputs::Inputs;
use crate::common::failure::{Failure, FailureKind};
use crate::config::{Expires, OAuth2, Scope, TemplateInput};
use crate::engine::key::arguments;
use crate::engine::shell::context::Context;
use crate::engine::timetable::{Cause, Demand, FetchResult, Fetched, Input, Job, Outcome};
use crate::policy::{Moment, Waiting};
use crate::process::{Processor, Product};
use crate::store::Round;
use crate::upstream::{Call, Outgoing, Reply, Shape, TokenEndpoint, TokenReply, Validators};

/// One refresh, or the part of one that is for one item.
pub struct Attempt<'a> {
    pub context: &'a Context,
    pub job: &'a Job,
    pub call: Call<'a>,
    pub processor: Processor<'a>,
    /// `None` unless all have been gathered.
    pub inputs: Option<Inputs>,
    pub last_reply: LastReply<'a>,
    /// For an item: what it shares with the others.
    pub siblings: Option<&'a Siblings>,
    pub started_at: Option<Moment>,
    pub renewal_was_refused: bool,
    /// What it has learnt of its items, whether it succeeds or not.
    pub round: Option<Box<Round>>,
    /// What the earlier attempts of this refresh have had in place of a value.
    pub waiting: Option<Waiting>,
    has_lease: bool,
    /// Set while a request is out whose reply must not be lost.
    is_exchanging: &'a AtomicBool,
    resent: bool,
}

/// What a conditional request needs of the reply that gave the previous value.
#[derive(Clone, Copy, Default)]
pub struct LastReply<'a> {
    pub validators: Option<&'a Validators>,
    pub lifetime: Option<Duration>,
}

/// What the requests for the items of one list share.
#[derive(Default)]
pub struct Siblings {
    /// Only one of them stands in the host's queue, so other entries never wait behind the whole list.
    queue: tokio::sync::Mutex<()>,
    /// Otherwise each item that is always refused would cost a renewal.
    pub renewal_was_refused: AtomicBool,
}

pub fn fetched(product: Product, reply: &Reply) -> Fetched {
    let shape = Some(reply.body.shape).filter(|&shape| reply.status.is_success() && shape != Shape::Empty);
    let is_final = reply.status != StatusCode::ACCEPTED;
    Fetched { product, shape, is_final, validators: None, principal: None }
}

impl Attempt<'_> {
    pub async fn run(
        context: &Context,
        job: &Job,
        has_lease: bool,
        is_exchanging: &AtomicBool,
    ) -> FetchResult {
        let (driver, secret) = (&context.driver, job.cell.is_secret());
        let (began, heeds_pauses) = (driver.clock.now(), !secret && !job.cause.is_forced());
        let paused_until = |covered| {
            let until = heeds_pauses.then(|| driver.ask(|timetable| timetable.paused_until(covered)))?;
            until.filter(|&until| until > driver.clock.now())
        };
        let mut scope = Scope::new(job.spec.machine.clone(), driver.clock.wall());
        scope.args = arguments(&job.spec, &job.cell.key);
        let mut call = Call::new(&context.upstream, &job.spec, scope);
        (call.urgent, call.paused_until, call.quota) = (secret, &paused_until, job.progress.quota);
        call.feeds_secret = job.feeds_secret;
        call.steps = matches!(job.cause.demand(), Some(Demand::Trial)).then(Vec::new);
        let previous = job.previous.as_ref().map(|value| value.content());
        let mut attempt = Attempt {
            context,
            job,
            has_lease,
            is_exchanging,
            call,
            processor: Processor {
                workers: &context.jq,
                previous,
                item: None,
                previous_is_outdated: job.progress.processing_version == 0,
                previous_shape: job.progress.shape,
                has_had_final_reply: job.progress.has_had_final_reply,
                secret,
            },
            inputs: None,
            last_reply: LastReply {
                validators: job.progress.validators.as_deref(),
                lifetime: job.progress.reply_lifetime(),
            },
            siblings: None,
            round: None,
            waiting: job.progress.cadence().waiting,
            started_at: None,
            resent: false,
            renewal_was_refused: false,
        };
        let result = attempt.refresh().await;
        attempt.report_pauses();
        attempt.end(began, result)
    }

    fn report_pauses(&self) {
        let (driver, call) = (&self.context.driver, &self.call);
        if self.job.cause.is_forced() {
            [call.account, call.quota]
                .into_iter()
                .flatten()
                .for_each(|covered| driver.send(Input::PauseLifted(covered)));
        }
        if let Some((pause, covered)) = call.pause {
            driver.send(Input::PauseAsked { key: &self.job.cell, pause, covered });
        }
    }

    fn end(self, began: Moment, result: Result<Fetched, AttemptError>) -> FetchResult {
        let Self { mut call, inputs, started_at, resent, renewal_was_refused, round, .. } = self;
        let mut steps = call.steps.take().unwrap_or_default();
        let redactor = call.scope.redactor();
        steps.iter_mut().for_each(|step| step.detail = redactor.mask(&step.detail));
        let masked = |failure: Failure| Failure { message: redactor.message(&failure.message), ..failure };
        let outcome = match result {
            Ok(fetched) => Outcome::Fetched(fetched),
            Err(AttemptError::NotYet(waiting)) => Outcome::NotYet(waiting),
            Err(_) if call.held_until.is_some() => Outcome::Skipped,
            Err(AttemptError::NothingSent) => Outcome::Skipped,
            Err(AttemptError::Deferred(hold)) => Outcome::Deferred(hold),
            Err(AttemptError::Failed(failure) | AttemptError::InputRefused(failure)) => {
                Outcome::Failed(masked(failure), None)
            }
            Err(AttemptError::GrantRefused(failure, credentials)) => {
                Outcome::Failed(masked(failure), Some(credentials))
            }
        };
        FetchResult {
            started_at: started_at.unwrap_or(began),
            outcome,
            account: call.account,
            quota: call.quota,
            readings: call.readings,
            was_asked_to_pause: call.pause.is_some(),
            inputs: inputs.map(Inputs::hashes),
            resent,
            renewal_was_refused,
            round,
            steps,
        }
    }

    async fn refresh(&mut self) -> Result<Fetched, AttemptError> {
        let spec = &*self.job.spec;
        if let Some(mistake) = &spec.mistake {
            return Err(FailureKind::Template.because(&**mistake).into());
        }
        if let Some(computed) = &spec.computed {
            return Box::pin(self.compute(&computed.value)).await;
        }
        self.check_retry_after()?;
        let counts_as_read = !self.job.only_follows_inputs;
        self.inputs = Some(Inputs::gather(self.context, spec, counts_as_read, &mut self.call.scope).await?);
        match &spec.for_each {
            Some(for_each) => Box::pin(self.all_items(for_each)).await,
            None => self.fetch().await.map_err(|error| self.excuse_ending_token(error)),
        }
    }

    /// An attempt with the same inputs, which knows nothing of earlier replies.
    pub fn for_item<'b>(&'b self, item: &'b Value, siblings: &'b Siblings) -> Attempt<'b> {
        let mut call = Call::new(self.call.upstream, self.call.spec, self.call.scope.for_item(item));
        call.quota = self.call.quota;
        Attempt {
            call,
            processor: Processor { previous: None, previous_shape: None, item: Some(item), ..self.processor },
            inputs: self.inputs.clone(),
            last_reply: LastReply::default(),
            siblings: Some(siblings),
            round: None,
            ..*self
        }
    }

    /// Makes the request, with all its pages.
    pub async fn fetch(&mut self) -> Result<Fetched, AttemptError> {
        self.load_previous().await?;
        let request = &self.job.spec.request;
        if let (Some(pages), None) = (&request.pages, &request.oauth2) {
            return Box::pin(self.all_pages(pages)).await;
        }
        let mut result = self.once().await;
        if self.renew_after(result.as_ref().err()).await {
            result = self.once().await;
            self.note_second_try(result.as_ref().err());
        }
        result
    }

    pub async fn load_previous(&mut self) -> Result<(), Failure> {
        let Some(content) = self.processor.previous.clone().filter(|_| self.job.spec.uses_previous) else {
            return Ok(());
        };
        let input = TemplateInput::of(&content)
            .await
            .map_err(|error| FailureKind::Template.because(format!("`previous` cannot be used: {error}")))?;
        if self.processor.secret {
            self.call.scope.redactor().learn_content(content);
        }
        self.call.scope.set_previous(input);
        Ok(())
    }

    /// Whether `error` is the refusal of a credential, and that has now been renewed.
    pub async fn renew_after(&mut self, error: Option<&AttemptError>) -> bool {
        let (Some(AttemptError::InputRefused(_)), Some(inputs)) = (error, &self.inputs) else { return false };
        let is_in_vain = self.siblings.is_some_and(|siblings| siblings.renewal_was_refused.load(Relaxed));
        let is_renewed = !is_in_vain && inputs.renew(self.context, self.job).await;
        if is_renewed {
            self.call.note("renewal", || "the credential was refused, and has been renewed".into());
            // Behind its siblings, an item could find the new credential as worn out as the old.
            self.call.urgent |= self.siblings.is_some();
        }
        is_renewed
    }

    pub fn note_second_try(&mut self, error: Option<&AttemptError>) {
        self.renewal_was_refused = matches!(error, Some(AttemptError::InputRefused(_)));
        if let Some(siblings) = self.siblings {
            self.call.urgent = false;
            siblings.renewal_was_refused.fetch_or(self.renewal_was_refused, Relaxed);
        }
    }

    async fn once(&mut self) -> Result<Fetched, AttemptError> {
        self.freshen_inputs().await?;
        self.call.reset_size_limit();
        match self.job.spec.request.oauth2.as_deref() {
            Some(oauth2) => Box::pin(self.token(oauth2)).await,
            None => self.request().await,
        }
    }

    pub async fn freshen_inputs(&mut self) -> Result<(), Failure> {
        let Some(inputs) = &mut self.inputs else { return Ok(()) };
        inputs.outlast_expiry(self.context).await?;
        inputs.update(self.context, &mut self.call.scope).await
    }

    /// Waits in the host's queue. That can take long, so the request is made from the inputs as they are after it.
    pub async fn take_turn(&mut self, url: &url::Url) -> Result<(), AttemptError> {
        self.check_is_active()?;
        let siblings = self.siblings.filter(|_| !self.call.urgent);
        let place = OptionFuture::from(siblings.map(|siblings| siblings.queue.lock())).await;
        self.call.queue_for(url).await?;
        drop(place);
        self.check_is_active()?;
        self.note_start();
        match &mut self.inputs {
            Some(inputs) => Ok(inputs.update(self.context, &mut self.call.scope).await?),
            None => Ok(()),
        }
    }

    pub fn note_start(&mut self) -> Moment {
        let (driver, now) = (&self.context.driver, self.context.driver.clock.now());
        if let (None, Cause::Schedule { due: Some(due) }) = (self.started_at, &self.job.cause) {
            driver.stats.lateness.observe(now.since(*due).as_secs_f64());
        }
        *self.started_at.get_or_insert(now)
    }

    async fn request(&mut self) -> Result<Fetched, AttemptError> {
        let spec = &self.job.spec.request;
        let mut url = self.call.url()?;
        self.take_turn(&url).await?;
        if self.job.spec.dependencies.iter().any(|used| used.in_request) || spec.jwt.is_some() {
            url = self.call.url()?;
        }
        let request = Outgoing::render(spec, url, &self.call.scope)?;
        self.note_sending(&request);
        self.one_page(request).await
    }

    /// A login of the user's own making may well rotate something too. A list of items is no login.
    pub fn note_sending(&self, request: &Outgoing) {
        let may_be_login = self.processor.secret && self.siblings.is_none();
        self.is_exchanging.store(may_be_login && !request.method.is_safe(), Relaxed);
    }

    /// Whether a 304 would say all that there is to know.
    fn may_be_conditional(&self, request: &Outgoing) -> bool {
        let processing = &self.job.spec.processing;
        let reads_body = processing.expires.as_deref().is_some_and(Expires::is_in_body);
        let reads_headers = processing.jq.as_ref().is_some_and(|program| program.mentions("$headers"));
        // A body that passed `repeat.until` need not pass it again, since the test can read the clock.
        let must_test_again = processing.repeat_until.is_some();
        request.method == Method::GET && !reads_body && !reads_headers && !must_test_again
    }

    async fn one_page(&mut self, mut request: Outgoing) -> Result<Fetched, AttemptError> {
        let job = self.job;
        let fingerprint = self.may_be_conditional(&request).then(|| request.fingerprint());
        let known = self.last_reply.validators.filter(|_| !matches!(job.cause.demand(), Some(Demand::Trial)));
        let needs_body = self.processor.needs_kept_body(&self.call);
        let known = known.filter(|known| known.body.is_some() || !needs_body);
        let to_confirm = match (self.processor.previous.clone(), known, fingerprint) {
            (Some(content), Some(known), Some(fingerprint)) if known.apply(fingerprint, &mut request) => {
                Some((content, known))
            }
            _ => None,
        };
        let reply = self.call.send(request, job.spec.processing.format).await?;
        if let Some((content, known)) = to_confirm.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            let (lifetime, body) = (self.last_reply.lifetime, known.body.as_deref());
            let product = self.processor.renew(&mut self.call, &reply, content, lifetime, body).await?;
            return Ok(Fetched { validators: Some(known.clone()), ..fetched(product, &reply) });
        }
        self.check_credential(&reply).await?;
        self.check_is_final(&reply, true).await?;
        self.processor.judge(&self.call, &reply)?;
        let product = self.processor.produce(&mut self.call, &reply, None).await?;
        let mut validators = fingerprint
            .filter(|_| reply.status.is_success())
            .and_then(|request| Validators::of(request, &reply));
        if let Some(validators) = &mut validators {
            validators.body =
                self.processor.body_to_keep(&self.call, &reply, product.next_refresh.as_ref()).await;
        }
        Ok(Fetched { validators, ..fetched(product, &reply) })
    }

    pub async fn check_credential(&self, reply: &Reply) -> Result<(), AttemptError> {
        let spec = &self.job.spec;
        let is_unauthorized = reply.status == StatusCode::UNAUTHORIZED;
        let has_credential = || spec.dependencies.iter().any(|used| self.context.is_secret(&used.name));
        let is_kept = is_unauthorized && !has_credential() && spec.processing.accepts(reply.status);
        if is_kept || !self.processor.asks_for_renewal(&self.call, reply).await? {
            return Ok(());
        }
        Err(AttemptError::InputRefused(if is_unauthorized {
            reply.status_failure()
        } else {
            FailureKind::Unauthorized
                .because("the reply met `renew_if`, so its credential was refused; check that credential")
        }))
    }

    async fn token(&mut self, oauth2: &OAuth2) -> Result<Fetched, AttemptError> {
        let (context, job) = (self.context, self.job);
        let are_new = || credentials_of(&self.call, oauth2).is_ok_and(|now| !job.refused.contains(&now));
        if !job.refused.is_empty() && !are_new() {
            return Err(AttemptError::NothingSent);
        }
        let endpoint = TokenEndpoint::find(&mut self.call, oauth2).await?;
        let fetched = if let Some(Demand::Login(reply)) = job.cause.demand() {
            self.token_value(reply).await?
        } else {
            self.take_turn(&endpoint.url).await?;
            self.is_exchanging.store(true, Relaxed);
            let (call, resent) = (&mut self.call, &mut self.resent);
            let request =
                TokenRequest { context, job, call, endpoint: &endpoint, has_lease: self.has_lease, resent };
            let reply = request.send().await?;
            self.token_value(&reply).await?
        };
        Ok(Fetched { principal: Some(principal_of(context, job, &endpoint)), ..fetched })
    }

    async fn token_value(&mut self, answer: &TokenReply) -> Result<Fetched, AttemptError> {
        let (reply, processing) = (&answer.reply, &self.job.spec.processing);
        if let Some(token) = &answer.access_token {
            self.call.scope.redactor().learn(token);
        }
        if self.processor.asks_for_renewal(&self.call, reply).await? {
            return Err(AttemptError::InputRefused(answer.failure()));
        }
        // A processor may find the token elsewhere, but not in a reply that says it has failed.
        let is_elsewhere = processing.transforms() && !answer.says_it_failed();
        if !processing.accepts(reply.status) || (answer.access_token.is_none() && !is_elsewhere) {
            return Err(answer.failure().into());
        }
        let product = self.processor.produce(&mut self.call, reply, answer.access_token.as_deref()).await?;
        if answer.access_token.is_none() && self.processor.lacks_token(&product.content, reply) {
            return Err(answer.failure().into());
        }
        if processing.command.is_none() && product.content.to_json() == "null" {
            let message = "the token's value came out as `null`; check the names in `jq` or `jsonpath`";
            return Err(FailureKind::Processor.because(message).into());
        }
        Ok(fetched(product, reply))
    }
}
