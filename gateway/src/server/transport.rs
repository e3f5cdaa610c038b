//! From an accepted connection to requests for the actix-web app: TLS, and the choice of HTTP version.

mod context;
mod http1;
mod http2;
mod listener;
pub mod malformed;
mod tls;

use std::{
    io,
    net::SocketAddr,
    rc::{Rc, Weak},
    time::Duration,
};

use actix_http::{HttpService, KeepAlive};
use actix_service::{IntoServiceFactory, Service, ServiceFactory, boxed};
use actix_web::{App, dev::AppConfig, web};
use tokio::{net::TcpStream, task::spawn_local, time::timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use self::{
    context::{HEAD_TIME, IDLE_TIME, ServerContext},
    http1::Seizable,
};
pub use self::{
    listener::{accept, bind},
    tls::Certificate,
};
use crate::{
    http::{Routes, Secure},
    link::{Accepted, AcceptedSet, Handover, Home, Socket, Watcher},
    process::{descriptors::Counted, socket_buffers::Peer},
    shares::Standing,
};

/// Shorter than a usual `retry`, so that a browser comes back on a new connection, to another gateway.
const IDLE_TIME_IN_A_DRAIN: Duration = Duration::from_millis(500);
/// For a client to read a refusal while it is still sending the body.
const LINGER: Duration = Duration::from_secs(2);

/// One worker's server for one port.
pub struct Server {
    http1: boxed::BoxService<(Seizable, Option<SocketAddr>), (), actix_http::error::DispatchError>,
    context: Rc<ServerContext>,
    tls: Option<TlsAcceptor>,
    /// Ends every connection, so that no client sends a request to a gateway that is only waiting to be scraped.
    closed: CancellationToken,
    home: Rc<Home>,
    pub connections: Rc<AcceptedSet>,
}

impl Server {
    pub async fn new(routes: Routes, tls: Option<TlsAcceptor>) -> io::Result<Rc<Self>> {
        // A token of its own, so that workers share no lock.
        let closed =
            if routes.is_admin { CancellationToken::new() } else { routes.state.admission.drain.closed.child_token() };
        let (nobody, connections) = (routes.state.nobody.clone(), Rc::default());
        let (draining, routes) = (routes.state.admission.drain.begun.clone(), Rc::new(routes));
        let app = || {
            let routes = routes.clone();
            App::new().default_service(web::to(move |request, payload| routes.clone().answer(request, payload)))
        };
        let http1 = HttpService::build()
            .keep_alive(KeepAlive::Timeout(IDLE_TIME))
            .client_request_timeout(HEAD_TIME)
            .client_disconnect_timeout(LINGER)
            .h1_allow_half_closed(false)
            .on_connect_ext(|connection: &Seizable, data| {
                data.insert(Handover::Http1(connection.seized.clone()));
                if connection.is_tls {
                    data.insert(Secure);
                }
            })
            .h1(actix_service::map_config(app(), |()| AppConfig::default()));
        let refused = |()| io::Error::other("the HTTP server refused its routes");
        let http1 = boxed::service(http1.new_service(()).await.map_err(refused)?);
        let app = boxed::rc_service(app().into_factory().new_service(AppConfig::default()).await.map_err(refused)?);
        let watcher = Watcher::start()?;
        Ok(Rc::new_cyclic(|server: &Weak<Self>| {
            let server = server.clone();
            let take_back =
                Box::new(move |socket| drop(server.upgrade().map(|server| spawn_local(server.serve_again(socket)))));
            let context = Rc::new(ServerContext { app, draining, nobody });
            Self { http1, context, tls, closed, home: Rc::new(Home { watcher, take_back }), connections }
        }))
    }

    /// Errors are the client's doing, and end its connection with no more said.
    pub async fn serve(self: Rc<Self>, stream: TcpStream, peer: SocketAddr, counted: Counted) {
        let connection = self.connection(counted.0);
        let greeting = connection.ended.run_until_cancelled(self.greet(stream, counted));
        let Ok(Some(Some((socket, is_http2)))) = timeout(HEAD_TIME, greeting).await else { return };
        match is_http2 {
            true => Box::pin(http2::serve(self.context.clone(), socket, peer, connection)).await,
            false => self.serve_http1(socket, Some(peer), connection).await,
        }
    }

    /// A proxy puts a connection back in its pool when a stream ends, and may send a publish on it at once.
    async fn serve_again(self: Rc<Self>, socket: Socket) {
        let patience = if self.context.draining.is_cancelled() { IDLE_TIME_IN_A_DRAIN } else { IDLE_TIME };
        let connection = self.connection(socket.peer());
        match timeout(patience, connection.ended.run_until_cancelled(socket.tcp().peek(&mut [0]))).await {
            Ok(Some(Ok(1..))) => {
                let peer = socket.tcp().peer_addr().ok();
                Box::pin(self.serve_http1(socket, peer, connection)).await;
            }
            _ if connection.is_evicted() => socket.reset_when_dropped(),
            _ => {}
        }
    }

    fn connection(&self, peer: Peer) -> Rc<Accepted> {
        self.connections.add(peer, self.closed.child_token())
    }

    async fn serve_http1(&self, socket: Socket, peer: Option<SocketAddr>, connection: Rc<Accepted>) {
        let socket = Seizable::new(socket, self.home.clone(), connection.clone());
        drop(connection.ended.run_until_cancelled(self.http1.call((socket, peer))).await);
    }

    async fn greet(&self, stream: TcpStream, counted: Counted) -> Option<(Socket, bool)> {
        if let Some(acceptor) = &self.tls {
            let handshake = Box::pin(async { acceptor.accept(stream).await });
            let stream = self.context.nobody.scheduled(Standing::Stranger, handshake).await.ok()?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            return Some((Socket::tls(stream, counted), is_http2));
        }
        let mut start = [0; 3];
        stream.peek(&mut start).await.ok()?;
        Some((Socket::plain(stream, counted), &start == b"PRI"))
    }
}
