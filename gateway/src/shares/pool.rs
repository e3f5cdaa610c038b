//! One resource: how much there is, how much is held, and who waits for it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::{sync::oneshot, time::Instant};

use super::{
    namespace::Namespace,
    resource::Resource,
    rule::{self, Company, Excess, Holdings},
};
use crate::protocol::refusal::Refusal;

/// What a pool needs to know of an account.
pub trait Holder {
    /// What gives an amount back when it is dropped.
    type Held;

    fn namespace(&self) -> &Namespace;
    /// How much the account itself holds. Only the pool changes it.
    fn counter(&self, resource: Resource) -> &AtomicUsize;
    fn held(self: Arc<Self>, resource: Resource, amount: usize) -> Self::Held;
    fn company(&self, resource: Resource) -> Company;
}

pub struct Pool<A: Holder> {
    resource: Resource,
    pub capacity: usize,
    /// A lower capacity that the last reading of memory has set, with the memory limit in MiB.
    pub within_memory: Option<(usize, usize)>,
    pub used: usize,
    /// By the account's address, like the next.
    queues: BTreeMap<usize, Queue<A>>,
    /// What is held for a time, by when it is given back.
    timed: BTreeMap<(Instant, usize), (Arc<A>, usize)>,
    arrivals: u64,
}

struct Queue<A: Holder> {
    account: Arc<A>,
    waiters: VecDeque<Waiter<A>>,
}

struct Waiter<A: Holder> {
    arrival: u64,
    amount: usize,
    reply: oneshot::Sender<A::Held>,
}

/// A waiter's turn. It is delivered once the pool is unlocked, since dropping what is held locks it.
pub struct Grant<A: Holder>(oneshot::Sender<A::Held>, A::Held);

impl<A: Holder> Grant<A> {
    pub fn deliver(self) {
        drop(self.0.send(self.1));
    }
}

fn key<A>(account: &Arc<A>) -> usize {
    Arc::as_ptr(account).addr()
}

impl<A: Holder> Pool<A> {
    pub fn new(resource: Resource) -> Self {
        let ((queues, timed), capacity) = (Default::default(), resource.profile().capacity);
        Self { resource, capacity, within_memory: None, used: 0, queues, timed, arrivals: 0 }
    }

    pub fn present_capacity(&self) -> usize {
        self.within_memory.map_or(self.capacity, |(capacity, _)| capacity.min(self.capacity))
    }

    pub fn judge(&self, account: &A, amount: usize) -> Result<(), Excess> {
        let held = Holdings {
            all: self.used.saturating_add(amount),
            namespace: account.namespace().used(self.resource).saturating_add(amount),
            channel: account.counter(self.resource).load(Relaxed).saturating_add(amount),
        };
        rule::judge(self.present_capacity(), held, account.company(self.resource))
    }

    pub fn refusal(&self, account: &A, excess: Excess) -> Refusal {
        let (namespace, name) = (account.namespace(), self.resource.profile().name);
        namespace.usage(self.resource).refusals.fetch_add(1, Relaxed);
        let (is, limit) = match self.within_memory {
            Some((capacity, limit)) if capacity < self.capacity => ("near", format!("its memory limit of {limit} MiB")),
            _ => ("at", self.resource.limit(self.capacity)),
        };
        self.resource.reason().because(match excess {
            Excess::Gateway => format!("this gateway is {is} {limit}"),
            Excess::Namespace => format!(
                "the namespace {} has its share of {name}: this gateway keeps the rest of {limit} for other namespaces",
                namespace.name
            ),
            Excess::Channel => {
                format!(
                    "the channel has its share of {name}: this gateway keeps the rest of {limit} for other channels"
                )
            }
        })
    }

    pub fn add(&mut self, account: &A, amount: usize) {
        self.used += amount;
        account.namespace().usage(self.resource).used.fetch_add(amount, Relaxed);
        account.counter(self.resource).fetch_add(amount, Relaxed);
    }

    pub fn subtract(&mut self, account: &A, amount: usize) {
        self.used -= amount;
        account.namespace().usage(self.resource).used.fetch_sub(amount, Relaxed);
        account.counter(self.resource).fetch_sub(amount, Relaxed);
    }

    pub fn subtract_at(&mut self, time: Instant, account: &Arc<A>, amount: usize) {
        self.timed.entry((time, key(account))).or_insert_with(|| (account.clone(), 0)).1 += amount;
    }

    pub fn next_return(&self) -> Option<Instant> {
        self.timed.keys().next().map(|(time, _)| *time)
    }

    /// Gives back what was held until `now`, or until any time if that is `None`.
    pub fn expire(&mut self, now: impl Fn() -> Option<Instant>) {
        while let Some(first) = self.timed.first_entry().filter(|first| now().is_none_or(|now| first.key().0 <= now)) {
            let (account, amount) = first.remove();
            self.subtract(&account, amount);
        }
    }

    /// Whether a request that would wait needn't. One that is larger than any share gets the pool to itself.
    pub fn has_turn(&self, account: &A, amount: usize) -> bool {
        self.used == 0 || self.judge(account, amount).is_ok()
    }

    /// Whether others wait whom a new request may not simply pass.
    pub fn has_queue(&self, account: &Arc<A>) -> bool {
        self.queues.contains_key(&key(account)) || self.resource.keeps_order() && !self.queues.is_empty()
    }

    pub fn enqueue(&mut self, account: &Arc<A>, amount: usize) -> oneshot::Receiver<A::Held> {
        account.namespace().usage(self.resource).waits.fetch_add(1, Relaxed);
        let new = || Queue { account: account.clone(), waiters: VecDeque::new() };
        let (waiters, (reply, turn)) =
            (&mut self.queues.entry(key(account)).or_insert_with(new).waiters, oneshot::channel());
        if waiters.len() == waiters.capacity() {
            waiters.retain(|waiter| !waiter.reply.is_closed());
            waiters.reserve(waiters.len());
        }
        self.arrivals += 1;
        waiters.push_back(Waiter { arrival: self.arrivals, amount, reply });
        turn
    }

    /// Serves the waiters that fit: first the namespace that holds least, and of that the channel that holds least.
    pub fn grants(&mut self) -> Vec<Grant<A>> {
        let mut grants = Vec::new();
        while !self.queues.is_empty() {
            self.queues.retain(|_, queue| {
                while queue.waiters.pop_front_if(|waiter| waiter.reply.is_closed()).is_some() {}
                !queue.waiters.is_empty()
            });
            let firsts = self.queues.iter().filter_map(|(key, Queue { account, waiters })| {
                let first = waiters.front()?;
                let fits = self.has_turn(account, first.amount);
                (fits || self.resource.keeps_order()).then(|| {
                    (
                        account.namespace().used(self.resource),
                        account.counter(self.resource).load(Relaxed),
                        first.arrival,
                        *key,
                        fits,
                    )
                })
            });
            let Some((.., key, true)) = firsts.min() else { break };
            let Some(queue) = self.queues.get_mut(&key) else { break };
            let (account, Some(waiter)) = (queue.account.clone(), queue.waiters.pop_front()) else { break };
            self.add(&account, waiter.amount);
            grants.push(Grant(waiter.reply, account.held(self.resource, waiter.amount)));
        }
        grants
    }
}
