//! What all of a gateway's workers share.

use std::{io, net::SocketAddr, sync::Arc, thread, time::Duration};

use ipnet::IpNet;
use tidegate_core::nats::Nats;

use crate::{
    admission::{
        Admission,
        access::RevocationStore,
        backlog::Gauge,
        headroom::{self, Load},
    },
    broker::Broker,
    catalog::{Catalog, channel::Channel, peers::Peers, reporter::Reporter},
    feed::{Feed, Memory},
    log::JetStream,
    metrics::{Scrapers, Tally},
    presence::{Presence, Roster},
    process::{descriptors::Counted, memory::Meter},
    shares::{Account, Resource, Shares},
    transient::Relay,
};

const TIDY: Duration = Duration::from_secs(5);

pub struct GatewayState {
    /// The first connection, for what belongs to no namespace.
    pub nats: Nats,
    pub broker: Broker,
    pub catalog: Arc<Catalog>,
    pub reporter: Reporter,
    pub peers: Peers,
    pub admission: Arc<Admission>,
    pub revocation_store: RevocationStore,
    pub presence: Presence,
    pub roster: Arc<Roster>,
    pub relay: Relay,
    pub memory: Arc<Memory>,
    pub shares: Arc<Shares>,
    /// For connections and requests that have named no channel that we have.
    pub nobody: Arc<Account>,
    pub has_connect_rate: bool,
    pub trusted_proxies: Vec<IpNet>,
    /// Of requests that named no channel that we have.
    pub stray_refusals: Tally,
    pub scrapers: Scrapers,
    pub listen: SocketAddr,
    pub tls: bool,
}

impl GatewayState {
    /// Why the gateway should get no traffic, if it shouldn't. An outage of NATS is no reason: it hits all alike.
    pub fn unready(&self) -> Option<&'static str> {
        let reasons = [
            (self.admission.drain.has_begun(), "draining"),
            (!self.catalog.loaded.is_cancelled(), "waiting for the channel catalog, which the operator writes"),
            (!self.admission.revocations.loaded.is_cancelled(), "waiting for the revocations bucket"),
            (!self.reporter.reported.is_cancelled(), "waiting to write its first report to NATS"),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    pub fn feed(&self, channel: &Channel) -> Arc<Feed> {
        channel.feed(&self.memory, |stream| JetStream::open(self.broker.for_feed(&channel.account), stream))
    }

    /// On a thread of its own, since a reading matters most when the workers are busiest.
    pub fn watch_memory(self: &Arc<Self>, meter: Meter) -> io::Result<()> {
        let mut gauge = Gauge::new(meter, self.listen);
        let mut read = move |state: &Self| {
            let promised = state.memory.ring_limit.saturating_sub(state.memory.ring_weight());
            let load = Load { seats: state.admission.capacity.taken(), sockets: Counted::sockets(), promised };
            state.admission.capacity.headroom.update(load, gauge.read(&state.admission.backlog, &state.shares));
        };
        read(self);
        let state = self.clone();
        let watch = move || {
            loop {
                let has_limit = state.admission.capacity.headroom.has_limit();
                thread::sleep(if has_limit { headroom::BETWEEN_READINGS } else { TIDY });
                read(&state);
            }
        };
        thread::Builder::new().name("memory".to_owned()).spawn(watch).map(drop)
    }

    /// Follows the buckets, reports, and forgets what has run out. Never ends.
    pub async fn upkeep(self: Arc<Self>) {
        let tidy = async {
            loop {
                tokio::time::sleep(TIDY).await;
                self.shares.tidy();
                // A debt that nobody has paid by now was of subscribers that have left anyway.
                self.shares.reclaim(Resource::Seats, 0);
                self.memory.tidy();
                self.admission.revocations.tidy();
                for channel in self.catalog.channels() {
                    let settings = channel.settings.load();
                    settings.client_rate.iter().chain(&settings.publisher_rate).for_each(|rate| rate.tidy());
                    settings.gate.app().iter().for_each(|app| app.tidy());
                }
            }
        };
        let footprints = || {
            let channels = self.catalog.channels().into_iter();
            let published = channels.filter(|channel| {
                let config = &channel.settings.load().config;
                config.publish_tokens.is_some()
                    || config.subscriber_publishing.is_some()
                    || channel.account.used(Resource::NatsMemory) > 0
            });
            published.map(|channel| channel.footprint.clone()).collect()
        };
        let receive_transient = async |message: &[u8]| self.catalog.receive_transient(message).await;
        tokio::join!(
            self.broker.run(footprints),
            self.presence.run(|| self.catalog.any(Channel::has_presence), self.catalog.changes()),
            self.relay.run(
                || self.catalog.any(Channel::has_transient_topics),
                self.catalog.changes(),
                receive_transient
            ),
            self.catalog.follow(&self.nats),
            self.revocation_store.follow(),
            self.reporter.report(&self.catalog),
            tidy
        );
    }
}
