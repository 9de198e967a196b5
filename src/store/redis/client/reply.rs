//! Replies: how they are read, and the types that they turn into.

use std::collections::HashMap;
use std::str::FromStr;

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::Error;

const MAX_LINE_LENGTH: u64 = 64 << 10;
/// Redis's own limit.
const MAX_STRING_LENGTH: u64 = 512 << 20;
const MAX_DEPTH: usize = 16;

const NOT_RESP: Error = Error::Protocol("its reply is not in Redis's protocol");
const WRONG_SHAPE: Error = Error::Protocol("its reply is not what the command gives");

type Source<'a> = dyn AsyncBufRead + Send + Unpin + 'a;

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Nil,
    Integer(i64),
    String(Vec<u8>),
    Array(Vec<Self>),
    Error(String),
}

impl Reply {
    /// After a failure or a cancellation, nothing more can be read from `source`.
    pub(super) async fn read(source: &mut Source<'_>) -> Result<Self, Error> {
        Self::read_nested(source, 0).await
    }

    async fn read_nested(source: &mut Source<'_>, depth: usize) -> Result<Self, Error> {
        let kind = source.read_u8().await?;
        if !b"+-:$*".contains(&kind) || depth > MAX_DEPTH {
            return Err(NOT_RESP);
        }
        let line = read_line(source).await?;
        Ok(match (kind, number::<u64>(&line)) {
            (b'+', _) => Self::String(line),
            (b'-', _) => Self::Error(String::from_utf8_lossy(&line).into()),
            (b':', _) => Self::Integer(number(&line).ok_or(NOT_RESP)?),
            _ if line == b"-1" => Self::Nil,
            (b'$', Some(length @ ..=MAX_STRING_LENGTH)) => Self::String(read_string(source, length).await?),
            (b'*', Some(length)) => {
                let mut items = Vec::new();
                for _ in 0..length {
                    items.push(Box::pin(Self::read_nested(source, depth + 1)).await?);
                }
                Self::Array(items)
            }
            _ => return Err(NOT_RESP),
        })
    }

    pub fn parse<T: FromReply>(self) -> Result<T, Error> {
        match self {
            Self::Error(text) => Err(Error::Server(text)),
            reply => T::from_reply(reply).ok_or(WRONG_SHAPE),
        }
    }
}

async fn read_line(source: &mut Source<'_>) -> Result<Vec<u8>, Error> {
    let mut line = Vec::new();
    let length = source.take(MAX_LINE_LENGTH).read_until(b'\n', &mut line).await?;
    if line.ends_with(b"\r\n") {
        line.truncate(length - 2);
        Ok(line)
    } else if line.ends_with(b"\n") || length as u64 == MAX_LINE_LENGTH {
        Err(NOT_RESP)
    } else {
        Err(Error::closed())
    }
}

