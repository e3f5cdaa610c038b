//! Finds the sequence of each topic's last event. The events themselves are then read as history,
//! so a snapshot under way holds eight bytes a topic, shared by all who asked at the same time.
//!
//! A listing is the feed's own work. So it may take longer than a request, and goes on while anybody waits for it.

mod latest;
mod lister;
mod plan;

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tidegate_core::{
    nats::{Error, StreamState},
    topic::Pattern,
};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use super::{Feed, View, in_use::InUse};
use crate::shares::Held;

type Topics = Arc<[Pattern]>;
type Outcome = Option<Result<Arc<List>, Error>>;

/// What a snapshot consists of.
pub struct List {
    /// In ascending order. `None` if each event is its topic's last.
    pub sequences: Option<Box<[u64]>>,
    /// It has so many topics that some are likely to change while it is read.
    pub is_wide: bool,
    /// The sequences of the messages that [can't be asked for](tidegate_core::nats::Nats::may_ask_for), in order.
    oversized: Vec<u64>,
    /// The size of the largest of the others.
    largest: u64,
    _memory: Option<Held>,
}

impl List {
    /// The most that one of its messages takes, unless that is oversized.
    pub fn size_of(&self, sequence: u64) -> Option<u64> {
        self.oversized.binary_search(&sequence).is_err().then_some(self.largest)
    }
}

/// A list that has been asked for. It is given up once nobody holds this.
#[derive(Clone)]
pub struct Listing(watch::Receiver<Outcome>);

impl Listing {
    pub fn is_under_way(&self) -> bool {
        self.0.borrow().is_none()
    }

    /// `None` if it is still under way after `patience`.
    pub async fn outcome(&self, patience: Duration) -> Outcome {
        let mut outcomes = self.0.clone();
        let outcome = timeout(patience, outcomes.wait_for(Option::is_some)).await.ok()?;
        outcome.map_or_else(|_| Some(Err(Error::Interrupted("the feed has ended".to_owned()))), |found| found.clone())
    }
}

/// A listing that hasn't begun, and so can still be joined.
struct Order {
    /// The latest that any of its readers has seen.
    view: (u32, Arc<StreamState>),
    outcome: watch::Sender<Outcome>,
}

#[derive(Default)]
pub struct Snapshots {
    orders: Mutex<HashMap<Topics, Order>>,
    /// The orders that [`serve`] hasn't seen yet.
    new: Mutex<Vec<Topics>>,
    ordered: Notify,
    /// Held during a listing, so that all who ask meanwhile share the next.
    under_way: InUse<Topics, tokio::sync::Mutex<()>>,
    suspicion: lister::Suspicion,
}

impl Feed {
    /// The list will be no older than `view`.
    pub(super) fn last_of_each(&self, topics: &[Pattern], view: &View) -> Listing {
        let Snapshots { orders, new, ordered, .. } = &self.snapshots;
        let mut orders = orders.lock();
        if let Some(order) = orders.get_mut(topics) {
            if (view.epoch, view.stream.last_sequence) > (order.view.0, order.view.1.last_sequence) {
                order.view = (view.epoch, view.stream.clone());
            }
            return Listing(order.outcome.subscribe());
        }
        let ((outcome, listing), topics) = (watch::channel(None), Topics::from(topics));
        orders.insert(topics.clone(), Order { view: (view.epoch, view.stream.clone()), outcome });
        new.lock().push(topics);
        ordered.notify_one();
        Listing(listing)
    }
}

/// Never ends.
pub async fn serve(feed: &Feed) {
    let mut listings = FuturesUnordered::new();
    loop {
        tokio::select! {
            () = feed.snapshots.ordered.notified() => {
                let new = std::mem::take(&mut *feed.snapshots.new.lock());
                listings.extend(new.into_iter().map(|topics| carry_out(feed, topics)));
            }
            Some(()) = listings.next() => {}
        }
    }
}

async fn carry_out(feed: &Feed, topics: Topics) {
    let under_way = feed.snapshots.under_way.get(topics.clone());
    let _under_way = under_way.lock().await;
    let Some(Order { view: (_, stream), outcome }) = feed.snapshots.orders.lock().remove(&topics) else { return };
    tokio::select! {
        biased;
        () = outcome.closed() => {}
        list = Box::pin(lister::list(feed, &topics, &stream)) => drop(outcome.send(Some(list.map(Arc::new)))),
    }
}
