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

use super::{
    markers::{LAST_CHANCE, Markers},
    parking::Parking,
    window::Window,
};
use crate::{
    feed::{Feed, MarkerObserver},
    log::{
        Error,
        format::{Details, StoredMarker},
    },
    process::{in_use::InUse, panic::abort_on_panic},
    protocol::{
        event::Event,
        position::Position,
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
    interests: InUse<Box<str>, watch::Sender<u64>>,
    /// These two are a feed's too, and need the same lifetime.
    pub parking: Parking,
    pub window: Window,
}

/// Held by a topic's readers and uploads. A named run is watched only while somebody holds this, since such runs are open
/// with no connection, and so nothing else would bound their number.
#[derive(Clone)]
pub struct Interest {
    pub leases: Arc<Leases>,
    /// The sequence of the topic's latest marker.
    pub markers: Arc<watch::Sender<u64>>,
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

    pub fn interest(self: Arc<Self>, topic: &str) -> Interest {
        Interest { markers: self.interests.get(topic.into()), leases: self }
    }

    /// The topic's [last sign](Markers::last_sign) of a run, which is then sure to get an end. `now` is the server's
    /// time.
    pub async fn watch_last(&self, markers: Markers<'_>, now: u64) -> Result<Option<StoredMarker>, Error> {
        let last = markers.last_sign().await?;
        last.iter().for_each(|last| self.watch(markers.topic, last.clone(), last.left(now).max(LAST_CHANCE)));
        Ok(last)
    }

    /// For a run that a reader has joined at this event, without having met any marker of it.
    pub fn watch_unmarked(&self, run: u64, event: &Event) {
        let sign =
            StoredMarker { marker: Marker::new(run, None), time: event.position.time, ..StoredMarker::default() };
        let lease = sign.lease();
        self.watch(&event.topic, sign, lease);
    }

    fn watch(&self, topic: &str, marker: StoredMarker, lease: Duration) {
        let mut open = self.open.lock();
        let known = open.get(topic).map(|(known, _)| known);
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
            self.parking.tidy();
            let (leases, log) = (&self, &*log);
            let abort = |(topic, marker): (Box<str>, StoredMarker)| async move {
                let Ok(other) = (Markers { log, topic: &topic }).abort(&marker).await else { return };
                let mut open = leases.open.lock();
                if open.get(&topic).is_some_and(|(known, _)| known.sequence == marker.sequence) {
                    // After a restore, the topic's last marker may be older than the one that was watched.
                    match other.filter(StoredMarker::is_open) {
                        Some(other) => open.insert(topic, (other.clone(), Instant::now() + other.lease())),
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
        self.open.lock().retain(|topic, (marker, end)| {
            if !is_up {
                *end = (*end + BETWEEN_LOOKS).min(now + marker.lease()).max(now + LAST_CHANCE);
            }
            lapsed.extend((*end <= now).then(|| (topic.clone(), marker.clone())));
            // A poll that doesn't wait has left again before a lapsed run's last chance is over.
            !marker.is_named() || now < *end && *end <= now + LAST_CHANCE || self.interests.find(&**topic).is_some()
        });
        lapsed
    }
}

impl MarkerObserver for Leases {
    fn notice(&self, event: &Event) {
        let (Part::Marker(marker @ Marker { run: 1.., .. }), Position { sequence, time }) =
            (event.part, event.position)
        else {
            return;
        };
        let details =
            Details { id: (marker.lease_ms > 0).then(|| event.data().parse().ok()).flatten(), ..Details::default() };
        let stored = StoredMarker { marker, details, sequence, time, ..StoredMarker::default() };
        let (interest, lease) = (self.interests.find(&*event.topic), stored.lease());
        if interest.is_some() || !stored.is_named() {
            self.watch(&event.topic, stored, lease);
        }
        self.parking.notice(&event.topic, sequence);
        interest.inspect(|interest| _ = interest.send_replace(sequence));
    }
}
