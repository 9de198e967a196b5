//! Undoes `Content-Encoding`, and compression in `Transfer-Encoding`.
//!
//! reqwest would do it on the threads that serve reads, and it refuses what real servers send: raw deflate,
//! `x-gzip`, and several gzip members.

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::header::{CONTENT_ENCODING, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName};

pub const ACCEPTED: &str = "gzip, deflate, br, zstd";
/// RFC 9659: HTTP's zstd windows are at most 8 MiB. Some servers use more.
const ZSTD_WINDOW_BITS: u32 = 25;
const MAX_LAYERS: usize = 3;
/// So much is unpacked at a time.
const STRETCH: u64 = 128 << 10;

#[derive(Clone, Copy)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// The outermost first. Names such as `identity` or `utf-8` mean no compression, as they do to browsers.
pub fn codings(headers: &HeaderMap) -> Vec<Coding> {
    codings_in(headers, &[CONTENT_ENCODING, TRANSFER_ENCODING])
}

/// The codings that the headers with these `names` list, the outermost first.
pub fn codings_in(headers: &HeaderMap, names: &[HeaderName]) -> Vec<Coding> {
    let lines = names.iter().flat_map(|name| headers.get_all(name)).filter_map(|line| line.to_str().ok());
    let coding = |name: &str| match name.trim().to_ascii_lowercase().as_str() {
        "gzip" | "x-gzip" => Some(Coding::Gzip),
        "deflate" => Some(Coding::Deflate),
        "br" => Some(Coding::Brotli),
        "zstd" => Some(Coding::Zstd),
        _ => None,
    };
    lines.flat_map(|line| line.split(',')).filter_map(coding).rev().collect()
}

/// Once a body has shown itself to be large, it gets room for all that is `expected`. Room that stays unused
/// costs only addresses, while each doubling would leave a copy behind.
pub fn make_room(body: &mut Vec<u8>, arriving: usize, expected: u64) {
    const LARGE: usize = 128 << 10;
    const MAX_AT_ONCE: u64 = 64 << 20;
    if body.len() + arriving >= LARGE {
        body.reserve((expected.min(MAX_AT_ONCE) as usize).saturating_sub(body.len()));
    }
}

/// Stops one byte past `limit`.
pub fn unpack(packed: &[u8], codings: &[Coding], limit: u64) -> io::Result<Vec<u8>> {
    if codings.len() > MAX_LAYERS {
        return Err(io::Error::other(format!("it is compressed more than {MAX_LAYERS} times")));
    }
    let mut body = Cow::Borrowed(packed);
    for coding in codings {
        let mut unpacked = Vec::new();
        let mut reader = coding.reader(&body)?.take(limit.saturating_add(1));
        while (&mut reader).take(STRETCH).read_to_end(&mut unpacked)? > 0 {
            make_room(&mut unpacked, 0, limit);
        }
        drop(reader);
        body = unpacked.into();
        if body.len() as u64 > limit {
            break;
        }
    }
    Ok(body.into_owned())
}

impl Coding {
    /// What a `.gz` or `.zst` file shows in its first bytes.
    pub fn of_file(body: &[u8]) -> Option<Self> {
        match body {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    fn reader(self, packed: &[u8]) -> io::Result<Box<dyn Read + '_>> {
        let is_zlib = |head: &[u8; 2]| head[0] & 0x0f == 8 && u16::from_be_bytes(*head).is_multiple_of(31);
        Ok(match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(packed)),
            Self::Deflate if packed.first_chunk().is_some_and(is_zlib) => Box::new(ZlibDecoder::new(packed)),
            Self::Deflate => Box::new(DeflateDecoder::new(packed)),
            Self::Brotli => Box::new(brotli_decompressor::Decompressor::new(packed, 8192)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?;
                decoder.window_log_max(ZSTD_WINDOW_BITS)?;
                Box::new(decoder)
            }
        })
    }
}
