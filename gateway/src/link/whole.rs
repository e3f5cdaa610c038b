//! A whole response: it takes bytes without waiting, and holds what didn't fit.

use std::{
    collections::VecDeque,
    io,
    task::{Context, Waker},
};

use bytes::Bytes;

use super::{Chunk, Opened, PATIENCE, sink::Sink};
use crate::process::socket_buffers::SocketBuffers;

/// A reader that has taken nothing for this long is no longer merely in the middle of a write.
const LAGGING_MS: u64 = 200;
/// What TLS, or HTTP/2, may have taken from a link that is blocked.
const TRANSPORT_BUFFER: usize = 64 * 1024;

pub struct Whole {
    sink: Sink,
    waker: Waker,
    unsent: Option<Box<Unsent>>,
}

struct Unsent {
    /// May be none, while TLS holds the rest.
    parts: VecDeque<Bytes>,
    /// When the peer last took any.
    since: u64,
}

impl Whole {
    /// The response's head leaves with the first chunk.
    pub fn new(Opened { sink, head }: Opened, waker: Waker, now: u64) -> Self {
        Self { sink, waker, unsent: Some(Box::new(Unsent { parts: [head].into(), since: now })) }
    }

    pub fn is_blocked(&self) -> bool {
        self.unsent.is_some()
    }

    /// `None` unless it is blocked. It may be zero, while TLS holds the rest.
    pub fn unsent_bytes(&self) -> Option<usize> {
        self.unsent.as_ref().map(|unsent| length(&unsent.parts))
    }

    pub fn is_stalled(&self, now: u64) -> bool {
        self.unsent.as_ref().is_some_and(|unsent| now >= unsent.since + PATIENCE.as_millis() as u64)
    }

    pub fn has_own_socket(&self) -> bool {
        self.sink.peer().is_some()
    }

    /// The bytes that its reader is slow to take, here and in the kernel. Some may be shared with other readers.
    pub fn unread(&self, buffers: &SocketBuffers, now: u64) -> usize {
        let in_kernel = self.sink.peer().map_or(0, |peer| buffers.of(peer));
        let unsent = self.unsent.as_ref().filter(|unsent| in_kernel > 0 || now >= unsent.since + LAGGING_MS);
        in_kernel + unsent.map_or(0, |unsent| length(&unsent.parts) + TRANSPORT_BUFFER)
    }

    pub fn send(&mut self, chunk: &Chunk, now: u64) -> io::Result<()> {
        let is_framed = self.sink.is_chunked();
        let Some(mut bytes) = chunk.whole(is_framed).filter(|_| self.unsent.is_none()) else {
            return self.push(chunk.parts(is_framed), now);
        };
        if self.sink.poll_send(&mut Context::from_waker(&self.waker), &mut bytes)?.is_pending() {
            self.unsent = Some(Box::new(Unsent { parts: [bytes].into(), since: now }));
        }
        Ok(())
    }

    /// Sends the chunks in one write, and gives their length on the wire.
    pub fn send_all<'a>(&mut self, chunks: impl Iterator<Item = &'a Chunk>, now: u64) -> io::Result<usize> {
        let (is_framed, mut bytes) = (self.sink.is_chunked(), 0);
        self.push(chunks.flat_map(|chunk| chunk.parts(is_framed)).inspect(|part| bytes += part.len()), now)?;
        Ok(bytes)
    }

    /// Ends the body, after a last chunk if there is one. [`close`](Self::close) follows, once the link isn't blocked.
    pub fn finish(&mut self, chunk: Option<&Chunk>, now: u64) -> io::Result<()> {
        let is_framed = self.sink.is_chunked();
        let end = is_framed.then(|| Bytes::from_static(b"0\r\n\r\n"));
        self.push(chunk.into_iter().flat_map(|chunk| chunk.parts(is_framed)).chain(end), now)
    }

    /// Call once at the start and after each wake-up. An error means that the peer has gone.
    pub fn resume(&mut self, now: u64) -> io::Result<()> {
        self.sink.watch(&mut Context::from_waker(&self.waker))?;
        if self.is_blocked() { self.push([], now) } else { Ok(()) }
    }

    /// A link that is still blocked is reset, which frees the kernel's buffer too.
    pub fn close(self, is_finished: bool) {
        match self.unsent {
            None if is_finished => self.sink.end(&mut Context::from_waker(&self.waker)),
            None => {}
            Some(_) => self.sink.reset(),
        }
    }

    /// Drops the connection with whatever its reader hasn't taken.
    pub fn reset(self) {
        self.sink.reset();
    }

    fn push(&mut self, more: impl IntoIterator<Item = Bytes>, now: u64) -> io::Result<()> {
        let mut unsent = self.unsent.take().unwrap_or_else(|| Box::new(Unsent { parts: VecDeque::new(), since: now }));
        unsent.parts.extend(more);
        let before = length(&unsent.parts);
        if self.sink.poll_send_parts(&mut Context::from_waker(&self.waker), &mut unsent.parts)?.is_pending() {
            unsent.since = if length(&unsent.parts) < before { now } else { unsent.since };
            self.unsent = Some(unsent);
        }
        Ok(())
    }
}

fn length(parts: &VecDeque<Bytes>) -> usize {
    parts.iter().map(Bytes::len).sum()
}
