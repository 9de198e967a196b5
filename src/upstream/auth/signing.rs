//! Signs a finished request as it leaves, so that its time, nonce and signature fit what is sent.

use std::time::Duration;

use parking_lot::Mutex;

use super::aws;
use crate::common::failure::Failure;
use crate::config::{Authorization, RequestSpec, RequestView, Scope};
use crate::policy::Moment;
use crate::upstream::http::request::{Address, Outgoing, render_parameter};

/// Gives no two signed requests the same millisecond, since exchanges take the time as a nonce that must grow.
#[derive(Default)]
pub struct Timestamps(Mutex<Moment>);

impl Timestamps {
    pub fn next(&self, now: Moment) -> Moment {
        let mut last = self.0.lock();
        let was_set_back = last.since(now) > Duration::from_secs(1);
        *last = if was_set_back { now } else { now.max(*last + Duration::from_millis(1)) };
        *last
    }
}

/// Adds the parameters of `spec`, those of its headers that depend on the moment or on the rest of `request`, and
/// its authorization.
pub fn sign(request: &mut Outgoing, spec: &RequestSpec, scope: &mut Scope) -> Result<(), Failure> {
    add_query(request, spec, scope)?;
    show(request, scope);
    request.add_headers(spec.headers.iter().filter(|(_, value)| value.varies()), scope)?;
    match spec.authorization.as_deref() {
        Some(Authorization::Aws(keys)) => aws::sign(keys, request, scope),
        authorization => request.authorize(authorization, scope),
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
            if let Some((name, value)) = page.take() {
                request.replace_query(&name, &value);
            }
            show(request, scope);
        }
        let (name, value) = render_parameter(parameter, scope)?;
        request.add_query(&name, &value);
    }
    if let Some((name, value)) = page {
        request.replace_query(&name, &value);
    }
    request.guard_url(scope)
}

/// Lets templates see the request as it stands.
fn show(request: &Outgoing, scope: &mut Scope) {
    let (path, query) = request.path_and_query();
    scope.set_request(RequestView {
        method: request.method.as_str(),
        host: request.host(),
        path,
        query: query.unwrap_or(""),
        url: &request.whole_url(),
        body: request.body.as_deref().unwrap_or_default(),
    });
}
