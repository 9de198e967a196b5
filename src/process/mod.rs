//! A reply to a value and its lifetime. Nothing here uses the network.

mod command;
mod expiry;
mod next_refresh;
mod not_yet;
mod select;
mod token;
mod until;

use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode};
use serde_json::{Value, json};

pub use command::run as run_command;
use expiry::Lifetime;

use crate::common::content::Content;
use crate::common::failure::{Failure, FailureKind};
use crate::common::offload::offload_if_large;
use crate::common::text;
use crate::config::Format;
use crate::policy::{Life, Requested};
use crate::query::{Jq, JqError, JqJob, JqPriority, JqVariables, JqWorkers};
use crate::upstream::{Call, Reply, Shape};

/// An entry's processors, and what they see besides the reply.
pub struct Processor<'a> {
    pub workers: &'a JqWorkers,
    pub previous: Option<Content>,
    /// An earlier release made `previous`, and may have got the order of its keys wrong.
    pub previous_is_outdated: bool,
    pub item: Option<&'a Value>,
    /// What the last good reply was.
    pub previous_shape: Option<Shape>,
    /// A value has come from a reply other than a 202.
    pub has_had_final_reply: bool,
    /// Keeps the reply out of messages.
    pub secret: bool,
}

pub struct Product {
    pub content: Content,
    pub life: Life,
    /// The lifetime, if the reply gave it.
    pub reply_lifetime: Option<Duration>,
    /// For the status: what had to be mended in the reply. `None` keeps those of the last reply.
    pub notes: Option<Vec<String>>,
    /// What `next_refresh` gave, unless that was `null`.
    pub next_refresh: Option<Requested>,
}

