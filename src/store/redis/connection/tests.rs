//! What a fleet relies on in a connection, against a server that each test plays by hand.

use std::collections::HashMap;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, sleep};

use super::*;

const TIMEOUT: Duration = Duration::from_secs(3);
/// How many bytes the socket holds in each direction.
const BUFFER: usize = 64;
const SAMPLE: &[u8] =
    b"*4\r\n+OK\r\n$2\r\n17\r\n:3\r\n*2\r\n*2\r\n$0\r\n\r\n$3\r\n\r\n\xff\r\n*2\r\n:-1\r\n$-1\r\n";

async fn connected_with(buffer: usize) -> (Connection, DuplexStream) {
    let ((ours, theirs), idle_timeout) = (duplex(buffer), IdleTimeout::new(TIMEOUT));
    let socket = MonitoredSocket::new(Box::new(ours), idle_timeout.clone());
    let login = RedisConnectionInfo::default().set_skip_set_lib_name();
    (Connection::over(socket, &login, idle_timeout).await.unwrap(), theirs)
}

async fn connected() -> (Connection, DuplexStream) {
    connected_with(BUFFER).await
}

async fn get(connection: &Connection, key: &str) -> Result<String, Error> {
    connection.query("GET", key).await
}

fn get_request(key: &str) -> String {
    format!("*2\r\n$3\r\nGET\r\n${}\r\n{key}\r\n", key.len())
}

async fn expect(server: &mut DuplexStream, request: &str) {
    let mut received = vec![0; request.len()];
    server.read_exact(&mut received).await.unwrap();
    assert_eq!(String::from_utf8_lossy(&received), request);
}

/// What a command gives if the server sends `reply` and hangs up.
async fn answered<T: FromRedisValue>(reply: &[u8]) -> Result<T, Error> {
    let (connection, mut server) = connected().await;
    let answer = async move {
        expect(&mut server, &get_request("a")).await;
        server.write_all(reply).await.ok();
    };
    tokio::join!(connection.query("GET", "a"), answer).0
}

