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
                account.slot(resource).owed.store(part, Relaxed);
            }
        }
    }
}

impl Account {
    /// Call after a refusal. If this namespace holds less than an equal part and another holds more, the largest
    /// owes one unit, so that the caller finds room when it comes back.
    pub fn claim(&self, resource: Resource) {
        let (shares, own) = (&self.shares, self.namespace.used(resource));
        let capacity = shares.capacity(resource);
        if !shares.has_neighbours() || own >= capacity / 2 {
            return;
        }
        let mut holders = shares.namespaces();
        holders.retain(|namespace| namespace.used(resource) > 0 && !Arc::ptr_eq(namespace, &self.namespace));
        let equal_part = capacity / (holders.len() + 1);
        let largest = holders.iter().max_by_key(|namespace| namespace.used(resource));
        let Some(largest) = largest.filter(|_| own < equal_part) else { return };
        let kept = |account: &Account| account.used(resource).saturating_sub(account.owed(resource));
        let accounts = shares.accounts_of(largest);
        if accounts.iter().map(|account| kept(account)).sum::<usize>() > equal_part.max(own + 1)
            && let Some(account) = accounts.iter().max_by_key(|account| kept(account))
        {
            account.slot(resource).owed.fetch_add(1, Relaxed);
        }
    }

    pub fn owed(&self, resource: Resource) -> usize {
        self.slot(resource).owed.load(Relaxed).min(self.used(resource))
    }

    /// Counts `amount` against the channel's debt, as one eviction. `false` if it has none.
    pub fn collect(&self, resource: Resource, amount: usize) -> bool {
        let less = |owed: usize| (owed > 0).then(|| owed.min(self.used(resource)).saturating_sub(amount));
        let is_owed = self.slot(resource).owed.fetch_update(Relaxed, Relaxed, less).is_ok();
        if is_owed {
            self.count_eviction(resource);
        }
        is_owed
    }

    pub fn count_eviction(&self, resource: Resource) {
        self.namespace.usage(resource).evictions.fetch_add(1, Relaxed);
    }
}
