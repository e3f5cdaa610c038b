//! The pages that have been read lately, for all channels together.

use std::{
    collections::{BTreeMap, HashMap, VecDeque, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::page::Page;
use crate::shares::{Account, Held, Resource};

const HISTORY_WEIGHT: usize = 32 << 20;
/// What a cached page counts for beyond its events.
const PAGE_OVERHEAD: usize = 4096;
pub(super) const HISTORY_AGE: Duration = Duration::from_secs(10);

pub struct PageCache {
    /// The most bytes that it holds.
    pub limit: usize,
    cache: Mutex<Cache>,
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

impl Cache {
    /// Tells whether a page was dropped.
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

impl PageCache {
    /// A process with little memory spares less for it.
    pub fn within(process_limit: usize) -> Self {
        Self { limit: HISTORY_WEIGHT.min(process_limit / 16), cache: Mutex::default() }
    }

    /// `owner`'s cached page that starts by `after` and reaches furthest, among those read since `since`.
    pub fn nearest(&self, owner: u64, epoch: u32, after: u64, since: Option<Instant>) -> Option<Arc<Page>> {
        let cache = self.cache.lock();
        let fresh = cache.by_owner.get(&owner)?.iter().filter(|cached| since.is_none_or(|since| cached.began >= since));
        let pages = fresh.map(|cached| &cached.page).filter(|page| page.epoch == epoch && page.after <= after);
        pages.max_by_key(|page| page.end.sequence).cloned()
    }

    pub fn keep(&self, account: &Arc<Account>, owner: u64, began: Instant, page: Arc<Page>) {
        let (cache, weight) = (&mut *self.cache.lock(), page.weight + PAGE_OVERHEAD);
        let new = || Pages { order: VecDeque::new(), held: account.hold(Resource::HistoryCache, 0) };
        let Pages { order, held } = cache.channels.entry(Arc::as_ptr(account).addr()).or_insert_with(new);
        order.push_back(owner);
        held.resize(held.amount() + weight);
        cache.weight += weight;
        cache.by_owner.entry(owner).or_default().push_back(Cached { began, page });
        while cache.weight > self.limit
            && let Some((largest, _)) = cache.channels.iter().max_by_key(|(_, pages)| pages.held.rank())
            && cache.drop_oldest_if(*largest, |_| true)
        {}
    }

    /// Call now and then.
    pub fn tidy(&self) {
        let cache = &mut *self.cache.lock();
        for channel in cache.channels.keys().copied().collect::<Vec<_>>() {
            while cache.drop_oldest_if(channel, |oldest| oldest.began.elapsed() >= HISTORY_AGE) {}
        }
    }
}
