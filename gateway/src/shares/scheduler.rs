//! Deals out one worker's time among namespaces.
//!
//! The runtime polls tasks in the order in which they were woken, so a namespace with a thousand requests would make
//! another's single one wait for them all. Here a namespace has a credit of time. Once that is spent, its tasks wait in
//! a queue of its own, and each round adds a little. A round ends when the runtime has looked at its sockets again, so
//! a quiet namespace waits for one quantum of each busy one, and an otherwise idle worker loses no time.
//!
//! Within a namespace, the queue takes turns between channels, and between their known callers and strangers.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use tokio::{
    sync::Notify,
    task::{coop::consume_budget, yield_now},
    time::Instant,
};

use super::account::Account;

/// Nanoseconds of credit: what a round adds, the most that a quiet namespace saves up, and the most that one can owe.
const QUANTUM: i64 = 200_000;
const SAVINGS: i64 = 2_000_000;
const DEBT: i64 = 10_000_000;
/// Savings grow by this part of the time that passes.
const SAVING_RATE: i64 = 8;
/// How long a task may run before it should yield: beside others, and where nobody competes with it.
const SLICE: Duration = Duration::from_micros(200);
const LONG_SLICE: Duration = Duration::from_millis(2);

/// What a task's caller has proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// An open stream, a feed, or a request whose credentials are good.
    Known,
    Stranger,
}

thread_local! {
    /// `None` on a thread that [runs no rounds](run_rounds).
    static SCHEDULER: RefCell<Option<Scheduler>> = const { RefCell::new(None) };
    /// Of the scheduled task that is being polled: when its slice ends, and its standing.
    static CURRENT: Cell<Option<(Instant, Standing)>> = const { Cell::new(None) };
}

#[derive(Default)]
struct Scheduler {
    /// By the namespace's address.
    tenants: BTreeMap<usize, Tenant>,
    /// Tells that somebody waits for a round.
    wanted: Rc<Notify>,
}

struct Tenant {
    credit: i64,
    saved_until: Instant,
    /// None is empty. The first is served next.
    lanes: VecDeque<Lane>,
}

struct Lane {
    /// The account's address, and the tasks' standing.
    key: (usize, Standing),
    tickets: VecDeque<Arc<Ticket>>,
}

#[derive(Default)]
struct Ticket {
    is_called: AtomicBool,
    waker: AtomicWaker,
}

impl Tenant {
    fn save(&mut self, now: Instant) {
        let passed = now.saturating_duration_since(std::mem::replace(&mut self.saved_until, now));
        self.credit = (self.credit + passed.as_nanos() as i64 / SAVING_RATE).min(SAVINGS);
    }

    /// Wakes the next task, if there is credit. That one calls the next when it has been polled.
    fn call_next(&mut self) {
        while self.credit > 0
            && let Some(mut lane) = self.lanes.pop_front()
        {
            let ticket = lane.tickets.pop_front().filter(|ticket| Arc::strong_count(ticket) > 1);
            if !lane.tickets.is_empty() {
                self.lanes.push_back(lane);
            }
            if let Some(ticket) = ticket {
                ticket.is_called.store(true, Relaxed);
                return ticket.waker.wake();
            }
        }
    }
}

impl Scheduler {
    fn tenant(&mut self, account: &Account, now: Instant) -> &mut Tenant {
        let key = Arc::as_ptr(&account.namespace).addr();
        if !self.tenants.contains_key(&key) {
            self.tenants.retain(|_, tenant| !tenant.lanes.is_empty() || (now - tenant.saved_until).as_secs() < 10);
        }
        let new = || Tenant { credit: SAVINGS, saved_until: now, lanes: VecDeque::new() };
        let tenant = self.tenants.entry(key).or_insert_with(new);
        tenant.save(now);
        tenant
    }

    /// A place in the queue, unless the task may run now.
    fn enqueue(&mut self, account: &Account, standing: Standing, now: Instant, waker: &Waker) -> Option<Arc<Ticket>> {
        let tenant = self.tenant(account, now);
        if tenant.credit > 0 && tenant.lanes.is_empty() {
            return None;
        }
        let (key, ticket) = ((std::ptr::from_ref(account).addr(), standing), Arc::<Ticket>::default());
        ticket.waker.register(waker);
        match tenant.lanes.iter_mut().rfind(|lane| lane.key == key) {
            Some(Lane { tickets, .. }) => {
                if tickets.len() == tickets.capacity() {
                    // Those of requests that were given up.
                    tickets.retain(|ticket| Arc::strong_count(ticket) > 1);
                    tickets.reserve(tickets.len());
                }
                tickets.push_back(ticket.clone());
            }
            None => tenant.lanes.push_back(Lane { key, tickets: [ticket.clone()].into() }),
        }
        self.wanted.notify_one();
        Some(ticket)
    }

