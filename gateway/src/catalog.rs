//! The channels that this gateway serves, kept in step with the catalog bucket.

pub mod channel;
pub mod peers;
pub mod reporter;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use parking_lot::RwLock;
use tidegate_core::{
    bucket::{self, Bucket, Change},
    catalog::{self, COMPLETE_KEY},
    channel::ChannelConfig,
    feature,
    names::ChannelId,
    nats::Nats,
    report::Report,
    text::quoted,
};
use tokio::{sync::watch, task::yield_now};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use crate::{
    admission::{
        Settings,
        access::KeySets,
        limits::{Capacity, Seats},
        quota::NamespaceQuota,
    },
    broker::Footprint,
    catalog::channel::{Channel, Tenant},
    metrics::{ChannelMetrics, TRANSIENT_OUTCOMES},
    protocol::{
        ending::Ending,
        refusal::{Kind, Reconnect, Refusal},
    },
    transient::{Parcel, record},
};

pub struct Catalog {
    listing: RwLock<Listing>,
    capacity: Arc<Capacity>,
    key_sets: KeySets,
    changed: watch::Sender<()>,
    /// Cancelled once the catalog has been seen whole.
    pub loaded: CancellationToken,
}

#[derive(Default)]
struct Listing {
    /// By `namespace/name`.
    channels: HashMap<String, Arc<Channel>>,
    /// The namespaces of those.
    tenants: BTreeMap<String, Arc<Tenant>>,
    /// What the bucket holds now. After it was lost, channels that aren't back in it yet are still served.
    listed: HashSet<ChannelId>,
    unreadable: BTreeSet<ChannelId>,
    /// Whether a channel that isn't listed is known not to exist.
    complete: bool,
    epoch: String,
    revision: u64,
}

impl Catalog {
    pub fn new(capacity: &Arc<Capacity>) -> Self {
        let ((listing, changed, loaded), key_sets) = (Default::default(), KeySets::new(&capacity.shares));
        Self { listing, capacity: capacity.clone(), key_sets, changed, loaded }
    }

    /// A 404 stops a browser for good, so it is given only when the catalog can vouch for it.
    pub fn find(&self, name: &str) -> Result<Arc<Channel>, Refusal> {
        let listing = self.listing.read();
        listing.channels.get(name).cloned().ok_or_else(|| match name.parse::<ChannelId>() {
            Err(error) => Kind::NotFound.because(format_args!("there is no channel {}: {error}", quoted(name))),
            Ok(id) if listing.unreadable.contains(&id) => Reconnect::Unavailable
                .because(format_args!("this gateway can't read the configuration of {id}: upgrade it")),
            Ok(id) if listing.complete => Kind::NotFound.because(format_args!("there is no channel {id}")),
            Ok(_) => Reconnect::Unavailable
                .because("this gateway has no current list of channels: NATS or the operator is away"),
        })
    }

    pub fn channels(&self) -> Vec<Arc<Channel>> {
        self.listing.read().channels.values().cloned().collect()
    }

    pub fn any(&self, holds: impl Fn(&Channel) -> bool) -> bool {
        self.listing.read().channels.values().any(|channel| holds(channel))
    }

    /// Hands the transient events in another gateway's message to this one's readers.
    pub async fn receive_transient(&self, message: &[u8]) {
        let records: Vec<_> = record::read_all(message).collect();
        for records in records.chunk_by(|a, b| a.channel == b.channel) {
            let channel = self.listing.read().channels.get(records[0].channel).cloned();
            if let Some(channel) = channel.filter(|channel| !channel.mailboxes.are_all_closed()) {
                channel.metrics.transient_events.add("received", records.len());
                match Parcel::pack(records.iter().copied(), &channel.account) {
                    Ok(parcels) => _ = channel.mailboxes.post(parcels),
                    Err(_) => channel.metrics.transient_events.add("dropped", records.len()),
                }
            }
        }
        yield_now().await;
    }

