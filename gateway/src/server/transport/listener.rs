//! Listening sockets, with the options that their connections inherit.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tracing::warn;

use crate::process::{descriptors::Counted, socket_buffers::Peer};

/// The kernel cuts this down to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
/// Bounds what a slow reader holds in the kernel, which doubles the figure. Left alone, it grows to 4 MiB.
const SEND_BUFFER: usize = 128 * 1024;
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(3);

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// While the process has `most_sockets` of them, new connections wait in the backlog.
pub async fn accept(listener: &TcpListener, most_sockets: impl Fn() -> usize) -> (TcpStream, SocketAddr, Counted) {
    loop {
        if Counted::sockets() >= most_sockets() {
            sleep(Duration::from_millis(10)).await;
            continue;
        }
        match listener.accept().await {
            Ok((stream, peer)) => return (stream, peer, Counted::to(Peer::new(peer))),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!(%error, "can't accept a connection");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
