//! A gateway's life: binding its ports, serving, and draining.

mod options;
mod reaper;
pub mod transport;
mod workers;

use std::{io, net::SocketAddr, num::NonZeroUsize, rc::Rc, sync::Arc, time::Duration};

use tidegate_core::{names::ChannelId, nats::Nats};
use tokio::{
    net::TcpListener,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tracing::{info, warn};

pub use self::options::{Mode, Options};
use self::{transport::Certificate, workers::Workers};
use crate::{
    admission::{
        Admission,
        access::{RevocationStore, callback},
        headroom,
        limits::Capacity,
    },
    broker::Broker,
    catalog::{Catalog, peers::Peers, reporter::Reporter},
    feed::Memory,
    metrics::{REFUSALS, Scrapers, Tally},
    presence::{Presence, Roster},
    process::{descriptors::Descriptors, memory::Meter, panic::abort_on_panic},
    shares::Resource,
    state::GatewayState,
    transient::Relay,
};

/// Beyond the drain period: for the last streams' last words, and then for publishes in flight.
const FAREWELL: Duration = Duration::from_secs(3);
const LAST_REQUESTS: Duration = Duration::from_secs(8);
/// For answers that are ready to reach their sockets.
const FLUSH: Duration = Duration::from_millis(50);
/// The same for a page of metrics, which may be megabytes.
const PAGE_FLUSH: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("can't listen on {address} ({cause}): choose another address with {flag}")]
    Listen { flag: &'static str, address: SocketAddr, cause: io::Error },
    #[error("{0}")]
    Certificate(String),
    #[error("can't start the workers: {0}")]
    Workers(io::Error),
}

pub struct Gateway {
    options: Options,
    drain_period: Duration,
    upload_grace: Duration,
    scrape_wait: Duration,
    workers: usize,
    public: (TcpListener, SocketAddr),
    admin: (TcpListener, SocketAddr),
    tls: Option<(Arc<Certificate>, TlsAcceptor)>,
    descriptors: Descriptors,
    capacity: Arc<Capacity>,
    catalog: Arc<Catalog>,
}

#[derive(Clone)]
pub struct Handle(Arc<Catalog>);

impl Handle {
    pub async fn serving(&self, channel: &ChannelId) {
        let name = channel.to_string();
        drop(self.0.changes().wait_for(|()| self.0.find(&name).is_ok()).await);
    }
}

fn listen(flag: &'static str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = transport::bind(address).and_then(|listener| listener.local_addr().map(|address| (listener, address)));
    bound.map_err(|cause| StartError::Listen { flag, address, cause })
}

