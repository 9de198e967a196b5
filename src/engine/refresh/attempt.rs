//! From an entry's inputs, through its requests, to a value.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{Method, StatusCode};

use super::inputs::{self, Input};
use super::outcome::{Ended, Fetched, Outcome};
use super::{Cause, Job};
use crate::config::{Expires, OAuth2, Scope};
use crate::engine::entry::Hold;
use crate::engine::fleet::Permit;
use crate::engine::{Engine, family};
use crate::failure::{Failure, FailureKind};
use crate::policy::Moment;
use crate::process::Processor;
use crate::upstream::{Call, Outgoing, Pager, Reply, TokenEndpoint, TokenReply, Validators};

pub struct Attempt<'a> {
    pub engine: &'a Arc<Engine>,
    pub job: &'a Job,
    pub permit: &'a Permit,
    pub call: Call<'a>,
    processor: Processor<'a>,
    inputs: Vec<Input>,
    started_at: Option<Moment>,
    /// A refresh token went out again after its reply was lost.
    pub resent: bool,
}

/// Why one try gave no value.
pub enum Setback {
    Failed(Failure),
    /// The upstream says that the request's credential is no longer good.
    Refused(Failure),
    Held(Hold),
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Engine {
    pub(super) async fn attempt(self: &Arc<Self>, job: &Job, permit: &Permit) -> Ended {
        let (began, secret) = (self.clock.now(), job.cell.is_secret());
        let heeds_pauses = !secret && !matches!(job.cause, Cause::Told { overriding: true });
        let paused_until = |account| {
            self.state
                .lock()
                .pauses
                .get(&account)
                .copied()
                .filter(|&until| heeds_pauses && until > self.clock.now())
        };
        let mut scope = Scope::new(job.spec.machine.clone(), self.clock.wall());
        scope.args = family::arguments(&job.spec, &job.cell.key);
        let mut call = Call::new(&self.upstream, &job.spec, scope);
        (call.urgent, call.paused_until) = (secret, &paused_until);
        call.quota = job.progress.quota;
        call.steps = matches!(job.cause, Cause::Trial(_)).then(Vec::new);
        let previous = job.previous.as_ref().map(|value| value.content());
        let processor = Processor { workers: &self.jq, previous, previous_shape: job.progress.shape, secret };
        let mut attempt = Attempt {
            engine: self,
            job,
            permit,
            call,
            processor,
            inputs: Vec::new(),
            started_at: None,
            resent: false,
        };

        let result = attempt.with_one_renewal().await;
        let Attempt { call, inputs, started_at, resent, .. } = attempt;
        let redactor = call.scope.redactor();
        if let (Cause::Trial(shown), Some(mut steps)) = (&job.cause, call.steps.clone()) {
            steps.iter_mut().for_each(|step| step.detail = redactor.mask(&step.detail));
            *shown.lock() = steps;
        }
        let outcome = match result {
            Ok(fetched) => Outcome::Fetched(fetched),
            Err(_) if call.held_until.is_some() => Outcome::Paused,
            Err(Setback::Held(hold)) => Outcome::Held(hold),
            Err(Setback::Failed(failure) | Setback::Refused(failure)) => {
                Outcome::Failed(Failure { message: redactor.message(&failure.message), ..failure })
            }
        };
        let gathered = inputs.len() == job.spec.dependencies.len();
        Ended {
            account: call.account,
            quota: call.quota,
            pause: call.pause,
            inputs: (gathered && !inputs.is_empty()).then(|| inputs::fingerprint(&inputs)),
            resent,
            ..Ended::new(started_at.unwrap_or(began), outcome)
        }
    }
}

impl Attempt<'_> {
    async fn with_one_renewal(&mut self) -> Result<Fetched, Setback> {
        let (engine, job) = (self.engine, self.job);
        let mut result = self.once().await;
        if matches!(result, Err(Setback::Refused(_))) && engine.renew_inputs(job, &self.inputs).await {
            self.call.note("renewal", || "the credential was refused, and has been renewed".into());
            result = self.once().await;
            if matches!(result, Err(Setback::Refused(_))) {
                engine.note_verdict(job, &self.inputs, false);
            }
        }
        result.inspect(|_| engine.note_verdict(job, &self.inputs, true))
    }

    async fn once(&mut self) -> Result<Fetched, Setback> {
        if let Some(mistake) = &self.job.spec.mistake {
            return Err(FailureKind::Template.because(&**mistake).into());
        }
        if let Cause::Login(answer) = &self.job.cause {
            return self.token_value(answer).await;
        }
        self.inputs = self.engine.gather_inputs(&self.job.spec).await?;
        self.engine.load_inputs(&mut self.inputs, &mut self.call.scope, false).await?;
        match self.job.spec.request.oauth2.as_deref() {
            Some(oauth2) => Box::pin(self.token(oauth2)).await,
            None => self.request().await,
        }
    }

