//! From an entry's inputs, through its requests, to a value.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{Method, StatusCode};

use super::exchange::{TokenRequest, credentials_of, principal_of};
use super::inputs::Inputs;
use super::setback::Setback;
use crate::config::{Expires, OAuth2, Scope};
use crate::engine::key::arguments;
use crate::engine::shell::context::Context;
use crate::engine::timetable::{Cause, Demand, Ended, Fetched, Input, Job, Outcome};
use crate::failure::{Failure, FailureKind};
use crate::policy::Moment;
use crate::process::{Processor, Product};
use crate::upstream::{
    Call, Outgoing, PROCESSING_VERSION, Pager, Reply, Shape, TokenEndpoint, TokenReply, Validators,
};

pub struct Attempt<'a> {
    context: &'a Context,
    job: &'a Job,
    has_lease: bool,
    /// Set while a request is out whose reply must not be lost.
    is_exchanging: &'a AtomicBool,
    call: Call<'a>,
    processor: Processor<'a>,
    /// `None` unless all have been gathered.
    inputs: Option<Inputs>,
    started_at: Option<Moment>,
    resent: bool,
    renewal_was_refused: bool,
}

fn fetched(product: Product, reply: &Reply) -> Fetched {
    let shape = Some(reply.body.shape).filter(|&shape| reply.status.is_success() && shape != Shape::Empty);
    Fetched { product, shape, validators: None, principal: None }
}

