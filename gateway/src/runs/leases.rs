//! Watches the open runs that this gateway's readers follow, and aborts those that nobody renews.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep},
};

use super::markers::{LAST_CHANCE, LEASE, Markers, StoredMarker};
use crate::{
    feed::{Feed, MarkerObserver},
    log::Error,
    process::{in_use::InUse, panic::abort_on_panic},
    protocol::{
        event::Event,
        run::{Marker, Outcome, Part},
    },
    shares::Standing,
};

/// Past this, a run is watched from when a reader asks for it, if fewer are watched by then.
const MOST_OPEN: usize = 200_000;
const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

/// A feed has these only from its first upload or reader of a run, so a `source` is never written to.
#[derive(Default)]
pub struct Leases {
    /// The last marker of each topic's open run, and when its lease ends.
    open: Mutex<BTreeMap<Box<str>, (StoredMarker, Instant)>>,
    ends: InUse<Box<str>, watch::Sender<()>>,
}

impl Leases {
    /// From this call on, the pump shows them every marker.
    pub fn of(feed: &Arc<Feed>) -> Result<Arc<Self>, Error> {
        let start = || {
            let (leases, account) = (Arc::<Self>::default(), feed.log.account.clone());
            feed.log
                .metrics
                .runs
                .expect([Outcome::Complete, Outcome::Aborted, Outcome::Cancelled].map(Outcome::reason));
            let reaping = leases.clone().reap(Arc::downgrade(feed));
            tokio::spawn(abort_on_panic(async move { account.scheduled(Standing::Known, reaping).await }));
            leases
        };
        feed.observer(start).ok_or_else(|| Error::Interrupted("the channel's markers are not those of runs".to_owned()))
    }

    /// Changes when one of the topic's runs has ended.
    pub fn ends(&self, topic: &str) -> Arc<watch::Sender<()>> {
        self.ends.get(topic.into())
    }

    /// The topic's [last sign](Markers::last_sign) of a run, which is then sure to get an end. `now` is the server's
    /// time.
    pub async fn watch_last(&self, markers: Markers<'_>, now: u64) -> Result<Option<StoredMarker>, Error> {
        let last = markers.last_sign().await?;
        last.inspect(|last| self.watch(markers.topic, *last, last.left(now).max(LAST_CHANCE)));
        Ok(last)
    }

    /// For a run that a reader has joined at this event, without having met any marker of it.
    pub fn watch_unmarked(&self, run: u64, event: &Event) {
        let marker = Marker { run, end: None };
        self.watch(&event.topic, StoredMarker { marker, sequence: 0, time: event.position.time }, LEASE);
    }

    fn watch(&self, topic: &str, marker: StoredMarker, lease: Duration) {
        let mut open = self.open.lock();
        let known = open.get(topic).map(|(known, _)| *known);
        match marker.is_open() {
            _ if known.is_some_and(|known| known.time >= marker.time || marker.ends_a_run_before(known)) => {}
            true if known.is_some() || open.len() < MOST_OPEN => {
                open.insert(topic.into(), (marker, Instant::now() + lease));
            }
            _ => drop(open.remove(topic)),
        }
    }

    /// Ends with the feed.
    async fn reap(self: Arc<Self>, feed: Weak<Feed>) {
        loop {
            sleep(BETWEEN_LOOKS).await;
            let Some((is_up, log)) = feed.upgrade().map(|feed| (feed.is_up(), feed.log.clone())) else { return };
            let (leases, log) = (&self, &*log);
            let abort = |(topic, marker): (Box<str>, StoredMarker)| async move {
                let Ok(other) = (Markers { log, topic: &topic }).abort(marker).await else { return };
                let mut open = leases.open.lock();
                if open.get(&topic).is_some_and(|(known, _)| known.sequence == marker.sequence) {
                    // After a restore, the topic's last marker may be older than the one that was watched.
                    match other.filter(StoredMarker::is_open) {
                        Some(other) => open.insert(topic, (other, Instant::now() + LEASE)),
                        None => open.remove(&topic),
                    };
                }
            };
            stream::iter(self.lapsed(is_up)).for_each_concurrent(32, abort).await;
        }
    }

    /// Leases stand still while the feed is down.
    fn lapsed(&self, is_up: bool) -> Vec<(Box<str>, StoredMarker)> {
        let (now, mut lapsed) = (Instant::now(), Vec::new());
        for (topic, (marker, end)) in self.open.lock().iter_mut() {
            if !is_up {
                *end = (*end + BETWEEN_LOOKS).max(now + LAST_CHANCE).min(now + LEASE);
            }
            lapsed.extend((*end <= now).then(|| (topic.clone(), *marker)));
        }
        lapsed
    }
}

impl MarkerObserver for Leases {
    fn notice(&self, event: &Event) {
        let Part::Marker(marker) = event.part else { return };
        let stored = StoredMarker { marker, sequence: event.position.sequence, time: event.position.time };
        self.watch(&event.topic, stored, LEASE);
        if !stored.is_open() {
            self.ends(&event.topic).send_replace(());
        }
    }
}