    /// Waits in the host's queue. That can take long, so the request is made from the inputs as they are after it.
    async fn take_turn(&mut self, url: &url::Url) -> Result<(), Failure> {
        self.call.queue_for(url).await?;
        let now = self.engine.clock.now();
        if let (None, Cause::Schedule { due: Some(due), .. }) = (self.started_at, &self.job.cause) {
            self.engine.stats.lateness.observe(now.since(*due).as_secs_f64());
        }
        self.started_at.get_or_insert(now);
        self.engine.load_inputs(&mut self.inputs, &mut self.call.scope, true).await
    }

    async fn request(&mut self) -> Result<Fetched, Setback> {
        let (job, spec) = (self.job, &self.job.spec.request);
        let mut url = self.call.url()?;
        self.take_turn(&url).await?;
        if !self.inputs.is_empty() || spec.jwt.is_some() {
            url = self.call.url()?;
        }
        let mut request = Outgoing::render(spec, url, &self.call.scope)?;
        // A login of the user's own making may well rotate something too.
        job.exchanging.store(self.processor.secret && !request.method.is_safe(), Relaxed);
        if let Some(pages) = &spec.pages {
            let reply = Box::pin(self.all_pages(Pager::new(pages), request)).await?;
            return Ok(Fetched::new(self.processor.produce(&mut self.call, &reply, None).await?, &reply));
        }

        let reads_body = job.spec.processing.expires.as_deref().is_some_and(Expires::is_in_body);
        let reads_headers =
            job.spec.processing.jq.as_ref().is_some_and(|program| program.mentions("$headers"));
        let fingerprint =
            (request.method == Method::GET && !reads_body && !reads_headers).then(|| request.fingerprint());
        let known = job.progress.validators.as_deref().filter(|_| self.call.steps.is_none());
        let kept = (self.processor.previous.clone().zip(known.zip(fingerprint)))
            .filter(|(_, (validators, fingerprint))| validators.apply(*fingerprint, &mut request));
        let reply = self.call.send(request, job.spec.processing.format).await?;
        if let Some((content, (validators, _))) = kept.filter(|_| reply.status == StatusCode::NOT_MODIFIED) {
            let product =
                self.processor.renew(&self.call, &reply, content, job.progress.reply_lifetime).await?;
            return Ok(Fetched { validators: Some(validators.clone()), ..Fetched::new(product, &reply) });
        }
        self.judge(&reply).await?;
        let product = self.processor.produce(&mut self.call, &reply, None).await?;
        let validators = fingerprint
            .filter(|_| reply.status.is_success())
            .and_then(|request| Validators::of(request, &reply));
        Ok(Fetched { validators, ..Fetched::new(product, &reply) })
    }

    async fn judge(&self, reply: &Reply) -> Result<(), Setback> {
        let has_credential = self.job.spec.dependencies.iter().any(|used| self.engine.is_secret(&used.name));
        let is_kept = reply.status == StatusCode::UNAUTHORIZED
            && !has_credential
            && self.job.spec.processing.accepts(reply.status);
        if !is_kept && self.processor.asks_for_renewal(&self.call, reply).await? {
            return Err(Setback::Refused(match reply.status {
                StatusCode::UNAUTHORIZED => reply.status_failure(),
                _ => FailureKind::Unauthorized.because(
                    "the reply met `renew_if`, so its credential was refused; check that credential",
                ),
            }));
        }
        Ok(self.processor.judge(&self.call, reply)?)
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
        let longest = self.job.spec.request.timeout;
        if let Some((pause, account)) = self.call.pause.take_if(|(pause, _)| pause.length <= longest) {
            self.engine.share_pause(pause, account).await;
            self.engine.clock.sleep_until(self.engine.clock.now() + pause.length).await;
        }
    }

    async fn token(&mut self, oauth2: &OAuth2) -> Result<Fetched, Setback> {
        let endpoint = TokenEndpoint::find(&mut self.call, oauth2).await?;
        self.take_turn(&endpoint.url).await?;
        self.job.exchanging.store(true, Relaxed);
        let answer = self.exchange(&endpoint).await?;
        self.token_value(&answer).await
    }

    async fn token_value(&mut self, answer: &TokenReply) -> Result<Fetched, Setback> {
        let (reply, processing) = (&answer.reply, &self.job.spec.processing);
        answer.access_token.iter().for_each(|token| self.call.scope.redactor().learn(token));
        if self.processor.asks_for_renewal(&self.call, reply).await? {
            return Err(Setback::Refused(answer.failure()));
        }
        // A processor may find the token elsewhere, but not in a reply that says it has failed.
        let is_elsewhere = processing.transforms() && !answer.says_it_failed();
        if !processing.accepts(reply.status) || (answer.access_token.is_none() && !is_elsewhere) {
            return Err(answer.failure().into());
        }
        let product = self.processor.produce(&mut self.call, reply, answer.access_token.as_deref()).await?;
        Ok(Fetched::new(product, reply))
    }
}
