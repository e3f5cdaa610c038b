//! The memory that all feeds share: a budget for their rings, and a cache for pages of history.

use std::{
    collections::{BTreeMap, BinaryHeap, HashMap, VecDeque, hash_map::Entry},
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::time::Instant;

use super::{Page, ring::Ring};
use crate::shares::{Account, Held, Resource};

const HISTORY_WEIGHT: usize = 32 << 20;
/// What a cached page counts for beyond its events.
const PAGE_OVERHEAD: usize = 4096;
pub(super) const HISTORY_AGE: Duration = Duration::from_secs(10);

pub struct Memory {
    pub ring_limit: usize,
    ring_weight: Arc<AtomicUsize>,
    /// Each with its weight as of the last count.
    rings: Mutex<Vec<(Weak<RwLock<Ring>>, Held)>>,
    history: Mutex<Cache>,
    pub history_limit: usize,
}

#[derive(Default)]
struct Cache {
    by_owner: HashMap<u64, VecDeque<Cached>>,
    /// By the account's address.
    channels: BTreeMap<usize, Pages>,
    weight: usize,
}

/// One channel's cached pages.
struct Pages {
    /// Each page's owner, oldest first.
    order: VecDeque<u64>,
    held: Held,
}

struct Cached {
    began: Instant,
    page: Arc<Page>,
}

/// Whoever ranks highest gives way: the largest channel of the largest namespace.
fn rank(held: &Held, resource: Resource) -> (usize, usize) {
    (held.account().namespace.used(resource), held.amount())
}

impl Cache {
    /// Tells whether it did.
    fn drop_oldest_if(&mut self, channel: usize, must_go: impl Fn(&Cached) -> bool) -> bool {
        let Some(Pages { order, held }) = self.channels.get_mut(&channel) else { return false };
        let Some(Entry::Occupied(mut pages)) = order.front().map(|owner| self.by_owner.entry(*owner)) else {
            return false;
        };
        let Some(oldest) = pages.get_mut().pop_front_if(|oldest| must_go(oldest)) else { return false };
        self.weight -= oldest.page.weight + PAGE_OVERHEAD;
        held.resize(held.amount() - oldest.page.weight - PAGE_OVERHEAD);
        order.pop_front();
        if pages.get().is_empty() {
            pages.remove();
        }
        if order.is_empty() {
            self.channels.remove(&channel);
        }
        true
    }
}

impl Memory {
    pub fn new(ring_limit: usize) -> Self {
        let (ring_weight, rings, history) = Default::default();
        Self { ring_limit, ring_weight, rings, history, history_limit: HISTORY_WEIGHT }
    }

    /// For a process with little memory, which spares less for pages of history.
    pub fn within(self, process_limit: usize) -> Self {
        Self { history_limit: self.history_limit.min(process_limit / 16), ..self }
    }

    pub fn ring_weight(&self) -> usize {
        self.ring_weight.load(Ordering::Relaxed)
    }

    /// What one worker's logs of one channel may keep alive. With less, a backlog spread over many topics couldn't put
    /// two events in one write.
    pub fn sweep_limit(&self) -> usize {
        self.ring_limit / 4
    }

    pub(super) fn new_ring(&self, account: &Arc<Account>) -> Arc<RwLock<Ring>> {
        let ring = Arc::new(RwLock::new(Ring::new(self.ring_weight.clone())));
        self.rings.lock().push((Arc::downgrade(&ring), account.hold(Resource::Rings, 0)));
        ring
    }

    /// Takes from the largest rings of the largest namespaces, so that a busy one can't push out a quiet one. Freeing a
    /// little more than is needed spreads the cost of looking at them all.
    pub(super) fn enforce(&self) {
        if self.ring_weight() <= self.ring_limit {
            return;
        }
        let mut rings = self.count_rings();
        let ranks = rings.iter().enumerate().map(|(place, (_, held))| (rank(held, Resource::Rings), place));
        let mut largest: BinaryHeap<_> = ranks.collect();
        while self.ring_weight() > self.ring_limit - self.ring_limit / 32
            && let Some((ranked, place)) = largest.pop()
        {
            let (ring, held) = &mut rings[place];
            let Some(ring) = ring.upgrade().filter(|_| held.amount() > 0) else { continue };
            // Otherwise a sibling has given way since, and it is only ranked again.
            if rank(held, Resource::Rings) == ranked {
                let mut ring = ring.write();
                ring.drop_oldest();
                held.resize(ring.weight());
            }
            largest.push((rank(held, Resource::Rings), place));
        }
    }

    fn count_rings(&self) -> MutexGuard<'_, Vec<(Weak<RwLock<Ring>>, Held)>> {
        let mut rings = self.rings.lock();
        rings.retain_mut(|(ring, held)| ring.upgrade().map(|ring| held.resize(ring.read().weight())).is_some());
        rings
    }

    /// `owner`'s cached page that starts by `after` and reaches furthest, among those read since `since`.
    pub(super) fn nearest(&self, owner: u64, epoch: u32, after: u64, since: Option<Instant>) -> Option<Arc<Page>> {
        let history = self.history.lock();
        let fresh =
            history.by_owner.get(&owner)?.iter().filter(|cached| since.is_none_or(|since| cached.began >= since));
        let pages = fresh.map(|cached| &cached.page).filter(|page| page.epoch == epoch && page.after <= after);
        pages.max_by_key(|page| page.end.sequence).cloned()
    }

    pub(super) fn keep(&self, account: &Arc<Account>, owner: u64, began: Instant, page: Arc<Page>) {
        let (history, weight) = (&mut *self.history.lock(), page.weight + PAGE_OVERHEAD);
        let new = || Pages { order: VecDeque::new(), held: account.hold(Resource::HistoryCache, 0) };
        let Pages { order, held } = history.channels.entry(Arc::as_ptr(account).addr()).or_insert_with(new);
        order.push_back(owner);
        held.resize(held.amount() + weight);
        history.weight += weight;
        history.by_owner.entry(owner).or_default().push_back(Cached { began, page });
        while history.weight > self.history_limit
            && let Some((largest, _)) =
                history.channels.iter().max_by_key(|(_, pages)| rank(&pages.held, Resource::HistoryCache))
            && history.drop_oldest_if(*largest, |_| true)
        {}
    }

    /// Call now and then.
    pub fn tidy(&self) {
        drop(self.count_rings());
        let history = &mut *self.history.lock();
        for channel in history.channels.keys().copied().collect::<Vec<_>>() {
            while history.drop_oldest_if(channel, |oldest| oldest.began.elapsed() >= HISTORY_AGE) {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        protocol::{event::Event, position::Position},
        shares::Shares,
    };

    fn fill(page: &mut impl FnMut(Position, Option<Event>), events: std::ops::Range<u64>) {
        events.map(Position::bare).for_each(|at| page(at, Some(Event::new(at, "t", None, &[b'x'; 200]))));
    }

    #[test]
    fn a_namespace_with_many_small_rings_and_pages_gives_way_to_a_neighbour_with_a_larger_one() {
        let (memory, shares) = (Memory::new(2 << 20).within(32 << 20), Shares::new());
        let mut rings = Vec::new();
        for (owner, (namespace, events)) in (0..).zip([("blog", 1000)].into_iter().chain([("shop", 200); 50])) {
            let (account, mut page) = (shares.open(namespace), Page::empty(0, Position::default()));
            let ring = memory.new_ring(&account);
            fill(&mut |at, event| ring.write().push(at, event), 1..events);
            fill(&mut |at, event| page.push(at, event), 1..events);
            rings.push(ring);
            memory.enforce();
            memory.keep(&account, owner, Instant::now(), Arc::new(page));
        }
        assert!(memory.ring_weight() <= 2 << 20 && shares.used(Resource::HistoryCache) <= 2 << 20);
        assert!(rings[0].read().read(0).is_some() && memory.nearest(0, 0, 0, None).is_some());
    }

    #[test]
    fn a_busy_ring_gives_way_and_a_quiet_one_keeps_its_events() {
        let memory = Memory::new(2 << 20);
        let shares = Shares::new();
        let [busy, quiet] = [(); 2].map(|()| memory.new_ring(&shares.open("shop")));
        for (ring, events) in [(&quiet, 10), (&busy, 20_000)] {
            for position in (1..=events).map(Position::bare) {
                ring.write().push(position, Some(Event::new(position, "t", None, &[b'x'; 200])));
                memory.enforce();
                assert!(memory.ring_weight() <= memory.ring_limit);
            }
        }
        assert_eq!(quiet.read().read(0).unwrap().len(), 10);
        assert!(busy.read().read(0).is_none() && busy.read().read(19_000).is_some());
        drop((busy, quiet));
        assert_eq!(memory.ring_weight(), 0);
    }
}