impl Gateway {
    /// Needs no NATS, so that a wrong flag fails first.
    pub fn bind(options: Options, mode: Mode) -> Result<Self, StartError> {
        let workers = options
            .workers
            .map_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get), usize::from);
        let descriptors = Descriptors::raise(Workers::threads(workers), options.nats_connections.get() - 1);
        let capacity =
            Arc::new(Capacity::new(options.max_connections.map_or(descriptors.for_streams, NonZeroUsize::get)));
        let tls =
            options.tls_cert.clone().zip(options.tls_key.clone()).map(|(chain, key)| Certificate::open(chain, key));
        Ok(Self {
            tls: tls.transpose().map_err(|error| StartError::Certificate(error.to_string()))?,
            public: listen("--listen", mode.address(options.listen, 8080))?,
            admin: listen("--admin-listen", mode.address(options.admin_listen, 8081))?,
            upload_grace: options.upload_grace.unwrap_or(mode.upload_grace()),
            drain_period: options.drain_period.unwrap_or(mode.drain_period()),
            scrape_wait: options.scrape_wait.unwrap_or(mode.scrape_wait()),
            catalog: Arc::new(Catalog::new(&capacity)),
            options,
            workers,
            descriptors,
            capacity,
        })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.public.1)
    }

    pub fn admin_url(&self) -> String {
        format!("http://{}", self.admin.1)
    }

    pub fn handle(&self) -> Handle {
        Handle(self.catalog.clone())
    }

    /// Serves until `stop`, and then drains. It must run in a `LocalSet`, whose thread accepts connections and answers
    /// probes.
    pub async fn run(self, nats: Nats, stop: impl Future<Output = ()>) -> Result<(), StartError> {
        let (file_limit, max_connections) = (self.descriptors.limit, self.capacity.limit);
        let meter = Meter::find(self.options.memory_limit);
        let usage = meter.as_ref().and_then(Meter::read);
        info!(
            url = self.url(),
            admin = self.admin_url(),
            workers = self.workers,
            file_limit,
            max_connections,
            memory_limit = usage.map(|usage| usage.limit),
            "the gateway is listening"
        );
        let ring_memory = headroom::ring_within(usage, self.options.ring_memory as usize);
        if ring_memory < self.options.ring_memory as usize {
            warn!(ring_memory, "--ring-memory is half of the memory limit or more, so it is cut to an eighth of it");
        }
        let shares = self.capacity.shares.clone();
        let memory = Memory::new(ring_memory).within(usage.map_or(usize::MAX, |usage| usage.limit));
        for (resource, capacity) in [
            (Resource::Connects, self.options.max_connect_rate.map_or(usize::MAX, |rate| rate.get() as usize)),
            (Resource::Sockets, self.descriptors.for_public),
            (Resource::Rings, ring_memory),
            (Resource::HistoryCache, memory.pages.limit),
            (Resource::Sweeps, memory.sweep_limit() * self.workers.max(2)),
            (Resource::Threads, self.workers + 1),
        ] {
            shares.set_capacity(resource, capacity);
        }
        callback::set_capacities(&shares, &self.descriptors);
        let admission = Arc::new(Admission::new(self.capacity, self.descriptors, nats.prefix().to_string().len()));
        let roster = Roster::new(&shares);
        let state = Arc::new(GatewayState {
            catalog: self.catalog,
            broker: Broker::new(&nats, &shares, self.options.nats_memory, 1 + self.descriptors.for_nats),
            reporter: Reporter::new(&nats),
            peers: Peers::new(&nats),
            revocation_store: RevocationStore::new(&nats, &shares, &admission.revocations),
            presence: Presence::new(&nats, &roster),
            roster,
            relay: Relay::new(&nats),
            admission,
            memory: Arc::new(memory),
            nobody: shares.unlisted(""),
            shares,
            has_connect_rate: self.options.max_connect_rate.is_some(),
            trusted_proxies: self.options.trusted_proxies,
            stray_refusals: Tally::new(&REFUSALS),
            scrapers: Scrapers::default(),
            listen: self.public.1,
            tls: self.tls.is_some(),
            nats,
        });
        meter.map_or(Ok(()), |meter| state.watch_memory(meter)).map_err(StartError::Workers)?;
        let (certificate, acceptor) = self.tls.unzip();
        let workers = Rc::new(Workers::start(&state, self.workers, acceptor).await.map_err(StartError::Workers)?);
        let public = spawn_local(abort_on_panic(workers.clone().accept_public(self.public.0)));
        spawn_local(abort_on_panic(workers.accept_admin(self.admin.0)));
        certificate.map(|certificate| spawn_local(certificate.follow()));
        let upkeep = spawn_local(abort_on_panic(state.clone().upkeep()));

        stop.await;
        info!(streams = state.admission.capacity.taken(), period_ms = self.drain_period.as_millis() as u64, "draining");
        state.admission.drain.begin(self.drain_period, state.admission.capacity.taken());
        let uploads_over = Instant::now() + self.upload_grace;
        until_none("streams", self.drain_period + FAREWELL, || state.admission.capacity.taken()).await;
        state.admission.drain.closing.cancel();
        public.abort();
        let grace = uploads_over.saturating_duration_since(Instant::now());
        until_none("uploads", grace, || usize::from(state.shares.used(Resource::Uploads) > 0)).await;
        state.admission.drain.uploads_over.cancel();
        until_none("publishes", LAST_REQUESTS, || state.admission.drain.requests()).await;
        upkeep.abort();
        tokio::join!(state.reporter.withdraw(), state.presence.withdraw(), sleep(FLUSH));
        state.admission.drain.closed.cancel();
        wait_for_scrapes(&state, self.scrape_wait).await;
        info!("stopped");
        Ok(())
    }
}

/// All that a drain counts would otherwise leave with the process.
async fn wait_for_scrapes(state: &GatewayState, limit: Duration) {
    let end = std::time::Instant::now();
    if !limit.is_zero() && state.scrapers.unaware_of(end) > 0 {
        info!(limit_ms = limit.as_millis() as u64, "waiting for a last scrape");
        until_none("scrapes", limit, || state.scrapers.unaware_of(end) + state.admission.drain.requests()).await;
        sleep(PAGE_FLUSH).await;
    }
}

async fn until_none(what: &str, limit: Duration, count: impl Fn() -> usize) {
    let none = async {
        while count() > 0 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    if timeout(limit, none).await.is_err() {
        warn!(count = count(), "not waiting any longer for the last {what}");
    }
}
