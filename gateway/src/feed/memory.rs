//! The memory that all feeds share: a budget for their rings, and a cache for pages of history.

use std::{
    collections::BinaryHeap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
    },
};

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::ring::Ring;
use crate::{
    history::PageCache,
    shares::{Account, Held, Resource},
};

pub struct Memory {
    pub ring_limit: usize,
    ring_weight: Arc<AtomicUsize>,
    /// Each with its weight as of the last count.
    rings: Mutex<Vec<(Weak<RwLock<Ring>>, Held)>>,
    pub pages: Arc<PageCache>,
}

impl Memory {
    pub fn new(ring_limit: usize) -> Self {
        let (ring_weight, rings) = Default::default();
        Self { ring_limit, ring_weight, rings, pages: Arc::new(PageCache::within(usize::MAX)) }
    }

    /// For a process with little memory, which spares less for pages of history.
    pub fn within(self, process_limit: usize) -> Self {
        Self { pages: Arc::new(PageCache::within(process_limit)), ..self }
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
        let ranks = rings.iter().enumerate().map(|(place, (_, held))| (held.rank(), place));
        let mut largest: BinaryHeap<_> = ranks.collect();
        while self.ring_weight() > self.ring_limit - self.ring_limit / 32
            && let Some((ranked, place)) = largest.pop()
        {
            let (ring, held) = &mut rings[place];
            let Some(ring) = ring.upgrade().filter(|_| held.amount() > 0) else { continue };
            // Otherwise a sibling has given way since, and it is only ranked again.
            if held.rank() == ranked {
                let mut ring = ring.write();
                ring.drop_oldest();
                held.resize(ring.weight());
            }
            largest.push((held.rank(), place));
        }
    }

    fn count_rings(&self) -> MutexGuard<'_, Vec<(Weak<RwLock<Ring>>, Held)>> {
        let mut rings = self.rings.lock();
        rings.retain_mut(|(ring, held)| ring.upgrade().map(|ring| held.resize(ring.read().weight())).is_some());
        rings
    }

    /// Call now and then.
    pub fn tidy(&self) {
        drop(self.count_rings());
        self.pages.tidy();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::{
        history::Page,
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
            memory.pages.keep(&account, owner, Instant::now(), Arc::new(page));
        }
        assert!(memory.ring_weight() <= 2 << 20 && shares.used(Resource::HistoryCache) <= 2 << 20);
        assert!(rings[0].read().read(0).is_some() && memory.pages.nearest(0, 0, 0, None).is_some());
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
