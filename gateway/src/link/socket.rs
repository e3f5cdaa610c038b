//! A client's connection, with or without TLS.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::server::TlsStream;

use crate::process::{descriptors::Counted, socket_buffers::Peer};

/// How long a peer may go without taking or sending what it should.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub struct Socket {
    stream: Stream,
    counted: Counted,
}

enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Socket {
    pub fn plain(stream: TcpStream, counted: Counted) -> Self {
        Self { stream: Stream::Plain(stream), counted }
    }

    pub fn tls(stream: TlsStream<TcpStream>, counted: Counted) -> Self {
        Self { stream: Stream::Tls(Box::new(stream)), counted }
    }

    pub fn into_plain(self) -> Result<(TcpStream, Counted), Self> {
        match self.stream {
            Stream::Plain(stream) => Ok((stream, self.counted)),
            Stream::Tls(_) => Err(self),
        }
    }

    pub fn peer(&self) -> Peer {
        self.counted.0
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.stream, Stream::Tls(_))
    }

    /// Keepalive never probes while data is unacknowledged, as a heartbeat to a vanished peer is.
    pub fn give_up_when_unacknowledged(&self) {
        #[cfg(target_os = "linux")]
        let _ = self.options().set_tcp_user_timeout(Some(PATIENCE));
    }

    pub fn reset_when_dropped(&self) {
        let _ = self.options().set_linger(Some(Duration::ZERO));
    }

    pub fn tcp(&self) -> &TcpStream {
        match &self.stream {
            Stream::Plain(stream) => stream,
            Stream::Tls(stream) => stream.get_ref().0,
        }
    }

    fn options(&self) -> SockRef<'_> {
        self.tcp().into()
    }
}

macro_rules! either {
    ($socket:ident . $($call:tt)*) => {
        match &mut $socket.get_mut().stream {
            Stream::Plain(stream) => Pin::new(stream).$($call)*,
            Stream::Tls(stream) => Pin::new(stream).$($call)*,
        }
    };
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_shutdown(cx))
    }
}
