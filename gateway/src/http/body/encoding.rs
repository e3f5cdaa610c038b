//! From a body's bytes to its text: compression, and then the charset.

use std::{
    borrow::Cow,
    cell::Cell,
    io::{self, BufRead, ErrorKind, Read},
};

use actix_web::http::header::{self, HeaderMap};
use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use tidegate_core::text::{self, quoted};

use crate::{
    protocol::refusal::{Kind, Refusal},
    shares::pace,
};

/// Codings that change nothing. Some libraries put the charset here.
const PLAIN: [&str; 5] = ["", "identity", "none", "utf-8", "utf8"];

/// Inflating goes in steps. An empty block takes ten bits and gives nothing, yet costs over 2 µs.
const INPUT_STEP: usize = 128;
const OUTPUT_STEP: usize = 16 * 1024;

#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Deflate,
}

impl Compression {
    pub fn of(headers: &HeaderMap) -> Result<Option<Self>, Refusal> {
        let mut found = None;
        for line in headers.get_all(header::CONTENT_ENCODING) {
            let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
            for coding in line.split(',').map(str::trim).filter(|coding| !PLAIN.contains(coding)) {
                found = match (found, coding) {
                    (None, "gzip" | "x-gzip") => Some(Self::Gzip),
                    (None, "deflate") => Some(Self::Deflate),
                    _ => {
                        return Err(Kind::BadRequest.because(format_args!(
                            "Content-Encoding {} isn't supported: use gzip or deflate, once, or send the body as it is",
                            quoted(&line)
                        )));
                    }
                };
            }
        }
        Ok(found)
    }

    /// What `limit` bytes may come to. Framing makes a short body longer.
    pub fn most_bytes_for(limit: usize) -> usize {
        limit + limit / 64 + 1024
    }

    /// `None` if the result is longer than `limit`, past which nothing is inflated. `grow` may refuse each piece of it.
    pub async fn undo(
        self,
        bytes: &[u8],
        limit: usize,
        mut grow: impl FnMut(usize) -> Result<(), Refusal>,
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let allowed = Cell::new(0);
        let mut input = Rationed { rest: bytes, allowed: &allowed };
        let (name, mut decoder): (_, Box<dyn Read>) = match self {
            Self::Gzip => ("gzip", Box::new(MultiGzDecoder::new(&mut input))),
            Self::Deflate if has_zlib_header(bytes) => ("deflate", Box::new(ZlibDecoder::new(&mut input))),
            // The standard means zlib's format, and some senders leave that wrapping out.
            Self::Deflate => ("deflate", Box::new(DeflateDecoder::new(&mut input))),
        };
        let (mut plain, mut piece) = (Vec::new(), vec![0; OUTPUT_STEP.min(limit + 1)]);
        let outcome = loop {
            allowed.set(INPUT_STEP);
            match decoder.read(&mut piece) {
                Ok(0) => break Ok(()),
                Ok(length) if plain.len() + length > limit => return Ok(None),
                Ok(length) => {
                    grow(length)?;
                    plain.extend_from_slice(&piece[..length]);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => break Err(error),
            }
            pace().await;
        };
        drop(decoder);
        let cause = match outcome {
            Ok(()) if input.rest.is_empty() => return Ok(Some(plain)),
            Ok(()) => "more follows its end".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(Kind::BadRequest
            .because(format_args!("the body is not the {name} that its Content-Encoding says: {cause}")))
    }
}

/// Gives a decoder only so many bytes, and then has it stop as it would at a socket with nothing to read.
struct Rationed<'a> {
    rest: &'a [u8],
    allowed: &'a Cell<usize>,
}

impl BufRead for Rationed<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        match self.allowed.get().min(self.rest.len()) {
            0 if !self.rest.is_empty() => Err(ErrorKind::WouldBlock.into()),
            length => Ok(&self.rest[..length]),
        }
    }

    fn consume(&mut self, length: usize) {
        self.rest = &self.rest[length..];
        self.allowed.set(self.allowed.get() - length);
    }
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

/// RFC 1950, section 2.2.
fn has_zlib_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|start| start[0] & 0x0F == 8 && u16::from_be_bytes(*start).is_multiple_of(31))
}

/// UTF-8, with no byte-order mark.
pub fn text(bytes: Bytes, content_type: Option<&str>) -> Result<Bytes, Refusal> {
    match text::decode(&bytes, content_type.and_then(charset)) {
        Ok(Cow::Borrowed(text)) => Ok(bytes.slice_ref(text.as_bytes())),
        Ok(Cow::Owned(text)) => Ok(text.into()),
        Err(_) if bytes.starts_with(b"\x1F\x8B") => {
            Err(Kind::BadRequest.because("the body is compressed: say so with Content-Encoding: gzip"))
        }
        Err(error) => Err(Kind::BadRequest.because(format_args!("the body can't be read: {error}"))),
    }
}

pub fn charset(content_type: &str) -> Option<&str> {
    let mut parameters = content_type.split(';').filter_map(|parameter| parameter.split_once('='));
    parameters
        .find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))
        .map(|(_, value)| value.trim().trim_matches('"'))
}