impl Attempt<'_> {
    pub async fn run(context: &Context, job: &Job, has_lease: bool, is_exchanging: &AtomicBool) -> Ended {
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
                previous_is_outdated: job.progress.processing_version < PROCESSING_VERSION,
                previous_shape: job.progress.shape,
                secret,
            },
            inputs: None,
            started_at: None,
            resent: false,
            renewal_was_refused: false,
        };
        let result = attempt.with_one_renewal().await;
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

    fn end(self, began: Moment, result: Result<Fetched, Setback>) -> Ended {
        let Self { mut call, inputs, started_at, resent, renewal_was_refused, .. } = self;
        let mut steps = call.steps.take().unwrap_or_default();
        let redactor = call.scope.redactor();
        steps.iter_mut().for_each(|step| step.detail = redactor.mask(&step.detail));
        let masked = |failure: Failure| Failure { message: redactor.message(&failure.message), ..failure };
        let outcome = match result {
            Ok(fetched) => Outcome::Fetched(fetched),
            Err(_) if call.held_until.is_some() => Outcome::Skipped,
            Err(Setback::Unchanged) => Outcome::Skipped,
            Err(Setback::Held(hold)) => Outcome::Held(hold),
            Err(Setback::Failed(failure) | Setback::InputRefused(failure)) => {
                Outcome::Failed(masked(failure), None)
            }
            Err(Setback::GrantRefused(failure, credentials)) => {
                Outcome::Failed(masked(failure), Some(credentials))
            }
        };
        Ended {
            started_at: started_at.unwrap_or(began),
            outcome,
            account: call.account,
            quota: call.quota,
            was_asked_to_pause: call.pause.is_some(),
            inputs: inputs.map(Inputs::hashes),
            resent,
            renewal_was_refused,
            steps,
        }
    }

    async fn with_one_renewal(&mut self) -> Result<Fetched, Setback> {
        let result = self.once().await;
        let (Err(Setback::InputRefused(_)), Some(inputs)) = (&result, &self.inputs) else { return result };
        if !inputs.renew(self.context, self.job).await {
            return result;
        }
        self.call.note("renewal", || "the credential was refused, and has been renewed".into());
        let result = self.once().await;
        self.renewal_was_refused = matches!(result, Err(Setback::InputRefused(_)));
        result
    }

    async fn once(&mut self) -> Result<Fetched, Setback> {
        let spec = &*self.job.spec;
        if let Some(mistake) = &spec.mistake {
            return Err(FailureKind::Template.because(&**mistake).into());
        }
        self.inputs = None;
        self.inputs = Some(
            Inputs::gather(self.context, spec, !self.job.only_follows_inputs, &mut self.call.scope).await?,
        );
        match spec.request.oauth2.as_deref() {
            Some(oauth2) => Box::pin(self.token(oauth2)).await,
            None => self.request().await,
        }
    }

    /// Waits in the host's queue. That can take long, so the request is made from the inputs as they are after it.
    async fn take_turn(&mut self, url: &url::Url) -> Result<(), Failure> {
        self.call.queue_for(url).await?;
        let (driver, now) = (&self.context.driver, self.context.driver.clock.now());
        if let (None, Cause::Schedule { due: Some(due) }) = (self.started_at, &self.job.cause) {
            driver.stats.lateness.observe(now.since(*due).as_secs_f64());
        }
        self.started_at.get_or_insert(now);
        match &mut self.inputs {
            Some(inputs) => inputs.update(self.context, &mut self.call.scope).await,
            None => Ok(()),
        }
    }

    async fn request(&mut self) -> Result<Fetched, Setback> {
        let spec = &self.job.spec.request;
        let mut url = self.call.url()?;
        self.take_turn(&url).await?;
        if !self.job.spec.dependencies.is_empty() || spec.jwt.is_some() {
            url = self.call.url()?;
        }
        let request = Outgoing::render(spec, url, &self.call.scope)?;
        // A login of the user's own making may well rotate something too.
        self.is_exchanging.store(self.processor.secret && !request.method.is_safe(), Relaxed);
        let Some(pages) = &spec.pages else { return self.one_page(request).await };
        let reply = Box::pin(self.all_pages(Pager::new(pages), request)).await?;
        Ok(fetched(self.processor.produce(&mut self.call, &reply, None).await?, &reply))
    }

    /// Whether a 304 would say all that there is to know.
    fn may_be_conditional(&self, request: &Outgoing) -> bool {
        let processing = &self.job.spec.processing;
        let reads_body = processing.expires.as_deref().is_some_and(Expires::is_in_body);
        let reads_headers = processing.jq.as_ref().is_some_and(|program| program.mentions("$headers"));
        request.method == Method::GET && !reads_body && !reads_headers
    }

    async fn one_page(&mut self, mut request: Outgoing) -> Result<Fetched, Setback> {
        let job = self.job;
        let fingerprint = self.may_be_conditional(&request).then(|| request.fingerprint());
        let known = job.progress.validators.as_deref().filter(|_| self.call.steps.is_none());
        let to_confirm = match (self.processor.previous.clone(), known, fingerprint) {
            (Some(content), Some(known), Some(fingerprint)) if known.apply(fingerprint, &mut request) => {
                Some((content, known))
            }
            _ => None,
        };
        let reply = self.call.send(request, job.spec.processing.format).await?;
        if let Some((content, known)) = to_confirm.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            let product =
                self.processor.renew(&self.call, &reply, content, job.progress.reply_lifetime).await?;
            return Ok(Fetched { validators: Some(known.clone()), ..fetched(product, &reply) });
        }
        self.judge(&reply).await?;
        let product = self.processor.produce(&mut self.call, &reply, None).await?;
        let validators = fingerprint
            .filter(|_| reply.status.is_success())
            .and_then(|request| Validators::of(request, &reply));
        Ok(Fetched { validators, ..fetched(product, &reply) })
    }

    async fn judge(&self, reply: &Reply) -> Result<(), Setback> {
        let spec = &self.job.spec;
        let is_unauthorized = reply.status == StatusCode::UNAUTHORIZED;
        let has_credential = || spec.dependencies.iter().any(|used| self.context.is_secret(&used.name));
        let is_kept = is_unauthorized && !has_credential() && spec.processing.accepts(reply.status);
        if is_kept || !self.processor.asks_for_renewal(&self.call, reply).await? {
            return Ok(self.processor.judge(&self.call, reply)?);
        }
        Err(Setback::InputRefused(if is_unauthorized {
            reply.status_failure()
        } else {
            FailureKind::Unauthorized
                .because("the reply met `renew_if`, so its credential was refused; check that credential")
        }))
    }

    /// The first page's reply, with the items of all pages as its body.
    async fn all_pages(&mut self, mut pager: Pager<'_>, mut request: Outgoing) -> Result<Reply, Setback> {
        let format = self.job.spec.processing.format;
        pager.begin(&mut request);
        let mut first = self.call.send(request.clone(), format).await?;
        self.judge(&first).await?;
        let mut next = pager.turn(request, &first).await?;
        while let Some(request) = next {
            self.sit_out_short_pause().await;
            let reply = self.call.send(request.clone(), format).await?;
            self.judge(&reply).await?;
            next = pager.turn(request, &reply).await?;
        }
        first.body.content = pager.finish();
        Ok(first)
    }

    /// A list with more pages than the quota allows at once could otherwise never be read.
    async fn sit_out_short_pause(&mut self) {
        let (driver, longest) = (&self.context.driver, self.job.spec.request.timeout);
        if let Some((pause, covered)) = self.call.pause.take_if(|(pause, _)| pause.length <= longest) {
            driver.send(Input::PauseAsked { key: &self.job.cell, pause, covered });
            driver.clock.sleep_until(driver.clock.now() + pause.length).await;
        }
    }

    async fn token(&mut self, oauth2: &OAuth2) -> Result<Fetched, Setback> {
        let (context, job) = (self.context, self.job);
        let are_new = || credentials_of(&self.call, oauth2).is_ok_and(|now| !job.refused.contains(&now));
        if !job.refused.is_empty() && !are_new() {
            return Err(Setback::Unchanged);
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

    async fn token_value(&mut self, answer: &TokenReply) -> Result<Fetched, Setback> {
        let (reply, processing) = (&answer.reply, &self.job.spec.processing);
        answer.access_token.iter().for_each(|token| self.call.scope.redactor().learn(token));
        if self.processor.asks_for_renewal(&self.call, reply).await? {
            return Err(Setback::InputRefused(answer.failure()));
        }
        // A processor may find the token elsewhere, but not in a reply that says it has failed.
        let is_elsewhere = processing.transforms() && !answer.says_it_failed();
        if !processing.accepts(reply.status) || (answer.access_token.is_none() && !is_elsewhere) {
            return Err(answer.failure().into());
        }
        let product = self.processor.produce(&mut self.call, reply, answer.access_token.as_deref()).await?;
        Ok(fetched(product, reply))
    }
}
