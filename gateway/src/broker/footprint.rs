//! What one channel makes NATS hold in memory, as of the last look at its stream.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tidegate_core::nats::Nats;
use tokio::time::Instant;

use super::{
    index::Index,
    total::{NOTICE, Total},
};
use crate::shares::{Account, Held, Resource};

/// The operator gives no stream a longer duplicate window.
const LONGEST_WINDOW: Duration = Duration::from_secs(120);
/// A stream is looked at after so many events.
const EVENTS_A_LOOK: usize = 1000;
/// A smaller index, of about a thousand topics, isn't counted and is never refused.
const SMALL: usize = 256 << 10;
/// How long a look holds for a stream whose index is counted, and for any other.
const FRESH: Duration = Duration::from_secs(2);
pub const STALE: Duration = Duration::from_secs(60);

pub struct Footprint {
    pub(super) account: Arc<Account>,
    pub(super) stream: Box<str>,
    window_ms: AtomicU64,
    /// Events since the last look, and their longest topic.
    unseen: AtomicUsize,
    longest: AtomicUsize,
    /// The window has been needed, and may not be as it was at the last look.
    needs_window: AtomicBool,
    /// The index is past the channel's share.
    is_full: AtomicBool,
    seen: Mutex<Seen>,
    pub(super) total: Total,
    /// Held by the publish that waits to have NATS take more memory.
    pub(super) loading: tokio::sync::Mutex<()>,
}

/// Which streams are looked at although this gateway hasn't written to them.
#[derive(Clone, Copy)]
pub struct Thoroughness {
    /// How often every stream is looked at, if at all.
    pub all: Option<Duration>,
    /// Those that have a block to load or are kept in memory, each second.
    pub large: bool,
}

struct Seen {
    when: Option<Instant>,
    longest: usize,
    index: Index,
    held: Held,
}

impl Footprint {
    pub fn new(account: &Arc<Account>, stream: &str) -> Arc<Self> {
        Arc::new(Self {
            account: account.clone(),
            stream: stream.into(),
            window_ms: AtomicU64::new(LONGEST_WINDOW.as_millis() as u64),
            unseen: AtomicUsize::new(0),
            longest: AtomicUsize::new(0),
            needs_window: AtomicBool::new(false),
            is_full: AtomicBool::new(false),
            seen: Mutex::new(Seen {
                when: None,
                longest: 0,
                index: Index::default(),
                held: account.hold(Resource::NatsIndex, 0),
            }),
            total: Total::new(account),
            loading: tokio::sync::Mutex::default(),
        })
    }

    /// How long NATS remembers a key.
    pub(super) fn window(&self) -> Duration {
        Duration::from_millis(self.window_ms.load(Relaxed))
    }

    /// Notes events that are about to be sent, and tells whether they call for a look.
    pub(super) fn note(&self, events: usize, longest_topic: usize, has_keys: bool) -> bool {
        if self.longest.load(Relaxed) < longest_topic {
            self.longest.fetch_max(longest_topic, Relaxed);
        }
        let before = self.unseen.fetch_add(events, Relaxed);
        let is_first_key = has_keys && !self.needs_window.swap(true, Relaxed) && self.is_stale();
        is_first_key || before < EVENTS_A_LOOK && before + events >= EVENTS_A_LOOK
    }

    pub(super) fn has_many_unseen(&self) -> bool {
        self.unseen.load(Relaxed) >= EVENTS_A_LOOK
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub(super) fn grows_with_events(&self) -> bool {
        self.seen.lock().index.grows_with_events()
    }

    /// The time since the last look, or [`STALE`] if there has been none.
    fn age(&self) -> Duration {
        self.seen.lock().when.map_or(STALE, |when| when.elapsed())
    }

    pub(super) fn is_stale(&self) -> bool {
        self.age() >= STALE
    }

    /// The last look's age, as a percentage of the time for which it holds. `None` if no look is due.
    pub(super) fn urgency(&self, thoroughness: Thoroughness) -> Option<u128> {
        let periods = [
            self.has_many_unseen().then_some(Duration::from_millis(1)),
            self.total.needs_watching(thoroughness.large).then_some(NOTICE / 2),
            (self.account.used(Resource::NatsIndex) > 0).then_some(FRESH),
            self.needs_window.load(Relaxed).then_some(STALE),
            thoroughness.all,
        ];
        let period = periods.into_iter().flatten().min()?;
        Some(100 * self.age().as_millis() / period.as_millis()).filter(|percent| *percent >= 100)
    }

    pub(super) async fn look(&self, nats: &Nats) {
        self.seen.lock().when = Some(Instant::now());
        self.needs_window.store(false, Relaxed);
        self.unseen.store(0, Relaxed);
        let Ok(state) = nats.stream_state(&self.stream).await else { return };
        self.window_ms.store(state.duplicate_window / 1000, Relaxed);
        self.total.update(&state);
        let Seen { index, held, longest: before, .. } = &mut *self.seen.lock();
        // Events that were noted before the last look may have been stored after it.
        let longest = std::mem::replace(before, self.longest.swap(0, Relaxed)).max(*before);
        let in_memory = if state.is_in_memory { state.messages } else { 0 };
        *index = index.update(state.subjects, longest as u64, in_memory);
        held.resize(if index.bytes() < SMALL { 0 } else { index.bytes() });
        self.is_full.store(held.amount() > 0 && !self.account.has_capacity(Resource::NatsIndex, 0), Relaxed);
    }
}
