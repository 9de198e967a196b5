//! The `redis` crate's connections over our own sockets: one that many tasks share, and one for channels.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, ScriptInvocation, ToRedisArgs, Value,
};
use tokio_util::task::AbortOnDropHandle;

use super::errors::Error;
use super::socket::{IdleTimeout, MonitoredSocket};
use crate::config::RedisServer;
use crate::store::Notifications;

/// Commands go out in the order of the calls, and wait for no earlier reply. The connection closes with its last
/// clone, and never connects again by itself, so a command is sent at most once.
#[derive(Clone)]
pub struct Connection {
    multiplexed: MultiplexedConnection,
    idle_timeout: IdleTimeout,
    _driver: Arc<AbortOnDropHandle<()>>,
}

impl Connection {
    /// `timeout` limits the time to connect, and then each silence of the server while a command waits.
    pub async fn open(server: &RedisServer, timeout: Duration) -> Result<Self, Error> {
        let idle_timeout = IdleTimeout::new(timeout);
        let socket = MonitoredSocket::connect(&server.address, idle_timeout.clone()).await?;
        let connection = Self::over(socket, &login(server), idle_timeout).await?;
        // The crate can select the database too, but it then drops the code of an error such as `NOAUTH`.
        if server.database != 0 {
            connection.query::<()>("SELECT", server.database).await?;
        }
        Ok(connection)
    }

    async fn over(
        socket: MonitoredSocket,
        login: &RedisConnectionInfo,
        idle_timeout: IdleTimeout,
    ) -> Result<Self, Error> {
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let handshake = Box::pin(MultiplexedConnection::new_with_config(login, socket, config));
        let (multiplexed, driver) = idle_timeout.run(handshake).await?;
        Ok(Self { multiplexed, idle_timeout, _driver: AbortOnDropHandle::new(tokio::spawn(driver)).into() })
    }

    pub async fn query<T: FromRedisValue>(
        &self,
        name: &str,
        arguments: impl ToRedisArgs,
    ) -> Result<T, Error> {
        let mut command = redis::cmd(name);
        command.arg(arguments);
        parse(self.send(&command).await?)
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        parse(self.send_script(script).await?)
    }

    // These two are not generic, so that the binary has one copy of each.
    async fn send(&self, command: &Cmd) -> Result<Value, Error> {
        self.idle_timeout.run(command.query_async(&mut self.multiplexed.clone())).await
    }

    async fn send_script(&self, script: &ScriptInvocation<'_>) -> Result<Value, Error> {
        self.idle_timeout.run(script.invoke_async(&mut self.multiplexed.clone())).await
    }
}

fn parse<T: FromRedisValue>(reply: Value) -> Result<T, Error> {
    redis::from_redis_value(reply).map_err(|_| Error::Protocol("its reply is not what the command gives"))
}

/// The stream yields once for all the messages that are waiting, and ends with the connection.
pub async fn subscribe(
    server: &RedisServer,
    channels: &[String],
    timeout: Duration,
) -> Result<Notifications, Error> {
    let idle_timeout = IdleTimeout::new(timeout);
    let socket = MonitoredSocket::connect(&server.address, idle_timeout.clone()).await?;
    let mut subscriber = idle_timeout.run(Box::pin(PubSub::new(&login(server), socket))).await?;
    idle_timeout.run(subscriber.subscribe(channels)).await?;
    Ok(subscriber.into_on_message().ready_chunks(4096).map(drop).boxed())
}

fn login(server: &RedisServer) -> RedisConnectionInfo {
    // A proxy may hang up on `CLIENT SETINFO`, which the crate sends by default.
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(user) = &server.user {
        login = login.set_username(user);
    }
    if let Some(password) = &server.password {
        login = login.set_password(password.expose());
    }
    login
}

#[cfg(test)]
mod tests;
