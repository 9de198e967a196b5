//! Accepts connections and serves HTTP/1.1 on them, with hyper.

use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::coalescing::Coalescing;
use super::connections::{Connections, TrackedStream};
use super::listener::{Accepted, Listener};
use super::service::ConnectionService;
use super::{App, routes, slow_callers};
use crate::common::budget::Share;
use crate::common::socket::Socket;

const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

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
    connections.close(SHUTDOWN_TIMEOUT).await;
}

async fn accept(listener: Listener, app: Arc<App>, router: axum::Router, connections: Arc<Connections>) {
    let mut quiet_until = Instant::now();
    let mut warn = |cause: String| {
        if Instant::now() >= quiet_until {
            quiet_until = Instant::now() + WARNING_INTERVAL;
            tracing::warn!("{cause}; idle connections are being closed; raise the limit on open files");
        }
    };
    loop {
        let accepted = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                warn(format!("cannot take a connection: {error}"));
                connections.shed();
                sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        if let Some(limit) = connections.reached_limit() {
            warn(format!("the limit of {limit} connections is reached"));
            connections.shed();
        }
        let tls = app.tls.read().clone().filter(|_| matches!(accepted, Accepted::Tcp(_)));
        connections.spawn(|activity| {
            let service = ConnectionService {
                app: app.clone(),
                router: router.clone(),
                activity,
                is_tls: tls.is_some(),
            };
            serve_connection(accepted, tls, service)
        });
    }
}

async fn serve_connection(accepted: Accepted, tls: Option<TlsAcceptor>, service: ConnectionService) {
    let stream: Box<dyn Socket> = match (accepted, tls) {
        (Accepted::Unix(socket), _) => Box::new(socket),
        (Accepted::Tcp(socket), None) => Box::new(Coalescing { socket }),
        // Boxed, or each plain connection's task would have room for a handshake.
        (Accepted::Tcp(socket), Some(tls)) => match Box::pin(tls.accept(socket)).await {
            Ok(stream) => Box::new(stream),
            Err(_) => return,
        },
    };
    let head_permit = service.app.engine.budget().permit(Share::Callers);
    let stream = TokioIo::new(TrackedStream::new(stream, service.activity.clone(), head_permit));
    // A connection ends with an error when its client hangs up or sends nonsense, which is not worth a log line.
    http1::Builder::new().serve_connection(stream, service).await.ok();
}