async fn read_string(source: &mut Source<'_>, length: u64) -> Result<Vec<u8>, Error> {
    let (mut bytes, mut end) = (vec![0; length as usize], [0; 2]);
    source.read_exact(&mut bytes).await?;
    source.read_exact(&mut end).await?;
    if end == *b"\r\n" { Ok(bytes) } else { Err(NOT_RESP) }
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

pub trait FromReply: Sized {
    fn from_reply(reply: Reply) -> Option<Self>;
}

impl FromReply for Reply {
    fn from_reply(reply: Reply) -> Option<Self> {
        Some(reply)
    }
}

impl FromReply for () {
    fn from_reply(_: Reply) -> Option<Self> {
        Some(())
    }
}

impl FromReply for bool {
    fn from_reply(reply: Reply) -> Option<Self> {
        Some(i64::from_reply(reply)? != 0)
    }
}

impl FromReply for Vec<u8> {
    fn from_reply(reply: Reply) -> Option<Self> {
        match reply {
            Reply::String(bytes) => Some(bytes),
            Reply::Nil => Some(Self::new()),
            _ => None,
        }
    }
}

impl FromReply for String {
    fn from_reply(reply: Reply) -> Option<Self> {
        match reply {
            Reply::String(bytes) => Self::from_utf8(bytes).ok(),
            Reply::Integer(integer) => Some(integer.to_string()),
            _ => None,
        }
    }
}

impl<T: FromReply> FromReply for Option<T> {
    fn from_reply(reply: Reply) -> Option<Self> {
        if reply == Reply::Nil { Some(None) } else { T::from_reply(reply).map(Some) }
    }
}

impl<T: FromReply> FromReply for Vec<T> {
    fn from_reply(reply: Reply) -> Option<Self> {
        let Reply::Array(items) = reply else { return None };
        let mut parsed = Self::with_capacity(items.len());
        for item in items {
            parsed.push(T::from_reply(item)?);
        }
        Some(parsed)
    }
}

/// Names and values, in turn.
impl<T: FromReply> FromReply for HashMap<String, T> {
    fn from_reply(reply: Reply) -> Option<Self> {
        let Reply::Array(items) = reply else { return None };
        let (mut items, mut fields) = (items.into_iter(), Self::new());
        while let Some(name) = items.next() {
            fields.insert(String::from_reply(name)?, T::from_reply(items.next()?)?);
        }
        Some(fields)
    }
}

/// A script gives a number as a string when it has read it from a key.
macro_rules! read_as_number {
    ($($type:ty),*) => {$(
        impl FromReply for $type {
            fn from_reply(reply: Reply) -> Option<Self> {
                String::from_reply(reply)?.parse().ok()
            }
        }
    )*};
}
read_as_number!(i64, u16, u32, u64);

macro_rules! read_in_order {
    ($(($($type:ident),*))*) => {$(
        impl<$($type: FromReply),*> FromReply for ($($type,)*) {
            fn from_reply(reply: Reply) -> Option<Self> {
                let Reply::Array(items) = reply else { return None };
                let mut items = items.into_iter();
                let parsed = ($($type::from_reply(items.next()?)?,)*);
                items.next().is_none().then_some(parsed)
            }
        }
    )*};
}
read_in_order!((A, B)(A, B, C)(A, B, C, D));

/// The `name:value` lines of `INFO` and `CLUSTER INFO`.
pub struct Info(String);

impl Info {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }
}

impl FromReply for Info {
    fn from_reply(reply: Reply) -> Option<Self> {
        Some(Self(String::from_utf8_lossy(&Vec::<u8>::from_reply(reply)?).into()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::BufReader;

    use super::*;

    const SAMPLE: &[u8] =
        b"*4\r\n+OK\r\n$2\r\n17\r\n:3\r\n*2\r\n*2\r\n$0\r\n\r\n$3\r\n\r\n\xff\r\n*2\r\n:-1\r\n$-1\r\n";

    async fn read(bytes: &[u8]) -> Result<Reply, Error> {
        Reply::read(&mut BufReader::with_capacity(1, bytes)).await
    }

    #[tokio::test]
    async fn a_reply_that_arrives_byte_by_byte_is_read_whole() {
        type Parsed = (String, u64, u16, Vec<(String, Option<Vec<u8>>)>);
        let records = vec![(String::new(), Some(b"\r\n\xff".to_vec())), ("-1".into(), None)];
        assert_eq!(read(SAMPLE).await.unwrap().parse::<Parsed>(), Ok(("OK".into(), 17, 3, records)));
    }

    #[tokio::test]
    async fn a_reply_that_is_cut_short_is_a_broken_connection() {
        for length in 0..SAMPLE.len() {
            assert!(matches!(read(&SAMPLE[..length]).await, Err(Error::Io(_))), "{length}");
        }
    }

    #[tokio::test]
    async fn what_is_not_resp_or_is_over_a_limit_is_refused() {
        let (deep, long) = ("*1\r\n".repeat(100_000), "+".repeat(100_000));
        for wrong in
            ["HTTP/1.1 400", "+OK\n", ":x\r\n", "$-2\r\n", "$1\r\nab\r\n", "$536870913\r\n", &deep, &long]
        {
            assert_eq!(read(wrong.as_bytes()).await, Err(NOT_RESP), "{wrong:.20}");
        }
    }

    #[tokio::test]
    async fn a_reply_of_another_shape_is_an_error() {
        assert_eq!(Reply::Integer(-1).parse::<u64>(), Err(WRONG_SHAPE));
        assert_eq!(Reply::Nil.parse::<bool>(), Err(WRONG_SHAPE));
        let three = Reply::Array(vec![Reply::Integer(1); 3]);
        assert_eq!(three.clone().parse::<(u64, u64)>(), Err(WRONG_SHAPE));
        assert_eq!(three.parse::<HashMap<String, u64>>(), Err(WRONG_SHAPE));
        assert!(read(b"-OOM no room\r\n").await.unwrap().parse::<()>().unwrap_err().has_code("OOM"));
    }
}
