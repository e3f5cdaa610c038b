//! A piece of a stream's body, built once and good for links with and without chunked framing.

use std::{io::Write, mem::replace, ops::Range};

use bytes::Bytes;

/// Room for any length in hex, and its line end.
const PREFIX: usize = 18;

pub struct Draft {
    buffer: Vec<u8>,
    shared: Vec<(usize, Bytes)>,
}

pub struct Chunk {
    buffer: Bytes,
    /// Where the length begins.
    start: usize,
    /// Text that wasn't copied, with the place in `buffer` before which it belongs.
    shared: Vec<(usize, Bytes)>,
    length: usize,
}

impl Draft {
    pub fn with_capacity(bytes: usize) -> Self {
        let mut buffer = Vec::with_capacity(PREFIX + bytes + 2);
        buffer.resize(PREFIX, 0);
        Self { buffer, shared: Vec::new() }
    }

    pub fn push(&mut self, text: &str) {
        self.buffer.extend_from_slice(text.as_bytes());
    }

    /// Adds text without copying it, so that all chunks with it hold it once.
    pub fn share(&mut self, text: Bytes) {
        self.shared.push((self.buffer.len(), text));
    }

    /// `None` if there is nothing in it: an empty chunk would end the body.
    pub fn seal(mut self) -> Option<Chunk> {
        let length = self.buffer.len() - PREFIX + self.shared.iter().map(|(_, text)| text.len()).sum::<usize>();
        let start = PREFIX - 2 - (length.checked_ilog2()? as usize / 4 + 1);
        write!(&mut self.buffer[start..PREFIX], "{length:x}\r\n").ok()?;
        self.push("\r\n");
        Some(Chunk { buffer: self.buffer.into(), start, shared: self.shared, length })
    }
}

impl Chunk {
    pub fn of(text: &str) -> Option<Self> {
        let mut draft = Draft::with_capacity(text.len());
        draft.push(text);
        draft.seal()
    }

    pub fn len(&self) -> usize {
        self.length
    }

    fn range(&self, is_framed: bool) -> Range<usize> {
        if is_framed { self.start..self.buffer.len() } else { PREFIX..self.buffer.len() - 2 }
    }

    /// `None` if it is in several parts.
    pub(super) fn whole(&self, is_framed: bool) -> Option<Bytes> {
        self.shared.is_empty().then(|| self.buffer.slice(self.range(is_framed)))
    }

    pub(super) fn parts(&self, is_framed: bool) -> impl Iterator<Item = Bytes> {
        let Range { mut start, end } = self.range(is_framed);
        let shared = self.shared.iter().cloned().chain([(end, Bytes::new())]);
        let pairs = shared.map(move |(place, text)| [self.buffer.slice(replace(&mut start, place)..place), text]);
        pairs.flatten().filter(|part| !part.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_framed_with_its_length_in_hex() {
        for length in [1, 15, 16, 255, 256, 4095, 4096, 65_536] {
            let text = "x".repeat(length);
            let chunk = Chunk::of(&text).expect("a chunk");
            assert_eq!(chunk.whole(true).unwrap(), format!("{length:x}\r\n{text}\r\n"));
            assert_eq!(chunk.whole(false).unwrap(), text);
        }
    }

    #[test]
    fn shared_text_keeps_its_place_and_is_not_copied() {
        let (mut draft, text) = (Draft::with_capacity(0), Bytes::from_static(b"shared"));
        draft.share(text.clone());
        draft.push("-");
        (0..2).for_each(|_| draft.share(text.clone()));
        let chunk = draft.seal().expect("a chunk");
        assert_eq!(chunk.parts(true).collect::<Vec<_>>(), ["13\r\n", "shared", "-", "shared", "shared", "\r\n"]);
        assert_eq!(chunk.parts(false).next().map(|part| part.as_ptr()), Some(text.as_ptr()));
    }

    #[test]
    fn nothing_makes_no_chunk() {
        assert!(Chunk::of("").is_none());
    }
}
