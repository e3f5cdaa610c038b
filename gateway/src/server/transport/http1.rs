//! A connection as actix's HTTP/1 server sees it, until a stream takes the socket away.

use std::{
    io::{self, ErrorKind},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use super::malformed::Witness;
use crate::link::{Accepted, Home, PATIENCE, Seized, Socket};

pub struct Seizable {
    pub seized: Rc<Seized>,
    pub is_tls: bool,
    /// Runs while the peer takes no bytes. The server itself would wait for ever.
    stall: Option<Pin<Box<Sleep>>>,
    witness: Witness,
    /// What is left to send of the answer to a malformed request. It is the connection's last.
    explanation: Option<Box<Bytes>>,
}

impl Seizable {
    pub fn new(socket: Socket, home: Rc<Home>, connection: Rc<Accepted>) -> Self {
        Self {
            is_tls: socket.is_tls(),
            seized: Rc::new(Seized { socket: Some(socket).into(), backed_up: false.into(), home, connection }),
            stall: None,
            witness: Witness::default(),
            explanation: None,
        }
    }

    /// Once the socket is taken every call fails, which makes the server drop the connection's task.
    fn with<T>(&self, call: impl FnOnce(Pin<&mut Socket>) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match &mut *self.seized.socket.borrow_mut() {
            Some(socket) => call(Pin::new(socket)),
            None => Poll::Ready(Err(ErrorKind::NotConnected.into())),
        }
    }

    fn poll_explain(&self, cx: &mut Context<'_>, rest: &mut Bytes) -> Poll<io::Result<()>> {
        while !rest.is_empty() {
            match ready!(self.with(|socket| socket.poll_write(cx, rest)))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                sent => rest.advance(sent),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn patiently<T>(&mut self, cx: &mut Context<'_>, outcome: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.seized.backed_up.set(outcome.is_pending());
        if outcome.is_ready() {
            self.stall = None;
            return outcome;
        }
        ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(PATIENCE))).as_mut().poll(cx));
        self.with(|socket| {
            socket.reset_when_dropped();
            Poll::Ready(Err(ErrorKind::TimedOut.into()))
        })
    }
}

impl Drop for Seizable {
    fn drop(&mut self) {
        self.seized
            .socket
            .borrow()
            .iter()
            .filter(|_| self.seized.connection.is_evicted())
            .for_each(Socket::reset_when_dropped);
    }
}

impl AsyncRead for Seizable {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        let outcome = self.with(|socket| socket.poll_read(cx, buffer));
        self.witness.read(&buffer.filled()[start..]);
        outcome
    }
}

impl AsyncWrite for Seizable {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut explanation = self.explanation.take().or_else(|| Some(Box::new(self.witness.explain(bytes)?.into())));
        let outcome = match &mut explanation {
            Some(rest) => self.poll_explain(cx, rest).map_ok(|()| bytes.len()),
            None => self.with(|socket| socket.poll_write(cx, bytes)),
        };
        self.explanation = explanation;
        self.patiently(cx, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = self.with(|socket| socket.poll_write_vectored(cx, slices));
        self.patiently(cx, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = self.with(|socket| socket.poll_flush(cx));
        self.patiently(cx, outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = self.with(|socket| socket.poll_shutdown(cx));
        self.patiently(cx, outcome)
    }
}
