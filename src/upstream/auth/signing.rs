//! Finishes a request as it leaves, so that its time, nonce and signature fit what is sent.

use std::time::Duration;

use http::header::AUTHORIZATION;
use parking_lot::Mutex;
use url::Position;

use super::aws;
use super::digest::Handshake;
use crate::common::failure::Failure;
use crate::config::{Authorization, RequestSpec, RequestView, Scope};
use crate::policy::Moment;
use crate::upstream::call::Call;
use crate::upstream::http::request::Outgoing;
use crate::upstream::http::request::{Address, render_parameter};

/// Gives no two signed requests the same millisecond, since exchanges take the time as a nonce that must grow.
#[derive(Default)]
pub struct Timestamps(Mutex<Moment>);

impl Timestamps {
    pub(in crate::upstream) fn next(&self, now: Moment) -> Moment {
        let mut last = self.0.lock();
        let was_set_back = last.since(now) > Duration::from_secs(1);
        *last = if was_set_back { now } else { now.max(*last + Duration::from_millis(1)) };
        *last
    }
}

impl Call<'_> {
    /// `request` with its cookies and its signature, which only the moment of leaving can give.
    pub(in crate::upstream) fn finish(
        &mut self,
        request: &Outgoing,
        handshake: Option<&Handshake<'_>>,
    ) -> Result<Outgoing, Failure> {
        let mut leaving = request.clone();
        if self.spec.request.is_signed && request.address != Address::Foreign {
            self.sign(&mut leaving)?;
        }
        self.jar.add_to(&mut leaving);
        if let Some(answer) = handshake.and_then(|handshake| handshake.authorization_of(&leaving)) {
            leaving.headers.insert(AUTHORIZATION, answer);
        }
        Ok(leaving)
    }

    /// Fills in all that depends on the moment or on the rest of `request`.
    fn sign(&mut self, request: &mut Outgoing) -> Result<(), Failure> {
        let spec = &self.spec.request;
        // A token request is made after its wait and sent once, and its form holds its `now` already.
        if spec.oauth2.is_none() {
            self.scope.begin_request(self.upstream.timestamps.next(self.upstream.clock.wall()));
            let own_url = self.render_url()?;
            if request.address == Address::Own {
                request.url = own_url;
                request.guard_url(&self.scope)?;
            }
            if request.body.is_some() {
                request.add_body(spec, &self.scope)?;
            }
        }
        add_query(request, spec, &mut self.scope)?;

        show(request, &mut self.scope);
        request.add_headers(spec.headers.iter().filter(|(_, value)| value.varies()), &self.scope)?;
        match spec.authorization.as_deref() {
            Some(Authorization::Aws(keys)) => aws::sign(keys, request, &self.scope),
            authorization => request.authorize(authorization, &self.scope),
        }
    }
}

/// Parameters go in the order of the config, with the page's before the first that signs the request.
fn add_query(request: &mut Outgoing, spec: &RequestSpec, scope: &mut Scope) -> Result<(), Failure> {
    let mut parameters: Vec<_> = spec.query.iter().filter(|(_, value)| !value.is_left_out(scope)).collect();
    if request.address == Address::Given {
        // A link or a redirect has its own parameters, and may repeat the last request's signature among them.
        parameters.retain(|(_, value)| value.varies());
        parameters.iter().for_each(|(name, _)| request.remove_query(name));
    }
    let mut page = request.page.clone();
    parameters.retain(|(name, _)| page.as_ref().is_none_or(|(replaced, _)| replaced != name));
    for parameter @ (_, template) in parameters {
        if template.uses_request() {
            page.take().into_iter().for_each(|(name, value)| request.replace_query(&name, &value));
            show(request, scope);
        }
        let (name, value) = render_parameter(parameter, scope)?;
        request.add_query(&name, &value);
    }
    page.into_iter().for_each(|(name, value)| request.replace_query(&name, &value));
    request.guard_url(scope)
}

fn show(request: &Outgoing, scope: &mut Scope) {
    scope.set_request(RequestView {
        method: request.method.as_str(),
        host: request.host(),
        path: request.url.path(),
        query: request.url.query().unwrap_or(""),
        url: &request.url[..Position::AfterQuery],
        body: request.body.as_deref().unwrap_or_default(),
    });
}
