//! A gateway's pools, and the accounts through which channels take from them.

use std::{
    collections::BTreeMap,
    panic::resume_unwind,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{sync::Notify, task::spawn_blocking, time::Instant};

use super::{
    namespace::Namespace,
    pool::{Grant, Holder, Pool},
    resource::Resource,
    rule::{Company, Excess},
    traffic::Traffic,
};
use crate::{process::clock, protocol::refusal::Refusal};

/// What is held for a period is given back in this many steps, which bounds the records of it.
const STEPS: u32 = 32;
/// Parsing or encoding this many bytes takes up to about half a millisecond, whatever they are.
const LARGE: usize = 64 * 1024;

pub struct Shares {
    pools: Box<[Mutex<Pool<Account>>]>,
    /// Each namespace's accounts.
    accounts: Mutex<BTreeMap<Box<str>, Vec<Weak<Account>>>>,
    /// How many namespaces have a channel here.
    served: AtomicUsize,
    pub(super) traffic: Traffic,
}

/// One channel's way to the pools.
pub struct Account {
    pub namespace: Arc<Namespace>,
    pub shares: Arc<Shares>,
    balances: Box<[Balance]>,
    /// Tells of each unit that another has [claimed](Self::claim).
    pub(super) claimed: Notify,
}

#[derive(Default)]
pub(super) struct Balance {
    /// Changed only under the pool's lock.
    pub used: AtomicUsize,
    /// What the channel has been asked to give up.
    pub owed: AtomicUsize,
}

/// An amount of a resource, which is given back when this is dropped.
pub struct Held {
    pub(super) account: Arc<Account>,
    pub(super) resource: Resource,
    pub(super) amount: usize,
}

impl Shares {
    pub fn new() -> Arc<Self> {
        let pools = Resource::ALL.iter().map(|resource| Mutex::new(Pool::new(*resource))).collect();
        Arc::new(Self { pools, accounts: Mutex::default(), served: AtomicUsize::new(0), traffic: Traffic::default() })
    }

    /// The account of a channel that the gateway serves from now on, until [`Account::close`].
    pub fn open(self: &Arc<Self>, namespace: &str) -> Arc<Account> {
        let account = self.unlisted(namespace);
        if account.namespace.channels.fetch_add(1, Relaxed) == 0 {
            self.served.fetch_add(1, Relaxed);
        }
        account
    }

    /// An account that makes nobody a neighbour or a sibling, as for what a deleted channel still holds.
    pub fn unlisted(self: &Arc<Self>, namespace: &str) -> Arc<Account> {
        let mut accounts = self.accounts.lock();
        let siblings = accounts.entry(namespace.into()).or_default();
        let known = siblings.iter().find_map(Weak::upgrade).map(|sibling| sibling.namespace.clone());
        let account = Arc::new(Account {
            namespace: known.unwrap_or_else(|| Arc::new(Namespace::new(namespace))),
            shares: self.clone(),
            balances: Resource::ALL.iter().map(|_| Balance::default()).collect(),
            claimed: Notify::new(),
        });
        siblings.push(Arc::downgrade(&account));
        account
    }

    /// Whether the gateway serves more than one namespace.
    pub fn has_neighbours(&self) -> bool {
        self.served.load(Relaxed) > 1
    }

    /// In the order of their names.
    pub fn namespaces(&self) -> Vec<Arc<Namespace>> {
        let accounts = self.accounts.lock();
        accounts.values().filter_map(|all| Some(all.iter().find_map(Weak::upgrade)?.namespace.clone())).collect()
    }

    pub(super) fn accounts_of(&self, namespace: &Namespace) -> Vec<Arc<Account>> {
        self.accounts.lock().get(&namespace.name).into_iter().flatten().filter_map(Weak::upgrade).collect()
    }

    pub fn used(&self, resource: Resource) -> usize {
        self.with(resource, |pool| pool.used)
    }

    /// `usize::MAX` if there is no bound.
    pub fn capacity(&self, resource: Resource) -> usize {
        self.with(resource, |pool| pool.present_capacity())
    }

    /// How long until some of what is [kept for a time](Held::keep_for) is given back.
    pub fn next_return(&self, resource: Resource) -> Duration {
        self.with(resource, |pool| pool.next_return()).map_or(Duration::ZERO, |time| time - Instant::now())
    }

    pub fn set_capacity(&self, resource: Resource, capacity: usize) {
        self.release(resource, |pool| pool.capacity = capacity);
    }

    /// Lowers a capacity to what the memory limit, given in MiB, has room for. `None` lifts that.
    pub fn fit_in_memory(&self, resource: Resource, capacity_and_limit: Option<(usize, usize)>) {
        self.release(resource, |pool| pool.within_memory = capacity_and_limit);
    }

    /// Gives back all that is [kept for a time](Held::keep_for), whether or not that is up.
    pub fn start_afresh(&self, resource: Resource) {
        self.release(resource, |pool| pool.expire(|| None));
    }

    /// Call now and then.
    pub fn tidy(&self) {
        Resource::ALL.iter().for_each(|resource| self.release(*resource, |_| ()));
        self.accounts.lock().retain(|_, accounts| {
            accounts.retain(|account| account.strong_count() > 0);
            !accounts.is_empty()
        });
    }

    fn with<T>(&self, resource: Resource, act: impl FnOnce(&mut Pool<Account>) -> T) -> T {
        let pool = &mut *self.pools[resource as usize].lock();
        pool.expire(|| Some(Instant::now()));
        act(pool)
    }

    /// For a change that may let waiters through.
    fn release<T>(&self, resource: Resource, act: impl FnOnce(&mut Pool<Account>) -> T) -> T {
        let (outcome, grants) = self.with(resource, |pool| (act(pool), pool.grants()));
        grants.into_iter().for_each(Grant::deliver);
        outcome
    }
}

impl Account {
    /// The channel is no longer served. What it still holds counts until it is given back. Tells how many siblings are
    /// left.
    pub fn close(&self) -> usize {
        let siblings = self.namespace.channels.fetch_sub(1, Relaxed) - 1;
        self.shares.served.fetch_sub(usize::from(siblings == 0), Relaxed);
        siblings
    }

    pub fn used(&self, resource: Resource) -> usize {
        self.balance(resource).used.load(Relaxed)
    }

    /// Whether [`take`](Self::take) would succeed. A refusal is counted.
    pub fn check(&self, resource: Resource, amount: usize) -> Result<(), Refusal> {
        self.shares.with(resource, |pool| pool.judge(self, amount).map_err(|excess| pool.refusal(self, excess)))
    }

    /// The same, for a caller that waits by itself. A `false` is counted as a wait.
    pub fn has_capacity(&self, resource: Resource, amount: usize) -> bool {
        let has_capacity = self.shares.with(resource, |pool| pool.judge(self, amount).is_ok());
        if !has_capacity {
            self.namespace.usage(resource).waits.fetch_add(1, Relaxed);
        }
        has_capacity
    }

    pub fn take(self: &Arc<Self>, resource: Resource, amount: usize) -> Result<Held, Refusal> {
        let mut held = self.hold(resource, 0);
        held.grow(amount).map(|()| held)
    }

    /// Counts what is in use already, even past the capacity.
    pub fn hold(self: &Arc<Self>, resource: Resource, amount: usize) -> Held {
        let mut held = Held { account: self.clone(), resource, amount: 0 };
        held.resize(amount);
        held
    }

    /// Waits instead of being refused. Whoever holds least goes first. Safe to cancel.
    pub async fn wait_for(self: &Arc<Self>, resource: Resource, amount: usize) -> Held {
        loop {
            let turn = self.shares.with(resource, |pool| {
                let waits = pool.has_queue(self) || !pool.has_turn(self, amount);
                if !waits {
                    pool.add(self, amount);
                }
                waits.then(|| pool.enqueue(self, amount))
            });
            let Some(turn) = turn else { return Held { account: self.clone(), resource, amount } };
            // Those before it may all have left, or hold more.
            self.shares.release(resource, |_| ());
            if let Ok(held) = turn.await {
                return held;
            }
        }
    }

    /// Takes an amount that is given back after `period`. This is how a rate is shared.
    pub fn spend(self: &Arc<Self>, resource: Resource, amount: usize, period: Duration) -> Result<(), Refusal> {
        self.take(resource, amount).map(|held| held.keep_for(period))
    }

    /// Runs `work` on another thread, for what can't be cut into slices short enough for a worker.
    pub async fn offload<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce() -> T + Send + 'static) -> T {
        let thread = self.wait_for(Resource::Threads, 1).await;
        let timed = move || {
            let (began, outcome) = (std::time::Instant::now(), work());
            thread.account.namespace.worker_nanos.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
            drop(thread);
            outcome
        };
        match spawn_blocking(timed).await.map_err(|error| error.try_into_panic()) {
            Ok(outcome) => outcome,
            Err(Ok(panic)) => resume_unwind(panic),
            // The runtime is shutting down.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    /// For work that takes time in proportion to `bytes`. A little of it is done at once, which is cheaper.
    pub async fn offload_if_large<T: Send + 'static>(
        self: &Arc<Self>,
        bytes: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if bytes <= LARGE { work() } else { Box::pin(self.offload(work)).await }
    }

    /// Gives back an amount that was [detached](Held::detach).
    pub fn give_back(&self, resource: Resource, amount: usize) {
        self.shares.release(resource, |pool| pool.subtract(self, amount));
    }

    /// Whether its namespace, as it stands, is within its share.
    pub(super) fn is_within_share(&self, resource: Resource) -> bool {
        self.shares.with(resource, |pool| !matches!(pool.judge(self, 0), Err(Excess::Gateway | Excess::Namespace)))
    }

    pub(super) fn balance(&self, resource: Resource) -> &Balance {
        &self.balances[resource as usize]
    }
}

impl Holder for Account {
    type Held = Held;

    fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    fn counter(&self, resource: Resource) -> &AtomicUsize {
        &self.balance(resource).used
    }

    fn held(self: Arc<Self>, resource: Resource, amount: usize) -> Held {
        Held { account: self, resource, amount }
    }

    fn company(&self, resource: Resource) -> Company {
        Company {
            has_neighbours: self.shares.has_neighbours(),
            has_siblings: self.namespace.channels.load(Relaxed) > 1,
            spares_siblings: resource.profile().spares_siblings,
        }
    }
}

impl Held {
    pub fn account(&self) -> &Arc<Account> {
        &self.account
    }

    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Where something must be dropped, the highest rank gives way: the largest holder of the largest namespace.
    pub fn rank(&self) -> (usize, usize) {
        (self.account.namespace.used(self.resource), self.amount)
    }

    pub fn grow(&mut self, more: usize) -> Result<(), Refusal> {
        let account = &*self.account;
        account.shares.with(self.resource, |pool| {
            pool.judge(account, more).map_err(|excess| pool.refusal(account, excess))?;
            pool.add(account, more);
            self.amount += more;
            Ok(())
        })
    }

    /// Never refuses.
    pub fn resize(&mut self, amount: usize) {
        let (account, before) = (&*self.account, std::mem::replace(&mut self.amount, amount));
        if amount > before {
            account.shares.with(self.resource, |pool| pool.add(account, amount - before));
        } else if amount < before {
            account.give_back(self.resource, before - amount);
        }
    }

    /// Gives the amount back after `period`, or a little later.
    pub fn keep_for(mut self, period: Duration) {
        let step = ((period / STEPS).as_millis() as u64).max(1);
        let time = clock::instant((clock::steady_ms() + period.as_millis() as u64).next_multiple_of(step));
        let amount = std::mem::take(&mut self.amount);
        self.account.shares.with(self.resource, |pool| pool.subtract_at(time, &self.account, amount));
    }

    /// Leaves it to the caller to [give the amount back](Account::give_back), where a `Held` each is too large.
    pub fn detach(mut self) {
        self.amount = 0;
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.resize(0);
    }
}