    pub fn quotas(&self) -> Vec<Arc<NamespaceQuota>> {
        self.listing.read().tenants.values().map(|tenant| tenant.quota.clone()).collect()
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn report(&self) -> Report {
        let listing = self.listing.read();
        let counts = listing.channels.values().map(|channel| (channel, channel.metrics.subscribers()));
        Report {
            epoch: listing.epoch.clone(),
            revision: listing.revision,
            unreadable: listing.unreadable.clone(),
            features: feature::ALL.iter().copied().map(str::to_owned).collect(),
            limit: None,
            subscribers: counts
                .filter(|(_, count)| *count > 0)
                .map(|(channel, count)| (channel.id.clone(), count))
                .collect(),
        }
    }

    pub async fn follow(&self, nats: &Nats) {
        let mut follower = Bucket::new(nats, bucket::Kind::Catalog).follow();
        loop {
            self.apply(follower.next().await);
        }
    }

    pub fn apply(&self, change: Change) {
        let listing = &mut *self.listing.write();
        match change {
            Change::Snapshot { epoch, revision, records } => {
                // An older copy of the bucket has its marker, yet lacks the channels made since.
                let rolled_back = epoch == listing.epoch && revision < listing.revision;
                (listing.epoch, listing.revision, listing.complete) = (epoch, revision, false);
                listing.listed.clear();
                // Oldest first, since a namespace's latest entry has its quota.
                let mut in_order: Vec<_> = records.iter().collect();
                in_order.sort_by_key(|(_, record)| record.revision);
                for (key, record) in in_order {
                    self.put(listing, key, &record.value);
                }
                listing.unreadable.retain(|id| listing.listed.contains(id));
                if records.contains_key(COMPLETE_KEY) && !rolled_back {
                    self.complete(listing);
                }
            }
            Change::Put { key, record } => {
                listing.revision = record.revision;
                if key == COMPLETE_KEY { self.complete(listing) } else { self.put(listing, &key, &record.value) }
            }
            Change::Delete { key, revision } => {
                listing.revision = revision;
                listing.complete &= key != COMPLETE_KEY;
                if let Some(id) = ChannelId::from_key(&key) {
                    listing.remove(&id);
                }
            }
            Change::Lost => listing.complete = false,
        }
        self.changed.send_replace(());
    }

    fn complete(&self, listing: &mut Listing) {
        let served = listing.channels.values().map(|channel| &channel.id);
        for id in served.filter(|id| !listing.listed.contains(id)).cloned().collect::<Vec<_>>() {
            listing.remove(&id);
        }
        listing.complete = true;
        self.loaded.cancel();
    }

    fn put(&self, listing: &mut Listing, key: &str, entry: &[u8]) {
        let Some(id) = ChannelId::from_key(key) else { return };
        listing.listed.insert(id.clone());
        match catalog::decode(entry) {
            Ok(config) => {
                listing.unreadable.remove(&id);
                self.serve(listing, id, config);
            }
            Err(error) => {
                warn!(channel = %id, %error, "can't read a channel's entry; its last good one stays in use");
                listing.unreadable.insert(id);
            }
        }
    }

    fn serve(&self, listing: &mut Listing, id: ChannelId, config: ChannelConfig) {
        let name = id.to_string();
        let before = listing.channels.get(&name).map(|channel| (channel, channel.settings.load_full()));
        if before.as_ref().is_some_and(|(_, settings)| settings.config == config) {
            return;
        }
        debug!(channel = name, "serving a channel's new configuration");
        let settings =
            Settings::new(config, before.as_ref().map(|(_, settings)| &**settings), id.namespace(), &self.key_sets);
        let account =
            before.as_ref().map_or_else(|| self.capacity.shares.open(id.namespace()), |(old, _)| old.account.clone());
        let tenant = listing.tenants.entry(id.namespace().to_owned()).or_insert_with(|| {
            Arc::new(Tenant {
                quota: Arc::new(NamespaceQuota::new(&account.namespace)),
                connect_rate: Default::default(),
            })
        });
        tenant.quota.set(settings.config.quota.unwrap_or_default());
        let metrics =
            before.as_ref().map_or_else(|| Arc::new(ChannelMetrics::new(&name)), |(old, _)| old.metrics.clone());
        if settings.config.transient.is_some() {
            metrics.transient_events.expect(TRANSIENT_OUTCOMES);
        }
        let seats = match before {
            None => Seats::new(&self.capacity, &account, &tenant.quota),
            Some((channel, old)) => {
                if (&old.config.stream, &old.config.subject_prefix)
                    == (&settings.config.stream, &settings.config.subject_prefix)
                {
                    return channel.set_settings(settings);
                }
                // Its subscribers' positions are judged against the new stream when they come back.
                channel.retire(Ending::Reconnect(Reconnect::Unavailable));
                channel.seats.clone()
            }
        };
        let footprint = Footprint::new(&account, &settings.config.stream);
        let (settings, tenant) = (Arc::new(settings).into(), tenant.clone());
        let (feed, mailboxes, edited) = Default::default();
        let channel = Channel { id, settings, edited, feed, mailboxes, seats, metrics, account, tenant, footprint };
        listing.channels.insert(name, Arc::new(channel));
    }
}

impl Listing {
    fn remove(&mut self, id: &ChannelId) {
        self.listed.remove(id);
        self.unreadable.remove(id);
        if let Some(channel) = self.channels.remove(&id.to_string()) {
            info!(channel = %id, "a channel is gone");
            channel.retire(Ending::ChannelDeleted);
            if channel.account.close() == 0 {
                self.tenants.remove(id.namespace());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tidegate_core::{
        bucket::Record,
        channel::{Access, HeartbeatMode, Limits},
    };

    use super::*;

    fn entry() -> Record {
        let limits = Limits {
            max_event_size: 1,
            max_subscribers: None,
            max_streams_per_client: None,
            connects_per_minute: None,
            max_stream_age_ms: None,
        };
        let config = ChannelConfig {
            stream: "stream".to_owned(),
            subject_prefix: "subject".to_owned(),
            has_headroom: false,
            access: Access::Anonymous,
            publish_tokens: None,
            revoke_tokens: None,
            heartbeat_ms: 1000,
            heartbeat_mode: HeartbeatMode::Event,
            retry_ms: 1000,
            maintenance_retry_ms: None,
            cors: Default::default(),
            runs: None,
            presence: None,
            transient: None,
            subscriber_publishing: None,
            quota: None,
            limits,
        };
        Record { revision: 1, value: catalog::encode(&config), age: Default::default() }
    }

    fn snapshot(epoch: &str, revision: u64, keys: &[&str]) -> Change {
        let records = keys.iter().map(|key| ((*key).to_owned(), entry())).collect();
        Change::Snapshot { epoch: epoch.to_owned(), revision, records }
    }

    fn after(changes: impl IntoIterator<Item = Change>) -> [u16; 2] {
        let catalog = Catalog::new(&Arc::new(Capacity::new(1)));
        catalog.apply(snapshot("first", 9, &["shop.orders", COMPLETE_KEY]));
        changes.into_iter().for_each(|change| catalog.apply(change));
        ["shop/orders", "shop/other"]
            .map(|name| catalog.find(name).map_or_else(|refusal| refusal.kind.status().as_u16(), |_| 200))
    }

    #[test]
    fn only_a_complete_catalog_drops_a_channel_or_answers_404() {
        let marker = || Change::Put { key: COMPLETE_KEY.to_owned(), record: entry() };
        assert_eq!(after([]), [200, 404]);
        assert_eq!(after([Change::Lost]), [200, 503]);
        assert_eq!(after([snapshot("recreated", 0, &[])]), [200, 503]);
        assert_eq!(after([snapshot("recreated", 0, &[]), marker()]), [404, 404]);
        assert_eq!(after([snapshot("first", 3, &[COMPLETE_KEY])]), [200, 503]);
        assert_eq!(after([snapshot("first", 12, &[COMPLETE_KEY])]), [404, 404]);
        assert_eq!(after([Change::Delete { key: "shop.orders".to_owned(), revision: 10 }]), [404, 404]);
    }

    #[test]
    fn an_entry_from_a_newer_version_leaves_the_last_good_one_serving() {
        let record = Record { revision: 10, value: Bytes::from_static(br#"{"format":99}"#), ..entry() };
        let puts = ["shop.orders", "shop.other"].map(|key| Change::Put { key: key.to_owned(), record: record.clone() });
        assert_eq!(after(puts), [200, 503]);
    }
}
