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
    server::{
        reaper,
        transport::{self, Server},
    },
    shares,
    state::GatewayState,
};

/// Each holds a descriptor, which bounds the queue.
type Handoff = mpsc::UnboundedSender<(std::net::TcpStream, SocketAddr, Counted)>;

/// The thread that starts them accepts connections, answers probes and talks to NATS, so no worker can hold those up.
/// It is a worker itself only if there is no other, so that on one CPU no event crosses threads.
pub struct Workers {
    state: Arc<GatewayState>,
    own: Option<Rc<Server>>,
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
    let server = Server::new(routes, tls).await?;
    if !is_admin {
        spawn_local(abort_on_panic(reaper::run(state.clone(), server.connections.clone())));
    }
    Ok(server)
}

fn spawn(number: usize, state: Arc<GatewayState>, tls: Option<TlsAcceptor>) -> io::Result<Handoff> {
    let (handoff, mut connections): (Handoff, _) = mpsc::unbounded_channel();
    let runtime =
        runtime::Builder::new_current_thread().enable_all().on_thread_park(shares::cadence::before_idling).build()?;
    let work = async move || {
        spawn_local(abort_on_panic(shares::run_rounds()));
        let Ok(server) = server(&state, &Fanout::new(&state.admission, &state.roster), false, tls).await else {
            std::process::abort()
        };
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
    /// How many threads run a server, for `count` workers.
    pub fn threads(count: usize) -> usize {
        if count == 1 { 1 } else { count + 1 }
    }

    pub async fn start(state: &Arc<GatewayState>, count: usize, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let others = (1..Self::threads(count)).map(|number| spawn(number, state.clone(), tls.clone()));
        let (others, fanout) = (others.collect::<io::Result<Vec<_>>>()?, Fanout::new(&state.admission, &state.roster));
        spawn_local(abort_on_panic(shares::run_rounds()));
        let own = if others.is_empty() { Some(server(state, &fanout, false, tls).await?) } else { None };
        Ok(Self { state: state.clone(), own, admin: server(state, &fanout, true, None).await?, others })
    }

    /// Deals connections out in turn: they last for hours, so an even share matters more than who is free now.
    pub async fn accept_public(self: Rc<Self>, listener: TcpListener) {
        let most_sockets =
            || self.state.admission.descriptors.for_public.min(self.state.admission.capacity.headroom.most_sockets());
        let mut others = self.others.iter().cycle();
        loop {
            let (stream, peer, counted) = transport::accept(&listener, most_sockets).await;
            if let Some(own) = &self.own {
                spawn_local(own.clone().serve(stream, peer, counted));
            } else if let Some(other) = others.next() {
                drop(stream.into_std().map(|stream| other.send((stream, peer, counted))));
            }
        }
    }

    pub async fn accept_admin(self: Rc<Self>, listener: TcpListener) {
        loop {
            let (stream, peer, counted) =
                transport::accept(&listener, || self.state.admission.descriptors.for_admin).await;
            spawn_local(self.admin.clone().serve(stream, peer, counted));
        }
    }
}
