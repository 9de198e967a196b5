//! Takes connections and speaks HTTP/1.1 on them, with hyper.

use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::connections::{Connections, Watched};
use super::front::Front;
use super::joining::Joining;
use super::listener::{Accepted, Listener};
use super::{App, routes, slow_callers};
use crate::common::budget::Share;
use crate::common::socket::Socket;

const PATIENCE_AT_STOP: Duration = Duration::from_secs(2);
const BETWEEN_COMPLAINTS: Duration = Duration::from_secs(10);

/// Serves until the engine stops, and the responses under way are out.
pub async fn serve(app: Arc<App>, listeners: Vec<Listener>) {
    let (slow, blocked) = mpsc::unbounded_channel();
    let (router, connections, tasks) =
        (routes::router(app.clone()), Connections::new(slow), TaskTracker::new());
    let stopping = app.engine.stopping().clone();
    for listener in listeners {
        let accepting = accept(listener, app.clone(), router.clone(), connections.clone());
        tasks.spawn(stopping.clone().run_until_cancelled_owned(accepting));
    }
    let upkeep = async {
        tokio::join!(
            connections.sweep(),
            app.parts.sweep(),
            slow_callers::watch(&app.engine, &connections, blocked),
            app.engine.budget().return_freed_memory(),
        )
    };
    stopping.run_until_cancelled(upkeep).await;
    tasks.close();
    tasks.wait().await;
    connections.close(PATIENCE_AT_STOP).await;
}

async fn accept(listener: Listener, app: Arc<App>, router: axum::Router, connections: Arc<Connections>) {
    let mut quiet_until = Instant::now();
    let mut complain = |complaint: String| {
        if Instant::now() >= quiet_until {
            quiet_until = Instant::now() + BETWEEN_COMPLAINTS;
            tracing::warn!("{complaint}; idle connections are being closed; raise the limit on open files");
        }
    };
    loop {
        let accepted = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                complain(format!("cannot take a connection: {error}"));
                connections.shed();
                sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        if let Some(limit) = connections.reached_limit() {
            complain(format!("the limit of {limit} connections is reached"));
            connections.shed();
        }
        let tls = app.tls.read().clone().filter(|_| matches!(accepted, Accepted::Tcp(_)));
        connections.spawn(|activity| {
            let front = Front { app: app.clone(), router: router.clone(), activity, is_tls: tls.is_some() };
            speak(accepted, tls, front)
        });
    }
}

async fn speak(accepted: Accepted, tls: Option<TlsAcceptor>, front: Front) {
    let stream: Box<dyn Socket> = match (accepted, tls) {
        (Accepted::Unix(socket), _) => Box::new(socket),
        (Accepted::Tcp(socket), None) => Box::new(Joining { socket }),
        // Boxed, or each plain connection's task would have room for a handshake.
        (Accepted::Tcp(socket), Some(tls)) => match Box::pin(tls.accept(socket)).await {
            Ok(stream) => Box::new(stream),
            Err(_) => return,
        },
    };
    let head_permit = front.app.engine.budget().permit(Share::Callers);
    let stream = TokioIo::new(Watched::new(stream, front.activity.clone(), head_permit));
    // What ends a connection is the client's business.
    http1::Builder::new().serve_connection(stream, front).await.ok();
}
