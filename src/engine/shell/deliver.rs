//! Carries out one `write_to`, `on_change` or `on_error`.

use std::sync::Arc;

use http::Method;

use super::context::Context;
use super::driver::Driver;
use super::machine::Command;
use crate::common::budget::Share;
use crate::common::failure::Failure;
use crate::common::offload::offload_if_large;
use crate::config::{EntrySpec, Format, Hook, Scope};
use crate::engine::event::Event;
use crate::engine::timetable::{Delivery, Input, Output, hook_of};
use crate::store::Cell;
use crate::upstream::{Call, Outgoing};

/// Gives up the output's place if its task panics. At a stop the place no longer matters, and the disk must go on
/// saying that the hook has yet to run.
struct Running<'a>(&'a Driver, &'a Cell, Output);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.send(Input::OutputEnded(
                self.1,
                self.2,
                Err("freshd failed; please report it, with the log".into()),
            ));
        }
    }
}

pub async fn deliver(context: &Context, cell: Cell, delivery: Delivery) {
    let output = match &delivery {
        Delivery::File { .. } => Output::WriteTo,
        Delivery::Hook { output, .. } => *output,
    };
    let _running = Running(&context.driver, &cell, output);
    let result = match delivery {
        Delivery::File { path, content, is_secret } => {
            let mut permit = context.budget.permit(Share::Retained);
            permit.reserve(Share::Retained, content.body.len()).await;
            let bare = offload_if_large(content.body.len(), move || content.bare().body).await;
            context.machine.write_file(path, bare, is_secret).await
        }
        Delivery::Hook { output, spec, event } => {
            let mut call = Call::new(
                &context.upstream,
                &spec,
                Scope::new(spec.machine.clone(), context.driver.clock.wall()),
            );
            let sent = call_hook(context, &mut call, &spec, output, event).await;
            sent.map_err(|failure| call.scope.redactor().message(&failure.message))
        }
    };
    context.driver.send(Input::OutputEnded(&cell, output, result));
}

async fn call_hook(
    context: &Context,
    call: &mut Call<'_>,
    spec: &EntrySpec,
    output: Output,
    event: Event,
) -> Result<(), Failure> {
    let is_secret = context.is_secret(&event.key);
    let mut permit = context.budget.permit(Share::Retained);
    permit.reserve(Share::Retained, 2 * event.weight()).await;
    let data = Arc::new(event).data(&context.budget, is_secret, true).await;
    match (hook_of(spec, output), &spec.machine) {
        (Some(Hook::Command(argv)), Some(machine)) => {
            context
                .machine
                .run(Command { machine, argv, input: data, timeout: spec.request.timeout, is_secret })
                .await
        }
        (Some(Hook::Post { url, headers }), _) => {
            let mut request = Outgoing::new(Method::POST, url.render(&call.scope)?);
            request.add_headers(headers, &call.scope)?;
            request.guard_url(&call.scope)?;
            request.set_body("application/json", data);
            call.is_third_party = true;
            let reply = call.send(request, Format::Auto).await?;
            if reply.status.is_success() { Ok(()) } else { Err(reply.status_failure()) }
        }
        (Some(Hook::Command(_)), None) | (None, _) => Ok(()),
    }
}
