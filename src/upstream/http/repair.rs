//! Repairs the head of a reply that curl reads and hyper refuses, such as `HTTP/1.1  200OK`.
//!
//! Only the first reply on a connection is looked at, since only hyper knows where a later one begins. hyper still
//! judges the length of the body.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker, ready};

use bstr::ByteSlice;
use bytes::Bytes;
use regex::bytes::Regex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const MAX_HEAD_BYTES: usize = 64 * 1024;

/// Whether the first head on a connection needed repair.
#[derive(Clone, Default)]
pub struct WasRepaired(Arc<AtomicBool>);

impl WasRepaired {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// A connection whose first reply is held back until the request has begun, and has its head repaired.
pub struct Repairing<S> {
    stream: S,
    has_written: bool,
    waiting_reader: Option<Waker>,
    /// What has come so far, until the head is complete.
    beginning: Option<Vec<u8>>,
    ready: Bytes,
    was_repaired: WasRepaired,
}

impl<S> Repairing<S> {
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            has_written: false,
            waiting_reader: None,
            beginning: Some(Vec::new()),
            ready: Bytes::new(),
            was_repaired: WasRepaired::default(),
        }
    }

    pub fn reporting_to(self, was_repaired: &WasRepaired) -> Self {
        Self { was_repaired: was_repaired.clone(), ..self }
    }

    /// For a server that is not known to answer before it is asked.
    pub fn reading_at_once(self) -> Self {
        Self { has_written: true, ..self }
    }

    fn note_write(&mut self) {
        self.has_written = true;
        if let Some(reader) = self.waiting_reader.take() {
            reader.wake();
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Repairing<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.note_write();
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.note_write();
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Repairing<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.has_written {
            this.waiting_reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        while let Some(beginning) = &mut this.beginning {
            let mut space = [0; 4096];
            let mut chunk = ReadBuf::new(&mut space);
            ready!(Pin::new(&mut this.stream).poll_read(context, &mut chunk))?;
            beginning.extend_from_slice(chunk.filled());
            // What cannot be repaired goes on as it is, for hyper to say what is wrong with it.
            let is_hopeless = chunk.filled().is_empty() || beginning.len() > MAX_HEAD_BYTES;
            let ready = match inspect(beginning) {
                Head::Incomplete if !is_hopeless => continue,
                Head::Incomplete | Head::LeftAlone => std::mem::take(beginning),
                Head::Repaired(reply) => {
                    this.was_repaired.0.store(true, Relaxed);
                    reply
                }
            };
            (this.ready, this.beginning) = (ready.into(), None);
        }
        if this.ready.is_empty() {
            return Pin::new(&mut this.stream).poll_read(context, out);
        }
        out.put_slice(&this.ready.split_to(out.remaining().min(this.ready.len())));
        Poll::Ready(Ok(()))
    }
}

enum Head {
    Incomplete,
    /// It is well-formed, or it is not HTTP at all.
    LeftAlone,
    /// The reply from its final head on, with that head made well-formed.
    Repaired(Vec<u8>),
}

struct Patterns {
    blank_line: Regex,
    sloppy_status_line: Regex,
    well_formed_head: Regex,
    /// hyper refuses a transfer coding in HTTP/1.0.
    coding_in_http_1_0: Regex,
}

static PATTERNS: LazyLock<Option<Patterns>> = LazyLock::new(|| {
    let well_formed =
        r"(?-u)^HTTP/1\.[01] \d{3}(?: [^\x00-\x1f\x7f]*)?\r?\n(?:[^\x00-\x08\n-\x1f\x7f]*\r?\n)+$";
    Some(Patterns {
        blank_line: Regex::new(r"\n\r*\n").ok()?,
        sloppy_status_line: Regex::new(r"(?i-u)^\s*HTTP/\d(?:\.\d)?[ \t]+(\d{3})(?:\D|$)").ok()?,
        well_formed_head: Regex::new(well_formed).ok()?,
        coding_in_http_1_0: Regex::new(r"(?is-u)^HTTP/1\.0.*\ntransfer-encoding").ok()?,
    })
});

fn inspect(mut reply: &[u8]) -> Head {
    let Some(patterns) = &*PATTERNS else { return Head::LeftAlone };
    let mut is_well_formed = true;
    loop {
        if !reply
            .trim_ascii_start()
            .iter()
            .zip(b"HTTP/")
            .all(|(byte, wanted)| byte.eq_ignore_ascii_case(wanted))
        {
            return Head::LeftAlone;
        }
        let Some(blank_line) = patterns.blank_line.find(reply) else { return Head::Incomplete };
        let (head, rest) = reply.split_at(blank_line.end());
        let Some(status) = patterns.sloppy_status_line.captures(head).and_then(|line| line.get(1)) else {
            return Head::LeftAlone;
        };
        is_well_formed &=
            patterns.well_formed_head.is_match(head) && !patterns.coding_in_http_1_0.is_match(head);
        // After 101, what follows is another protocol and not the final head.
        if status.as_bytes().starts_with(b"1") && status.as_bytes() != b"101" {
            reply = rest;
            continue;
        }
        if is_well_formed {
            return Head::LeftAlone;
        }
        let mut whole = [b"HTTP/1.1 ", status.as_bytes(), b" \r\n"].concat();
        for line in head[status.end()..].lines().skip(1).filter(|line| !line.trim_ascii().is_empty()) {
            whole.extend(line.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }));
            whole.extend(b"\r\n");
        }
        whole.extend(b"\r\n".iter().chain(rest));
        return Head::Repaired(whole);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::common::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_head_is_repaired_and_the_body_untouched_wherever_the_bytes_are_split(
            body in prop::collection::vec(prop::sample::select(b"\r\n\0a".as_slice()), 0..20),
            split in any::<prop::sample::Index>(),
        ) {
            let reply = [b"HTTP/1.1 100 Go\n\nhttp/1.0  200OK\x01\r\nA: b\0c\r\r\nD: e\n\r\n".as_slice(), &body].concat();
            let (first, second) = reply.split_at(split.index(reply.len()));
            let mut read = Vec::new();
            let mut repairing = Repairing { has_written: true, ..Repairing::new(first.chain(second)) };
            futures_util::FutureExt::now_or_never(repairing.read_to_end(&mut read)).unwrap().unwrap();
            prop_assert_eq!(read, [b"HTTP/1.1 200 \r\nA: b c \r\nD: e\r\n\r\n".as_slice(), &body].concat());
        }
    }
}
