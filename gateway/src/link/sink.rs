//! What a link writes to: a whole connection, or one stream of an HTTP/2 connection.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use h2::{Reason, SendStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Socket, Watcher, watcher::Watched};
use crate::process::socket_buffers::Peer;

/// A subscriber has nothing more to say. One that sends this many reads' worth at once is dropped.
const STRAY_READS: usize = 8;
const PARTS_A_WRITE: usize = 64;

/// What the streams that have left one HTTP/1 server still need of it.
pub struct Home {
    pub watcher: Rc<Watcher>,
    /// Serves further requests on a connection whose stream has ended.
    pub take_back: Box<dyn Fn(Socket)>,
}

pub enum Sink {
    Http1 {
        wire: Wire,
        chunked: bool,
        /// Set if the head promised keep-alive.
        home: Option<Rc<Home>>,
    },
    Http2 {
        stream: Box<SendStream<Bytes>>,
        /// Tells the connection that it isn't idle.
        _in_use: Rc<()>,
    },
    #[cfg(test)]
    Pipe(super::pipe::Pipe),
}

pub enum Wire {
    Plain(Watched),
    Tls(Box<Socket>),
}

impl Sink {
    pub fn is_chunked(&self) -> bool {
        matches!(self, Self::Http1 { chunked: true, .. })
    }

    /// `None` if it has no socket of its own.
    pub fn peer(&self) -> Option<Peer> {
        match self {
            Self::Http1 { wire: Wire::Plain(socket), .. } => Some(socket.peer()),
            Self::Http1 { wire: Wire::Tls(socket), .. } => Some(socket.peer()),
            _ => None,
        }
    }

    /// As [`poll_send`](Self::poll_send), for bytes in several parts. A socket gets them in one write.
    pub fn poll_send_parts(&mut self, cx: &mut Context<'_>, parts: &mut VecDeque<Bytes>) -> Poll<io::Result<()>> {
        while let Self::Http1 { wire, .. } = self
            && parts.len() > 1
        {
            let slices: Vec<_> = parts.iter().take(PARTS_A_WRITE).map(|part| IoSlice::new(part)).collect();
            let mut written = ready!(match wire {
                Wire::Plain(socket) => socket.poll_write_vectored(&slices),
                Wire::Tls(socket) => Pin::new(socket).poll_write_vectored(cx, &slices),
            })?;
            if written == 0 {
                return Poll::Ready(Err(ErrorKind::WriteZero.into()));
            }
            while let Some(part) = parts.pop_front_if(|part| part.len() <= written) {
                written -= part.len();
            }
            parts.front_mut().into_iter().for_each(|part| part.advance(written));
        }
        while let Some(part) = parts.front_mut() {
            ready!(self.poll_send(cx, part))?;
            parts.pop_front();
        }
        // TLS may still hold some.
        self.poll_send(cx, &mut Bytes::new())
    }

    /// Takes what it can from the front of `bytes`.
    pub fn poll_send(&mut self, cx: &mut Context<'_>, bytes: &mut Bytes) -> Poll<io::Result<()>> {
        let wire = match self {
            Self::Http1 { wire, .. } => wire,
            Self::Http2 { stream, .. } => return poll_send_http2(stream, cx, bytes),
            #[cfg(test)]
            Self::Pipe(pipe) => return pipe.poll_send(cx, bytes),
        };
        while !bytes.is_empty() {
            let written = match wire {
                Wire::Plain(socket) => socket.poll_write(bytes),
                Wire::Tls(socket) => Pin::new(socket).poll_write(cx, bytes),
            };
            match ready!(written)? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written => bytes.advance(written),
            }
        }
        if let Wire::Tls(socket) = wire { Pin::new(socket).poll_flush(cx) } else { Poll::Ready(Ok(())) }
    }

    /// Fails if the peer has closed, and else has the waker woken when it does.
    pub fn watch(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let is_open = match self {
            Self::Http1 { wire, .. } => wire.is_open(cx),
            Self::Http2 { stream, .. } => stream.poll_reset(cx).is_pending(),
            #[cfg(test)]
            Self::Pipe(pipe) => pipe.watch(cx).is_ok(),
        };
        if is_open { Ok(()) } else { Err(ErrorKind::ConnectionAborted.into()) }
    }

    pub fn end(self, cx: &mut Context<'_>) {
        match self {
            Self::Http1 { wire: Wire::Plain(socket), home: Some(home), .. } => {
                drop(socket.release().map(&home.take_back))
            }
            Self::Http1 { wire: Wire::Tls(socket), home: Some(home), .. } => (home.take_back)(*socket),
            Self::Http1 { wire: Wire::Plain(_), .. } => {}
            Self::Http1 { wire: Wire::Tls(mut socket), .. } => drop(Pin::new(&mut socket).poll_shutdown(cx)),
            Self::Http2 { mut stream, .. } => drop(stream.send_data(Bytes::new(), true)),
            #[cfg(test)]
            Self::Pipe(_) => {}
        }
    }

    pub fn reset(self) {
        match self {
            Self::Http1 { wire: Wire::Plain(socket), .. } => drop(socket.options().set_linger(Some(Duration::ZERO))),
            Self::Http1 { wire: Wire::Tls(socket), .. } => socket.reset_when_dropped(),
            Self::Http2 { mut stream, .. } => stream.send_reset(Reason::CANCEL),
            #[cfg(test)]
            Self::Pipe(_) => {}
        }
    }
}

impl Wire {
    fn is_open(&mut self, cx: &mut Context<'_>) -> bool {
        for _ in 0..STRAY_READS {
            let mut space = [0; 256];
            let mut stray = ReadBuf::new(&mut space);
            let read = match self {
                Self::Plain(socket) => socket.poll_read(cx, &mut stray),
                Self::Tls(socket) => Pin::new(socket).poll_read(cx, &mut stray),
            };
            match read {
                Poll::Ready(Ok(())) if !stray.filled().is_empty() => {}
                read => return read.is_pending(),
            }
        }
        false
    }
}

/// Sends only what the stream's window has room for, so a stalled stream queues nothing on its connection.
pub fn poll_send_http2(
    stream: &mut SendStream<Bytes>,
    cx: &mut Context<'_>,
    bytes: &mut Bytes,
) -> Poll<io::Result<()>> {
    while !bytes.is_empty() {
        stream.reserve_capacity(bytes.len());
        match stream.capacity().min(bytes.len()) {
            0 => drop(ready!(stream.poll_capacity(cx)).ok_or(ErrorKind::BrokenPipe)?.map_err(io::Error::other)?),
            room => stream.send_data(bytes.split_to(room), false).map_err(io::Error::other)?,
        }
    }
    Poll::Ready(Ok(()))
}
