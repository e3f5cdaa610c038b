//! The live gateways and what they serve, from their reports.

use std::{collections::HashMap, time::Duration};

use tidegate_core::{
    bucket::{Bucket, Change, Kind, Record},
    feature::Feature,
    names::ChannelId,
    nats::Nats,
    report::{Report, TTL},
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use crate::{catalog::Place, provisioner::Outcome};

const EXPIRY_CHECK: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub alive: usize,
    pub serving: usize,
    pub unreadable: usize,
    /// Something that the channel needs and a live gateway lacks.
    pub lacking: Option<Feature>,
    /// Those at a [limit](Fleet::limit). It is here so that a change wakes the channel.
    pub limited: usize,
    pub subscribers: u64,
}

type Reports = HashMap<String, (Report, Instant)>;

/// Holds `None` while the reports can't be read, which is not the same as having no gateway.
#[derive(Default)]
pub struct Fleet(watch::Sender<Option<Reports>>);

impl Fleet {
    pub async fn follow(&self, nats: &Nats) {
        let mut follower = Bucket::new(nats, Kind::Reports).follow();
        loop {
            let change = timeout(EXPIRY_CHECK, follower.next()).await.ok();
            self.0.send_if_modified(|reports| {
                let changed = change.is_some_and(|change| absorb(reports, change));
                reports.as_mut().is_some_and(expire) || changed
            });
        }
    }

    /// Changes when a tally may have.
    pub fn changes(&self) -> watch::Receiver<Option<Reports>> {
        self.0.subscribe()
    }

    pub fn tally(&self, channel: &ChannelId, outcome: &Outcome) -> Option<Tally> {
        let (Outcome { place, needs, .. }, mut tally) = (outcome, Tally::default());
        for (report, _) in self.0.borrow().as_ref()?.values() {
            tally.alive += 1;
            let lacking = needs.iter().copied().find(|need| !report.features.contains(*need));
            // The greatest, so that the order of the reports makes no difference.
            tally.lacking = tally.lacking.max(lacking);
            tally.serving += usize::from(lacking.is_none() && report.serves(channel, &place.epoch, place.revision));
            tally.limited += usize::from(report.limit.is_some());
            tally.unreadable += usize::from(report.unreadable.contains(channel));
            tally.subscribers = tally.subscribers.saturating_add(*report.subscribers.get(channel).unwrap_or(&0));
        }
        Some(tally)
    }

    /// Each namespace's subscribers on the gateway that has the most of them.
    pub fn busiest(&self) -> Option<HashMap<String, u64>> {
        let mut busiest = HashMap::<String, u64>::new();
        for (report, _) in self.0.borrow().as_ref()?.values() {
            let mut sums = HashMap::<&str, u64>::new();
            for (channel, count) in &report.subscribers {
                let sum = sums.entry(channel.namespace()).or_default();
                *sum = sum.saturating_add(*count);
            }
            for (namespace, sum) in sums {
                let most = busiest.entry(namespace.to_owned()).or_default();
                *most = sum.max(*most);
            }
        }
        Some(busiest)
    }

    /// A limit of NATS that some gateway has run into.
    pub fn limit(&self) -> Option<String> {
        self.0.borrow().as_ref()?.values().filter_map(|(report, _)| report.limit.as_ref()).min().cloned()
    }

    /// Waits until every live gateway has got this far in the catalog.
    pub async fn reached(&self, place: &Place) {
        let has = |report: &Report| report.epoch == place.epoch && report.revision >= place.revision;
        let _ =
            self.changes().wait_for(|all| all.iter().flat_map(Reports::values).all(|(report, _)| has(report))).await;
    }
}

/// A report that can't be read still shows a gateway that is alive, and serves nothing that we know of.
fn read(record: &Record) -> (Report, Instant) {
    (serde_json::from_slice(&record.value).unwrap_or_default(), Instant::now())
}

/// Tells whether anything but a report's age changed.
fn absorb(reports: &mut Option<Reports>, change: Change) -> bool {
    match (change, reports) {
        (Change::Snapshot { records, .. }, reports) => {
            *reports = Some(records.into_iter().map(|(key, record)| (key, read(&record))).collect());
            true
        }
        (Change::Put { key, record }, Some(reports)) => {
            let old = reports.insert(key.clone(), read(&record));
            old.is_none_or(|(old, _)| old != reports[&key].0)
        }
        (Change::Delete { key, .. }, Some(reports)) => reports.remove(&key).is_some(),
        (_, reports) => reports.take().is_some(),
    }
}

fn expire(reports: &mut Reports) -> bool {
    let before = reports.len();
    reports.retain(|_, (_, heard)| heard.elapsed() < TTL);
    reports.len() < before
}
