//! Finds the sequence of each topic's last event. The events themselves are then read as history,
//! so a snapshot under way holds eight bytes a topic, shared by all who asked at the same time.
//!
//! A listing is the feed's own work. So it may take longer than a request, and goes on while anybody waits for it.

mod fetched;
mod latest;
mod list;
mod lister;
mod plan;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tidegate_core::topic::Pattern;
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

pub use self::list::List;
use super::{
    scan::Scanner,
    timeline::{Timeline, View},
};
use crate::{
    log::{Error, StreamState},
    process::{in_use::InUse, signal::Signal},
};

type Topics = Arc<[Pattern]>;

/// A list that has been asked for. It is given up once nobody holds this.
#[derive(Clone)]
pub struct Listing(Arc<Awaited>);

struct Awaited {
    list: Signal<Option<Result<Arc<List>, Error>>>,
    _give_up: DropGuard,
}

impl Listing {
    pub fn is_under_way(&self) -> bool {
        self.0.list.get().is_none()
    }

    /// `None` if it is still under way after `patience`.
    pub async fn outcome(&self, patience: Duration) -> Option<Result<Arc<List>, Error>> {
        timeout(patience, self.0.list.wait_for(Option::is_some)).await.ok()?
    }
}

/// A listing that hasn't begun, and so can still be joined.
struct Order {
    /// The latest epoch and state that any of its readers has seen.
    view: (u32, Arc<StreamState>),
    awaited: Weak<Awaited>,
    given_up: CancellationToken,
}

pub struct Snapshots {
    scanner: Arc<Scanner>,
    timeline: Arc<dyn Timeline>,
    orders: Mutex<HashMap<Topics, Order>>,
    /// The orders that [`serve`](Self::serve) hasn't seen yet.
    new: Mutex<Vec<Topics>>,
    ordered: Notify,
    /// Held during a listing, so that all who ask meanwhile share the next.
    under_way: InUse<Topics, tokio::sync::Mutex<()>>,
    suspicion: lister::Suspicion,
}

impl Snapshots {
    pub fn new(scanner: &Arc<Scanner>, timeline: Arc<dyn Timeline>) -> Self {
        let (orders, new, ordered, under_way, suspicion) = Default::default();
        Self { scanner: scanner.clone(), timeline, orders, new, ordered, under_way, suspicion }
    }

    /// The list will be no older than `view`.
    pub fn last_of_each(&self, topics: &[Pattern], view: &View) -> Listing {
        let mut orders = self.orders.lock();
        if let Some(order) = orders.get_mut(topics)
            && let Some(awaited) = order.awaited.upgrade()
        {
            if (view.epoch, view.stream.last_sequence) > (order.view.0, order.view.1.last_sequence) {
                order.view = (view.epoch, view.stream.clone());
            }
            return Listing(awaited);
        }
        let (given_up, topics) = (CancellationToken::new(), Topics::from(topics));
        let awaited = Arc::new(Awaited { list: Signal::default(), _give_up: given_up.clone().drop_guard() });
        let order = Order { view: (view.epoch, view.stream.clone()), awaited: Arc::downgrade(&awaited), given_up };
        if orders.insert(topics.clone(), order).is_none() {
            self.new.lock().push(topics);
            self.ordered.notify_one();
        }
        Listing(awaited)
    }

    /// Makes the lists that are asked for. Never ends.
    pub async fn serve(&self) {
        let mut listings = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                () = self.ordered.notified() => {
                    let new = std::mem::take(&mut *self.new.lock());
                    listings.extend(new.into_iter().map(|topics| self.carry_out(topics)));
                }
                Some(()) = listings.next() => {}
            }
        }
    }

    async fn carry_out(&self, topics: Topics) {
        let under_way = self.under_way.get(topics.clone());
        let _under_way = under_way.lock().await;
        let Some(Order { view: (epoch, stream), awaited, given_up }) = self.orders.lock().remove(&topics) else {
            return;
        };
        let listing = Box::pin(async {
            let list = lister::list(&self.scanner, &self.suspicion, &topics, epoch, &stream).await?;
            self.timeline.confirm(epoch).await.map(|_| list)
        });
        if let Some((list, awaited)) = given_up.run_until_cancelled(listing).await.zip(awaited.upgrade()) {
            awaited.list.set(Some(list.map(Arc::new)));
        }
    }
}
