//! Takes back what open streams hold, which nothing else would ever free. This only decides who owes how much: the
//! channel's subscribers are sent away by whoever [collects](Account::collect) the debt.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{
    account::{Account, Shares},
    resource::Resource,
    rule,
};

impl Shares {
    /// Has the largest namespaces, and of each the largest channels, owe `amount` between them. Earlier debts lapse.
    pub fn reclaim(&self, resource: Resource, amount: usize) {
        let namespaces = self.namespaces();
        let holdings: Vec<_> = namespaces.iter().map(|namespace| namespace.used(resource)).collect();
        for (namespace, part) in namespaces.iter().zip(rule::level(&holdings, amount)) {
            let accounts = self.accounts_of(namespace);
            let holdings: Vec<_> = accounts.iter().map(|account| account.used(resource)).collect();
            for (account, part) in accounts.iter().zip(rule::level(&holdings, part)) {
                account.balance(resource).owed.store(part, Relaxed);
            }
        }
    }
}

impl Account {
    /// Call after a refusal. A larger namespace, or else a larger sibling, then owes one unit, so that the caller finds
    /// room when it comes back.
    pub fn claim(&self, resource: Resource) {
        let debtor = || self.larger_neighbour(resource).or_else(|| self.larger_sibling(resource));
        if let Some(debtor) = self.shares.has_neighbours().then(debtor).flatten() {
            debtor.balance(resource).owed.fetch_add(1, Relaxed);
            debtor.claimed.notify_one();
        }
    }

    /// The largest channel of the largest namespace, if that holds more than an equal part and this one less.
    fn larger_neighbour(&self, resource: Resource) -> Option<Arc<Account>> {
        let (own, mut holders) = (self.namespace.used(resource), self.shares.namespaces());
        holders.retain(|namespace| namespace.used(resource) > 0 && !Arc::ptr_eq(namespace, &self.namespace));
        let equal_part = self.shares.capacity(resource) / (holders.len() + 1);
        let largest = holders.iter().max_by_key(|namespace| namespace.used(resource)).filter(|_| own < equal_part)?;
        let accounts = self.shares.accounts_of(largest);
        let is_above = accounts.iter().map(|account| account.kept(resource)).sum::<usize>() > equal_part.max(own + 1);
        accounts.into_iter().max_by_key(|account| account.kept(resource)).filter(|_| is_above)
    }

    /// None while the namespace is over its share, since what a sibling gave up would then go to a neighbour.
    fn larger_sibling(&self, resource: Resource) -> Option<Arc<Account>> {
        let own = self.used(resource);
        let may_have_one = own * 2 < self.namespace.used(resource) && self.is_within_share(resource);
        let siblings = may_have_one.then(|| self.shares.accounts_of(&self.namespace))?;
        siblings.into_iter().max_by_key(|sibling| sibling.kept(resource)).filter(|found| found.kept(resource) > own + 1)
    }

    fn kept(&self, resource: Resource) -> usize {
        self.used(resource).saturating_sub(self.owed(resource))
    }

    /// Ends once the caller has been chosen to give up the one unit that it holds.
    pub async fn until_evicted(&self, resource: Resource) {
        loop {
            self.claimed.notified().await;
            if self.collect(resource, 1) {
                return;
            }
        }
    }

    pub fn owed(&self, resource: Resource) -> usize {
        self.balance(resource).owed.load(Relaxed).min(self.used(resource))
    }

    /// Counts `amount` against the channel's debt, as one eviction. `false` if it has none.
    pub fn collect(&self, resource: Resource, amount: usize) -> bool {
        let less = |owed: usize| (owed > 0).then(|| owed.min(self.used(resource)).saturating_sub(amount));
        let is_owed = self.balance(resource).owed.fetch_update(Relaxed, Relaxed, less).is_ok();
        if is_owed {
            self.count_eviction(resource);
        }
        is_owed
    }

    pub fn count_eviction(&self, resource: Resource) {
        self.namespace.usage(resource).evictions.fetch_add(1, Relaxed);
    }
}
