//! Searches a compressed stream for the credential. It passes as it is, since a client may check its checksum.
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
const GZIP_START: u8 = 0x1f;

type Decoder = Box<dyn Write + Send>;

pub struct CompressedScan {
    /// The outermost first. Empty once the decoder is made.
    codings: Vec<Coding>,
    /// `None` until the first piece has come.
    decoder: Option<Decoder>,
    seen: Seen,
    held: Vec<u8>,
    is_range: bool,
    /// Takes over if the stream cannot be unpacked, and is searched as it is.
    plain: Masking,
    is_plain: bool,
}

#[derive(Clone)]
struct Seen(Arc<Mutex<Unpacked>>);

struct Unpacked {
    masking: Masking,
    /// Of the current piece.
    size: usize,
}

impl CompressedScan {
    pub fn new(mask: Mask, codings: Vec<Coding>, is_range: bool) -> Self {
        let seen = Seen(Arc::new(Unpacked { masking: Masking::new(mask.clone()), size: 0 }.into()));
        Self {
            codings,
            decoder: None,
            seen,
            held: Vec::new(),
            is_range,
            plain: Masking::new(mask),
            is_plain: false,
        }
    }

    /// Takes the next piece, and gives what can go out.
    pub fn pass(&mut self, piece: Bytes) -> Result<Bytes, &'static str> {
        if let Some(&first_byte) = piece.first().filter(|_| !self.codings.is_empty()) {
            // Some servers name a compression that they have not used.
            self.is_plain = matches!(self.codings[..], [Coding::Gzip]) && first_byte != GZIP_START;
            let (mut inmost_first, seen) =
                (self.codings.drain(..).rev(), Box::new(self.seen.clone()) as Decoder);
            self.decoder =
                inmost_first.try_fold(seen, |inner, coding| decoder(coding, first_byte, inner)).ok();
        }
        if self.is_plain || piece.is_empty() {
            return Ok(self.plain.pass(piece));
        }
        let is_decoded =
            self.decoder.as_mut().is_some_and(|it| it.write_all(&piece).and_then(|()| it.flush()).is_ok());
        let mut seen = self.seen.0.lock();
        if seen.masking.has_masked {
            return Err("it shows the credential");
        } else if std::mem::take(&mut seen.size) > MAX_UNPACKED {
            return Err("a piece of it unpacks to more than 64 MiB");
        } else if !is_decoded && !self.is_range {
            return Err("it is corrupt, so the rest of it cannot be searched for the credential");
        } else if !is_decoded {
            // The middle of a compressed file cannot be unpacked, by the caller either.
            self.is_plain = true;
            return Ok(self.plain.pass([std::mem::take(&mut self.held), piece.into()].concat().into()));
        }
        let must_wait = seen.masking.is_holding() && self.held.len() < MAX_HELD;
        if self.held.is_empty() && !must_wait {
            return Ok(piece);
        }
        self.held.extend_from_slice(&piece);
        Ok(if must_wait { Bytes::new() } else { std::mem::take(&mut self.held).into() })
    }

    pub fn finish(&mut self) -> Bytes {
        if self.is_plain { self.plain.finish() } else { std::mem::take(&mut self.held).into() }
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

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "the-secret-0123";

    fn gzip(text: &str) -> Bytes {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap().into()
    }

    fn scan(is_range: bool) -> CompressedScan {
        CompressedScan::new(Mask::default().with(&[SECRET.into()]), vec![Coding::Gzip], is_range)
    }

    #[test]
    fn a_stream_ends_where_it_can_no_longer_be_searched() {
        let mut scan = scan(false);
        assert_eq!(scan.pass(gzip("fine.")), Ok(gzip("fine.")));
        let corrupt = [b"no gzip header".as_slice(), &gzip(SECRET)].concat();
        assert!(scan.pass(corrupt.into()).unwrap_err().contains("corrupt"));
    }

    #[test]
    fn a_range_or_a_body_that_is_compressed_in_name_only_is_masked_as_it_is() {
        for (is_range, start) in [(false, "plain"), (true, "\x1f middle")] {
            let passed = scan(is_range).pass(format!("{start} {SECRET}.").into()).unwrap();
            assert_eq!(passed, format!("{start} ***************."));
        }
    }
}
