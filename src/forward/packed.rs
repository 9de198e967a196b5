//! Watches a compressed stream for the credential. It passes as it is, since a client may check its checksum.
//! So the credential cannot be masked in it, and the stream is cut before it would show.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use parking_lot::Mutex;

use super::mask::{Mask, Masking};
use crate::upstream::Coding;

/// What one piece may unpack to, since that is done on a thread that serves reads.
const MAX_UNPACKED: usize = 64 << 20;
/// The most that waits for the end of what may be a secret.
const MAX_HELD: usize = 4 << 20;

type Decoder = Box<dyn Write + Send>;

pub struct Watch {
    /// The outermost first. Empty once the decoder is made.
    codings: Vec<Coding>,
    /// `None` for what cannot be unpacked, such as a range.
    decoder: Option<Decoder>,
    seen: Seen,
    held: Vec<u8>,
}

#[derive(Clone)]
struct Seen(Arc<Mutex<Unpacked>>);

struct Unpacked {
    masking: Masking,
    /// Of the current piece.
    size: usize,
}

impl Watch {
    pub fn new(mask: Mask, codings: Vec<Coding>) -> Self {
        let seen = Seen(Arc::new(Unpacked { masking: Masking::new(mask), size: 0 }.into()));
        Self { codings, decoder: None, seen, held: Vec::new() }
    }

    /// Takes the next piece, and gives what can go out.
    pub fn pass(&mut self, piece: Bytes) -> Result<Bytes, &'static str> {
        if let Some(&first_byte) = piece.first().filter(|_| !self.codings.is_empty()) {
            let (mut inmost_first, seen) =
                (self.codings.drain(..).rev(), Box::new(self.seen.clone()) as Decoder);
            self.decoder =
                inmost_first.try_fold(seen, |inner, coding| decoder(coding, first_byte, inner)).ok();
        }
        self.decoder.take_if(|decoder| decoder.write_all(&piece).and_then(|()| decoder.flush()).is_err());
        let mut seen = self.seen.0.lock();
        if seen.masking.has_masked {
            return Err("it shows the credential");
        } else if std::mem::take(&mut seen.size) > MAX_UNPACKED {
            return Err("a piece of it unpacks to more than 64 MiB");
        }
        let must_wait = seen.masking.is_holding() && self.decoder.is_some() && self.held.len() < MAX_HELD;
        if self.held.is_empty() && !must_wait {
            return Ok(piece);
        }
        self.held.extend_from_slice(&piece);
        Ok(if must_wait { Bytes::new() } else { std::mem::take(&mut self.held).into() })
    }

    pub fn finish(&mut self) -> Bytes {
        std::mem::take(&mut self.held).into()
    }
}

fn decoder(coding: Coding, first_byte: u8, inner: Decoder) -> io::Result<Decoder> {
    Ok(match coding {
        Coding::Gzip => Box::new(MultiGzDecoder::new(inner)),
        Coding::Deflate if first_byte & 0x0f == 8 => Box::new(ZlibDecoder::new(inner)),
        Coding::Deflate => Box::new(DeflateDecoder::new(inner)),
        Coding::Brotli => Box::new(brotli_decompressor::DecompressorWriter::new(inner, 8192)),
        Coding::Zstd => Box::new(zstd::stream::write::Decoder::new(inner)?),
    })
}

impl Write for Seen {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let mut unpacked = self.0.lock();
        unpacked.size += text.len();
        if unpacked.size > MAX_UNPACKED {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        unpacked.masking.pass(Bytes::copy_from_slice(text));
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
