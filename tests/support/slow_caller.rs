//! A caller that reads the head of its response and then stops, and what the daemon holds for such callers.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::{Daemon, until};

pub struct SlowCaller {
    socket: TcpStream,
    head: String,
}

impl SlowCaller {
    /// Its buffer is small, so that the daemon soon has to wait for it.
    pub async fn connect(daemon: &Daemon) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(128 << 10).unwrap();
        socket.connect(daemon.url.trim_start_matches("http://").parse().unwrap()).await.unwrap()
    }

    pub async fn asking(daemon: &Daemon, target: &str) -> Self {
        let (mut socket, mut head) = (Self::connect(daemon).await, String::new());
        let key = &daemon.admin_key;
        let headers = format!("Host: localhost\r\nConnection: close\r\nAuthorization: Bearer {key}");
        socket.write_all(format!("GET {target} HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).await.unwrap();
        while !head.ends_with("\r\n\r\n") {
            head.push(socket.read_u8().await.unwrap().into());
        }
        Self { socket, head }
    }

    pub fn status(&self) -> u16 {
        self.head.split(' ').nth(1).unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}", self.head);
        self
    }

    /// All that comes until the connection ends.
    pub async fn rest(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.socket.read_to_end(&mut rest).await.ok();
        rest
    }
}

/// One field of `working_memory` in `/v1/stats`.
pub async fn working_memory(daemon: &Daemon, field: &str) -> usize {
    daemon.get("/v1/stats").await.expect(200).json()["working_memory"][field].as_u64().unwrap() as usize
}

pub async fn working_memory_is_free(daemon: &Daemon) {
    until("no working memory is in use", async || working_memory(daemon, "bytes").await == 0).await;
}