    fn charge(&mut self, account: &Account, now: Instant, nanos: i64) {
        let tenant = self.tenant(account, now);
        tenant.credit = (tenant.credit - nanos).max(-DEBT);
        tenant.call_next();
    }

    /// Tells whether anybody still waits.
    fn round(&mut self) -> bool {
        let mut is_wanted = false;
        for tenant in self.tenants.values_mut().filter(|tenant| !tenant.lanes.is_empty()) {
            tenant.credit = (tenant.credit + QUANTUM).min(QUANTUM.max(tenant.credit));
            tenant.call_next();
            is_wanted |= !tenant.lanes.is_empty();
        }
        is_wanted
    }
}

fn with_scheduler<T>(act: impl FnOnce(&mut Scheduler) -> T) -> Option<T> {
    SCHEDULER.with_borrow_mut(|scheduler| scheduler.as_mut().map(act))
}

/// Makes this thread's scheduled tasks take turns. Never ends.
pub async fn run_rounds() {
    let wanted = SCHEDULER.with_borrow_mut(|scheduler| scheduler.get_or_insert_default().wanted.clone());
    loop {
        wanted.notified().await;
        yield_now().await;
        while with_scheduler(Scheduler::round) == Some(true) {
            yield_now().await;
        }
    }
}

/// A task's place in its namespace's queue, while it has one.
#[derive(Default)]
pub struct QueuePlace(Option<Arc<Ticket>>);

impl QueuePlace {
    /// Polls `work` if the account has time for it. On a gateway that serves one namespace, only strangers wait.
    pub fn poll<F: Future>(
        &mut self,
        account: &Account,
        standing: &mut Standing,
        cx: &mut Context<'_>,
        work: Pin<&mut F>,
    ) -> Poll<F::Output> {
        if CURRENT.get().is_some() {
            return work.poll(cx);
        }
        if let Some(ticket) = self.0.as_ref().filter(|ticket| !ticket.is_called.load(Relaxed)) {
            ticket.waker.register(cx.waker());
            return Poll::Pending;
        }
        let (was_called, began) = (self.0.take().is_some(), Instant::now());
        let takes_turns = was_called || *standing == Standing::Stranger || account.shares.has_neighbours();
        if takes_turns && !was_called {
            self.0 = with_scheduler(|scheduler| scheduler.enqueue(account, *standing, began, cx.waker())).flatten();
            if self.0.is_some() {
                return Poll::Pending;
            }
        }
        let current = Current::begin(began + if takes_turns { SLICE } else { LONG_SLICE }, *standing);
        let outcome = work.poll(cx);
        *standing = current.standing().unwrap_or(*standing);
        let now = Instant::now();
        let nanos = (now - began).as_nanos();
        account.namespace.worker_nanos.fetch_add(nanos as u64, Relaxed);
        if takes_turns {
            with_scheduler(|scheduler| scheduler.charge(account, now, nanos as i64));
        }
        outcome
    }
}

impl Account {
    /// Runs `work` in the namespace's share of this worker.
    pub async fn scheduled<T>(&self, mut standing: Standing, work: impl Future<Output = T>) -> T {
        let (mut work, mut place) = (pin!(work), QueuePlace::default());
        poll_fn(|cx| place.poll(self, &mut standing, cx, work.as_mut())).await
    }
}

/// Marks a poll as under way, until it returns or panics.
struct Current;

impl Current {
    fn begin(end_of_slice: Instant, standing: Standing) -> Self {
        CURRENT.set(Some((end_of_slice, standing)));
        Self
    }

    fn standing(self) -> Option<Standing> {
        CURRENT.get().map(|(_, standing)| standing)
    }
}

impl Drop for Current {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}

/// The caller of the task that is running has proved who it is.
pub fn promote() {
    CURRENT.set(CURRENT.get().map(|(end_of_slice, _)| (end_of_slice, Standing::Known)));
}

/// Whether the task that is running has used up its slice.
pub fn is_time_to_yield() -> bool {
    CURRENT.get().is_some_and(|(end_of_slice, _)| Instant::now() >= end_of_slice)
}

/// Call between the steps of any work whose length an input decides. It yields once the task's slice is used up.
pub async fn pace() {
    match CURRENT.get() {
        Some(_) if is_time_to_yield() => yield_now().await,
        Some(_) => {}
        None => consume_budget().await,
    }
}
