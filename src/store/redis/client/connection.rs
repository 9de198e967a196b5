//! A connection that many tasks share, and one that listens to channels.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::command::Invocation;
use super::wire::Wire;
use super::{Command, Error, FromReply, Reply};
use crate::config::RedisServer;

/// Commands go out in the order of the calls, and wait for no earlier reply. It closes with its last clone, and
/// never connects again by itself: a command is sent at most once.
#[derive(Clone)]
pub struct Connection {
    requests: mpsc::UnboundedSender<Request>,
    /// Why the connection ended, once it has.
    end: Arc<OnceLock<Error>>,
    patience: Duration,
    _task: Arc<AbortOnDropHandle<()>>,
}

struct Request {
    bytes: Vec<u8>,
    caller: oneshot::Sender<Reply>,
}

impl Connection {
    /// `patience` holds for connecting, and for each reply.
    pub async fn open(server: &RedisServer, patience: Duration) -> Result<Self, Error> {
        let opening: BoxFuture<_> = Box::pin(Wire::open(server));
        Ok(Self::over(timeout(patience, opening).await.map_err(|_| timed_out())??, patience))
    }

    fn over(wire: Wire, patience: Duration) -> Self {
        let ((requests, queue), end) = (mpsc::unbounded_channel(), Arc::new(OnceLock::new()));
        let task = spawn(Box::pin(carry(wire, queue, end.clone())));
        Self { requests, end, patience, _task: task.into() }
    }

    pub async fn query<T: FromReply>(&self, command: &Command) -> Result<T, Error> {
        self.send(command).await?.parse()
    }

    pub async fn run<T: FromReply>(&self, script: &Invocation) -> Result<T, Error> {
        self.send_script(script).await?.parse()
    }

    async fn send_script(&self, script: &Invocation) -> Result<Reply, Error> {
        match self.send(&script.command).await? {
            Reply::Error(text) if text.starts_with("NOSCRIPT") => {
                self.query::<()>(&Command::new("SCRIPT", ("LOAD", script.source))).await?;
                self.send(&script.command).await
            }
            reply => Ok(reply),
        }
    }

    async fn send(&self, command: &Command) -> Result<Reply, Error> {
        let (caller, reply) = oneshot::channel();
        self.requests.send(Request { bytes: command.to_bytes(), caller }).ok();
        let reply = timeout(self.patience, reply).await.map_err(|_| timed_out())?;
        reply.map_err(|_| self.end.get().cloned().unwrap_or_else(Error::closed))
    }
}

/// Redis answers in order, so each reply is for whoever has waited longest, even if they have since left.
async fn carry(wire: Wire, mut queue: mpsc::UnboundedReceiver<Request>, end: Arc<OnceLock<Error>>) {
    let Wire { mut reader, mut writer } = wire;
    let (sent, mut waiting) = mpsc::unbounded_channel();
    let write = async {
        while let Some(Request { bytes, caller }) = queue.recv().await {
            if !caller.is_closed() {
                sent.send(caller).ok();
                writer.write_all(&bytes).await?;
                writer.flush().await?;
            }
        }
        Err::<Infallible, _>(Error::closed())
    };
    let read = async {
        loop {
            let reply = Reply::read(&mut reader).await?;
            let Ok(caller) = waiting.try_recv() else {
                // A server that takes no more clients says so at once.
                reply.parse::<()>()?;
                return Err::<Infallible, _>(Error::Protocol("it answered what was not asked"));
            };
            caller.send(reply).ok();
        }
    };
    let Err(error) = tokio::select! {
        biased;
        ended = read => ended,
        ended = write => ended,
    };
    end.set(error).ok();
}

/// Yields once for any number of messages since the last time, and ends with the connection.
pub async fn subscribe(server: &RedisServer, channels: Vec<String>) -> Result<BoxStream<'static, ()>, Error> {
    let mut wire = Wire::open(server).await?;
    wire.send(&Command::new("SUBSCRIBE", &channels)).await?;
    for _ in 1..channels.len() {
        Reply::read(&mut wire.reader).await?.parse::<()>()?;
    }
    let (notify, mut notices) = mpsc::channel(1);
    // A task, since Redis drops a subscriber that does not read.
    let task = spawn(Box::pin(async move {
        while Reply::read(&mut wire.reader).await.is_ok_and(is_message) {
            notify.try_send(()).ok();
        }
    }));
    let next = move |context: &mut std::task::Context<'_>| {
        let _ends_with_the_stream = &task;
        notices.poll_recv(context)
    };
    Ok(stream::poll_fn(next).boxed())
}

/// Anything else means that the subscription is over.
fn is_message(reply: Reply) -> bool {
    reply.parse().is_ok_and(|(kind, (), ()): (String, _, _)| kind == "message")
}

fn spawn(task: BoxFuture<'static, ()>) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(task))
}

fn timed_out() -> Error {
    Error::Io("timed out".into())
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{BufReader, DuplexStream, duplex};

    use super::*;

    fn connected() -> (Connection, BufReader<DuplexStream>) {
        let (ours, theirs) = duplex(64);
        (Connection::over(Wire::over(Box::new(ours)), Duration::from_secs(3)), BufReader::new(theirs))
    }

    async fn get(connection: &Connection, key: &str) -> Result<String, Error> {
        connection.query(&Command::new("GET", key)).await
    }

    async fn next_key(server: &mut BufReader<DuplexStream>) -> Result<String, Error> {
        Ok(Reply::read(server).await?.parse::<(String, String)>()?.1)
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_reply_does_not_go_to_the_next_caller() {
        let (connection, mut server) = connected();
        assert_eq!(get(&connection, "a").await, Err(timed_out()));
        let answer = async {
            assert_eq!(
                [next_key(&mut server).await.unwrap(), next_key(&mut server).await.unwrap()],
                ["a", "b"]
            );
            server.write_all(b"+A\r\n+B\r\n").await.unwrap();
        };
        assert_eq!(tokio::join!(get(&connection, "b"), answer).0.unwrap(), "B");
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_is_sent_whole_or_not_at_all_when_its_caller_leaves() {
        let (connection, mut server) = connected();
        let long = "x".repeat(1000);
        assert_eq!(get(&connection, &long).await, Err(timed_out()));
        assert_eq!(get(&connection, "unsent").now_or_never(), None);
        let keys = async { [next_key(&mut server).await.unwrap(), next_key(&mut server).await.unwrap()] };
        assert_eq!(tokio::join!(get(&connection, "next"), keys).1, [&long, "next"]);
    }

    #[tokio::test(start_paused = true)]
    async fn replies_are_read_while_a_command_is_still_being_written() {
        let (connection, mut server) = connected();
        let echo = async {
            for _ in 0..2 {
                let key = next_key(&mut server).await.unwrap();
                server.write_all(format!("+{key}\r\n").as_bytes()).await.unwrap();
            }
        };
        let (a, b) = ("a".repeat(1000), "b".repeat(1000));
        let (first, second, ()) = tokio::join!(get(&connection, &a), get(&connection, &b), echo);
        assert_eq!((first, second), (Ok(a), Ok(b)));
    }

    #[tokio::test(start_paused = true)]
    async fn every_caller_learns_why_the_connection_ended() {
        let (connection, mut server) = connected();
        server.write_all(b"-ERR max number of clients reached\r\n").await.unwrap();
        for key in ["a", "b"] {
            assert!(get(&connection, key).await.unwrap_err().says("max number of clients"));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_socket_closes_with_the_last_clone() {
        let (connection, mut server) = connected();
        drop(connection);
        assert_eq!(next_key(&mut server).await, Err(Error::closed()));
    }
}