#[tokio::test(start_paused = true)]
async fn arguments_are_flattened_and_a_line_end_in_one_stays_data() {
    let (connection, mut server) = connected().await;
    let query = connection.query::<()>("X", ("é\r\nQUIT", vec![(7, true)], Vec::<u8>::new()));
    let expected = "*5\r\n$1\r\nX\r\n$8\r\né\r\nQUIT\r\n$1\r\n7\r\n$1\r\n1\r\n$0\r\n\r\n";
    assert_eq!(tokio::join!(query, expect(&mut server, expected)).0, Err(Error::timed_out()));
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_does_not_go_to_the_next_caller() {
    let (connection, mut server) = connected().await;
    assert_eq!(get(&connection, "a").await, Err(Error::timed_out()));
    let answer = async {
        expect(&mut server, &(get_request("a") + &get_request("b"))).await;
        server.write_all(b"+A\r\n+B\r\n").await.unwrap();
    };
    assert_eq!(tokio::join!(get(&connection, "b"), answer).0.unwrap(), "B");
}

#[tokio::test(start_paused = true)]
async fn a_command_is_sent_whole_or_not_at_all_when_its_caller_leaves() {
    let (connection, mut server) = connected().await;
    let long = "x".repeat(1000);
    assert_eq!(get(&connection, &long).await, Err(Error::timed_out()));
    assert_eq!(get(&connection, "unsent").now_or_never(), None);
    let expected = get_request(&long) + &get_request("next");
    assert!(tokio::join!(get(&connection, "next"), expect(&mut server, &expected)).0.is_err());
}

#[tokio::test(start_paused = true)]
async fn replies_are_read_while_a_command_is_still_being_written() {
    let (connection, mut server) = connected().await;
    let (a, b) = ("a".repeat(1000), "b".repeat(1000));
    let echo = async {
        for key in [&a, &b] {
            expect(&mut server, &get_request(key)).await;
            server.write_all(format!("+{key}\r\n").as_bytes()).await.unwrap();
        }
    };
    let (first, second, ()) = tokio::join!(biased; get(&connection, &a), get(&connection, &b), echo);
    assert_eq!((first, second), (Ok(a), Ok(b)));
}

#[tokio::test(start_paused = true)]
async fn the_first_caller_learns_why_the_server_turned_the_connection_away() {
    let (connection, mut server) = connected().await;
    server.write_all(b"-ERR max number of clients reached\r\n").await.unwrap();
    sleep(TIMEOUT).await;
    assert!(get(&connection, "a").await.unwrap_err().says("max number of clients"));
}

#[tokio::test(start_paused = true)]
async fn the_socket_closes_with_the_last_clone() {
    let (connection, mut server) = connected().await;
    drop(connection);
    assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_arrives_slowly_byte_by_byte_is_read_whole() {
    type Parsed = (String, u64, u16, Vec<(String, Option<Vec<u8>>)>);
    let (connection, mut server) = connected().await;
    let answer = async {
        for byte in SAMPLE {
            sleep(TIMEOUT * 2 / 3).await;
            server.write_u8(*byte).await.unwrap();
        }
    };
    let records = vec![(String::new(), Some(b"\r\n\xff".to_vec())), ("-1".into(), None)];
    let (reply, ()) = tokio::join!(connection.query::<Parsed>("GET", "a"), answer);
    assert_eq!(reply, Ok(("OK".into(), 17, 3, records)));
}

#[tokio::test(start_paused = true)]
async fn a_command_that_is_taken_slowly_does_not_time_out_nor_does_the_next() {
    let (connection, mut server) = connected().await;
    let long = "x".repeat(BUFFER * 20);
    let answer = async {
        for piece in (get_request(&long) + &get_request("next")).as_bytes().chunks(BUFFER) {
            sleep(TIMEOUT / 3).await;
            expect(&mut server, str::from_utf8(piece).unwrap()).await;
        }
        server.write_all(b"+A\r\n+B\r\n").await.unwrap();
    };
    let (first, second, ()) = tokio::join!(biased; get(&connection, &long), get(&connection, "next"), answer);
    assert_eq!((first, second), (Ok("A".into()), Ok("B".into())));
}

#[tokio::test(start_paused = true)]
async fn commands_that_only_reach_the_buffer_do_not_put_off_the_timeout() {
    let ((connection, _server), began) = (connected_with(1 << 20).await, Instant::now());
    let others = async {
        for _ in 0..10 {
            tokio::time::timeout(TIMEOUT / 3, get(&connection, "other")).await.ok();
        }
    };
    let first = async { (get(&connection, "a").await, began.elapsed()) };
    assert_eq!(tokio::join!(first, others).0, (Err(Error::timed_out()), TIMEOUT));
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_cut_short_is_a_broken_connection() {
    for length in 0..SAMPLE.len() {
        assert_eq!(answered::<Value>(&SAMPLE[..length]).await, Err(Error::closed()), "{length}");
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_not_resp_or_never_ends_is_refused() {
    let (deep, long) = ("*1\r\n".repeat(100_000), "+".repeat(10_000));
    for wrong in ["HTTP/1.1 400", ":x\r\n", "$1\r\nab\r\n", &deep] {
        let reply = answered::<Value>(wrong.as_bytes()).await;
        assert!(matches!(reply, Err(Error::Protocol(_))), "{wrong:.20}: {reply:?}");
    }
    for endless in ["+OK\n", "$536870913\r\n", "$9223372036854775807\r\n", "*9223372036854775807\r\n", &long]
    {
        assert_eq!(answered::<Value>(endless.as_bytes()).await, Err(Error::closed()), "{endless:.20}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reply_of_another_shape_is_an_error() {
    let three = b"*3\r\n:1\r\n:1\r\n:1\r\n";
    assert!(matches!(answered::<u64>(b":-1\r\n").await, Err(Error::Protocol(_))));
    assert!(matches!(answered::<(u64, u64)>(three).await, Err(Error::Protocol(_))));
    assert!(matches!(answered::<HashMap<String, u64>>(three).await, Err(Error::Protocol(_))));
    assert!(answered::<()>(b"-OOM no room\r\n").await.unwrap_err().has_code("OOM"));
}