impl Processor<'_> {
    /// Whether the reply means that the request's credential is no longer good.
    pub async fn asks_for_renewal(&self, call: &Call<'_>, reply: &Reply) -> Result<bool, Failure> {
        match &call.spec.processing.renew_if {
            _ if reply.status == 401 => Ok(true),
            Some(test) if reply.status != 304 => match self.test(call, "renew_if", test, reply).await {
                // A test written for JSON fails on an error page, and the page is the news.
                Err(_) if !reply.body.shape.has_fields() || !call.spec.processing.accepts(reply.status) => {
                    Ok(false)
                }
                verdict => verdict,
            },
            _ => Ok(false),
        }
    }

    /// Judges the status, and then the body's format.
    pub fn judge(&self, call: &Call<'_>, reply: &Reply) -> Result<(), Failure> {
        let processing = &call.spec.processing;
        if !processing.accepts(reply.status) {
            return Err(reply.status_failure());
        }
        if let Some(fault) = &reply.body.fault {
            return Err(fault.clone());
        }
        if self.lacks_due_body(call, reply) {
            let message = format!(
                "the reply is {} with no body, so the data may not be ready; if `null` is right, list {} in `accept_status`",
                reply.status,
                reply.status.as_u16()
            );
            return Err(FailureKind::Decode.because(message).passing());
        }
        if self.previous_shape.is_some_and(|before| reply.body.is_another_table(before)) {
            return Err(FailureKind::Decode.because(
                "the CSV lacks the first column of the one before, so it may be an error message; \
                 if the table has changed, name its columns in `csv.columns`",
            ));
        }
        let shape = reply.body.shape;
        let is_guess =
            processing.format == Format::Auto && reply.status.is_success() && shape != Shape::Empty;
        match self.previous_shape {
            Some(before) if is_guess && before != shape && before != Shape::Empty && (before.has_fields() || shape == Shape::Html) => {
                Err(FailureKind::Decode.because(format!(
                    "the reply is {} where {} came before, perhaps an error or a login page; if that is right, set `format`",
                    shape.name(),
                    before.name()
                )))
            }
            _ => Ok(()),
        }
    }

    /// Whether this is an empty 202 or the like, to an entry that lives on the body. Only 204 and 205 mean "nothing".
    fn lacks_due_body(&self, call: &Call<'_>, reply: &Reply) -> bool {
        let (processing, status) = (&call.spec.processing, reply.status);
        let is_empty = reply.body.shape == Shape::Empty
            && status.is_success()
            && !matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT)
            && call.spec.request.method != Method::HEAD;
        let reads_head =
            |program: &Jq| ["$status", "$headers", "$cookies"].iter().any(|name| program.mentions(name));
        let had_body = self.previous_shape.is_some_and(|before| before != Shape::Empty);
        let is_due = had_body || (processing.format != Format::Auto && call.spec.request.method.is_safe());
        is_empty && is_due && !processing.lists(status) && !processing.jq.as_ref().is_some_and(reads_head)
    }

    /// `access_token` is the value of an `oauth2` entry with no processor.
    pub async fn produce(
        &self,
        call: &mut Call<'_>,
        reply: &Reply,
        access_token: Option<&str>,
    ) -> Result<Product, Failure> {
        let processing = &call.spec.processing;
        call.note("format", || reply.body.shape.name().into());
        self.check_acceptance(call, &reply.body.content, Some(reply)).await?;
        let Lifetime { life, from_reply: reply_lifetime, note } =
            expiry::life(call, reply, access_token, None).await?;
        let notes: Vec<_> = std::mem::take(&mut call.mended).into_iter().chain(note).collect();
        notes.iter().for_each(|note| call.note("note", || note.clone()));
        let remark = if processing.expires.is_some() && reply_lifetime.is_none() {
            ", as `expires` found nothing"
        } else {
            ""
        };
        call.note("lifetime", || life.length().map_or("no expiry".into(), text::duration) + remark);

        let content = match access_token {
            Some(token) if !processing.transforms() => Content::json(&token.into()),
            _ => reply.body.content.clone(),
        };
        let content = self.transform(call, content, Some(reply)).await?;
        let next_refresh = self.next_refresh(call, &reply.body.content, reply).await;
        Ok(Product { content, life, reply_lifetime, notes: Some(notes), next_refresh })
    }

    /// The value of an entry with no request, from what its templates gave.
    pub async fn compute(&self, call: &mut Call<'_>, json: Bytes) -> Result<Content, Failure> {
        let content = checked_output("`value`", json).await?;
        self.note(call, "value", &content);
        self.check_acceptance(call, &content, None).await?;
        let content = if call.spec.processing.css.is_some() { content.bare() } else { content };
        self.transform(call, content, None).await
    }

    async fn check_acceptance(
        &self,
        call: &mut Call<'_>,
        content: &Content,
        reply: Option<&Reply>,
    ) -> Result<(), Failure> {
        let Some(test) = &call.spec.processing.accept_if else { return Ok(()) };
        if !is_true(&self.jq(call, "accept_if", test, content, reply).await?) {
            let said =
                reply.and_then(Reply::complaint).map(|words| format!(" ({words})")).unwrap_or_default();
            let what = if reply.is_some() { "reply" } else { "value" };
            return Err(FailureKind::Rejected.because(format!("the {what} did not pass `accept_if`{said}")));
        }
        call.note("accept_if", || "passed".into());
        Ok(())
    }

    async fn transform(
        &self,
        call: &mut Call<'_>,
        mut content: Content,
        reply: Option<&Reply>,
    ) -> Result<Content, Failure> {
        let (spec, processing) = (call.spec, &call.spec.processing);
        if let Some(css) = processing.css.clone() {
            content = select::by_css(css, content, &spec.request).await?;
            self.note(call, "css", &content);
        }
        if let Some(selection) = processing.jsonpath.clone() {
            content = select::by_jsonpath(selection, content, reply, spec.request.timeout).await?;
            self.note(call, "jsonpath", &content);
        }
        if let Some(program) = &processing.jq {
            let output = self.jq(call, "jq", program, &content, reply).await?;
            content = checked_output("`jq`", output).await?;
            self.note(call, "jq", &content);
        }
        if let (Some(argv), Some(machine)) = (&processing.command, &spec.machine) {
            let output = command::run(
                machine,
                argv,
                content.to_json(),
                spec.request.timeout,
                Some(spec.request.max_body),
            )
            .await;
            content =
                checked_output("`command`", output.map_err(|error| error.failure("`command`", self.secret))?)
                    .await?;
            self.note(call, "command", &content);
        }
        if let Some(previous) = self.previous.clone().filter(|_| !self.previous_is_outdated) {
            content = offload_if_large(content.body.len(), move || {
                if previous.is_equivalent(&content) { previous } else { content }
            })
            .await;
        }
        Ok(content)
    }

    /// What a 304 makes of the previous value. `lifetime` is what its own reply gave, and `body` is what
    /// [`Self::body_to_keep`] kept of that reply.
    pub async fn renew(
        &self,
        call: &mut Call<'_>,
        reply: &Reply,
        content: Content,
        lifetime: Option<Duration>,
        body: Option<&str>,
    ) -> Result<Product, Failure> {
        let Lifetime { life, from_reply, .. } = expiry::life(call, reply, None, lifetime).await?;
        let body = body.map(|json| Content::compact_json(Bytes::copy_from_slice(json.as_bytes())));
        let next_refresh = self.next_refresh(call, body.as_ref().unwrap_or(&content), reply).await;
        Ok(Product { content, life, reply_lifetime: from_reply, notes: None, next_refresh })
    }

    fn note(&self, call: &mut Call<'_>, step: &str, content: &Content) {
        call.note(step, || match content.body.len() {
            size if self.secret || size > 200 => text::size(size as u64),
            _ => String::from_utf8_lossy(&content.body).into(),
        });
    }

    async fn test(&self, call: &Call<'_>, key: &str, test: &Jq, reply: &Reply) -> Result<bool, Failure> {
        Ok(is_true(&self.jq(call, key, test, &reply.body.content, Some(reply)).await?))
    }

    async fn jq(
        &self,
        call: &Call<'_>,
        key: &str,
        program: &Jq,
        input: &Content,
        reply: Option<&Reply>,
    ) -> Result<Bytes, Failure> {
        let variable =
            |name, json: &dyn Fn() -> Bytes| if program.mentions(name) { json() } else { "null".into() };
        let variables = JqVariables([
            variable("$status", &|| json!(reply.map(|reply| reply.status.as_u16())).to_string().into()),
            variable("$headers", &|| reply.map(headers_json).unwrap_or_default().to_string().into()),
            variable("$cookies", &|| json!(reply.map(|reply| &reply.cookies)).to_string().into()),
            variable("$args", &|| json!(call.scope.args).to_string().into()),
            variable("$previous", &|| self.previous.as_ref().map_or("null".into(), Content::to_json)),
            variable("$item", &|| self.item.unwrap_or(&Value::Null).to_string().into()),
        ]);
        let priority = match self.item {
            Some(_) => JqPriority::Item,
            None if call.urgent => JqPriority::Token,
            None => JqPriority::Entry,
        };
        let (time_limit, size_limit) = (call.spec.request.timeout, call.spec.request.max_body);
        let job = JqJob { program, input: &input.to_json(), variables, priority, time_limit, size_limit };
        let output = self.workers.run(job).await;
        output.map_err(|JqError { mut cause, is_own_shortage }| {
            // jq's errors quote the data that they are about.
            if let Some(data) = cause
                .find(|c: char| "\"{[".contains(c) || c.is_ascii_digit())
                .filter(|_| self.secret && cause.starts_with("failed"))
            {
                cause.replace_range(data.., "… (the rest is withheld, as the entry is secret)");
            }
            let advice =
                if cause.starts_with("failed") { reply.and_then(select::format_advice) } else { None };
            let failure =
                FailureKind::Processor.because(format!("`{key}` {cause}{}", advice.unwrap_or_default()));
            if is_own_shortage { failure.own_shortage() } else { failure }
        })
    }
}

fn is_true(verdict: &Bytes) -> bool {
    verdict != "false" && verdict != "null"
}

fn headers_json(reply: &Reply) -> Value {
    let joined = |name: &http::HeaderName| {
        let values =
            reply.headers.get_all(name).into_iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        (name.to_string(), values.collect::<Vec<_>>().join(", "))
    };
    reply.headers.keys().map(joined).collect()
}

async fn checked_output(source: &'static str, output: Bytes) -> Result<Content, Failure> {
    offload_if_large(output.len(), move || {
        let text = text::decode(&output, None).map_err(|encoding| format!("it is not valid {encoding}"));
        let content = text.and_then(|text| Content::parse_json(&text).map_err(|error| error.to_string()));
        content.map_err(|cause| {
            FailureKind::Processor.because(format!("the output of {source} cannot be stored: {cause}"))
        })
    })
    .await
}
