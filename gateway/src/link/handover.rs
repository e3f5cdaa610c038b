//! How a stream leaves the HTTP server once its handler has accepted it.
//!
//! The server keeps two 8 KiB buffers and a task for each connection. A stream needs none of them.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
};

use actix_web::{dev::RequestHead, http::header::HeaderMap};
use bytes::Bytes;
use h2::server::SendResponse;

use super::{
    Accepted, Socket,
    sink::{Home, Sink, Wire},
};
use crate::{protocol::refusal::Refusal, shares::Account};

/// An HTTP/1 connection's socket, which the server reads and writes until a handler takes it.
pub struct Seized {
    pub socket: RefCell<Option<Socket>>,
    /// Set while the server has an earlier response half written.
    pub backed_up: Cell<bool>,
    pub home: Rc<Home>,
    pub connection: Rc<Accepted>,
}

#[derive(Clone)]
pub enum Handover {
    Http1(Rc<Seized>),
    Http2 { response: Rc<RefCell<Option<SendResponse<Bytes>>>>, connection: Rc<Accepted>, in_use: Rc<()> },
}

/// A response that has begun, and the part of its head that is still to be written.
pub struct Opened {
    pub(super) sink: Sink,
    pub(super) head: Bytes,
}

#[cfg(test)]
impl From<super::pipe::Pipe> for Opened {
    fn from(pipe: super::pipe::Pipe) -> Self {
        Self { sink: Sink::Pipe(pipe), head: Bytes::new() }
    }
}

impl Handover {
    /// Counts the connection for a channel. One of HTTP/2 may carry many channels, and stays with the first.
    pub fn claim(&self, account: &Arc<Account>) -> Result<(), Refusal> {
        match self {
            Self::Http1(seized) => seized.connection.claim(account),
            Self::Http2 { connection, .. } => {
                connection.unclaimed_since().map_or(Ok(()), |_| connection.claim(account))
            }
        }
    }

    /// Answers 200 with these headers. The server then discards whatever the handler returns.
    pub fn open(&self, headers: &HeaderMap, request: &RequestHead) -> Option<Opened> {
        match self {
            Self::Http1(seized) if seized.backed_up.get() => None,
            Self::Http1(seized) => {
                let socket = seized.socket.take()?;
                socket.give_up_when_unacknowledged();
                let chunked = request.version == http::Version::HTTP_11;
                let is_kept = chunked && request.connection_type() == actix_web::http::ConnectionType::KeepAlive;
                let wire = match socket.into_plain() {
                    Ok((stream, counted)) => Wire::Plain(seized.home.watcher.watch(stream, counted).ok()?),
                    Err(socket) => Wire::Tls(Box::new(socket)),
                };
                let home = is_kept.then(|| seized.home.clone());
                Some(Opened { sink: Sink::Http1 { wire, chunked, home }, head: head(headers, chunked, is_kept) })
            }
            Self::Http2 { response, in_use, .. } => {
                let mut head = http::Response::new(());
                head.headers_mut().extend(headers.clone());
                let stream = Box::new(response.take()?.send_response(head, false).ok()?);
                Some(Opened { sink: Sink::Http2 { stream, _in_use: in_use.clone() }, head: Bytes::new() })
            }
        }
    }
}

fn head(headers: &HeaderMap, chunked: bool, is_kept: bool) -> Bytes {
    let mut head = Vec::with_capacity(384);
    head.extend_from_slice(match chunked {
        true if !is_kept => b"HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n",
        true => b"HTTP/1.1 200 OK\r\nconnection: keep-alive\r\ntransfer-encoding: chunked\r\n",
        false => b"HTTP/1.0 200 OK\r\n",
    });
    for (name, value) in headers {
        for part in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
            head.extend_from_slice(part);
        }
    }
    head.extend_from_slice(b"\r\n");
    head.into()
}
