//! The threads that serve connections. Each has a runtime of its own, so a socket never changes threads.

use std::{io, net::SocketAddr, rc::Rc, sync::Arc, thread};

use tokio::{
    net::{TcpListener, TcpStream},
    runtime,
    sync::mpsc,
    task::{LocalSet, spawn_local},
};
use tokio_rustls::TlsAcceptor;

use crate::{
    fanout::Fanout,
    http::Routes,
    process::{descriptors::Counted, panic::abort_on_panic},
    server::transport::{self, Server},
    shares,
    state::GatewayState,
};

/// Each holds a descriptor, which bounds the queue.
type Handoff = mpsc::UnboundedSender<(std::net::TcpStream, SocketAddr, Counted)>;

/// The thread that starts them is the first worker, and the only one that accepts.
pub struct Workers {
    state: Arc<GatewayState>,
    public: Rc<Server>,
    admin: Rc<Server>,
    others: Vec<Handoff>,
}

async fn server(
    state: &Arc<GatewayState>,
    fanout: &Rc<Fanout>,
    is_admin: bool,
    tls: Option<TlsAcceptor>,
) -> io::Result<Rc<Server>> {
    let routes = Routes { state: state.clone(), fanout: fanout.clone(), is_admin };
    Server::new(routes, tls).await
}

fn spawn(number: usize, state: Arc<GatewayState>, tls: Option<TlsAcceptor>) -> io::Result<Handoff> {
    let (handoff, mut connections): (Handoff, _) = mpsc::unbounded_channel();
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let work = async move || {
        spawn_local(abort_on_panic(shares::run_rounds()));
        let Ok(server) = server(&state, &Rc::default(), false, tls).await else { std::process::abort() };
        while let Some((stream, peer, counted)) = connections.recv().await {
            if let Ok(stream) = TcpStream::from_std(stream) {
                spawn_local(server.clone().serve(stream, peer, counted));
            }
        }
    };
    thread::Builder::new()
        .name(format!("worker-{number}"))
        .spawn(move || LocalSet::new().block_on(&runtime, abort_on_panic(work())))?;
    Ok(handoff)
}

impl Workers {
    pub async fn start(state: &Arc<GatewayState>, count: usize, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let others = (1..count).map(|number| spawn(number, state.clone(), tls.clone())).collect::<io::Result<_>>()?;
        let fanout = Rc::default();
        spawn_local(abort_on_panic(shares::run_rounds()));
        let (public, admin) = (server(state, &fanout, false, tls).await?, server(state, &fanout, true, None).await?);
        Ok(Self { state: state.clone(), public, admin, others })
    }

    /// Deals connections out in turn: they last for hours, so an even share matters more than who is free now.
    pub async fn accept_public(self: Rc<Self>, listener: TcpListener) {
        let most_sockets = || self.state.descriptors.for_public.min(self.state.capacity.headroom.most_sockets());
        for turn in (0..=self.others.len()).cycle() {
            let (stream, peer, counted) = transport::accept(&listener, most_sockets).await;
            match self.others.get(turn) {
                None => drop(spawn_local(self.public.clone().serve(stream, peer, counted))),
                Some(other) => drop(stream.into_std().map(|stream| other.send((stream, peer, counted)))),
            }
        }
    }

    pub async fn accept_admin(self: Rc<Self>, listener: TcpListener) {
        loop {
            let (stream, peer, counted) = transport::accept(&listener, || self.state.descriptors.for_admin).await;
            spawn_local(self.admin.clone().serve(stream, peer, counted));
        }
    }
}
