//! What one channel makes NATS hold in memory, as of the last look at its stream.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use tidegate_core::nats::Nats;
use tokio::time::Instant;

use super::index::Index;
use crate::shares::{Account, Held, Resource};

/// The operator gives no stream a longer duplicate window.
const LONGEST_WINDOW: Duration = Duration::from_secs(120);
/// A stream is looked at after so many events.
const EVENTS_A_LOOK: usize = 1000;
/// A smaller index, of about a thousand topics, isn't counted and is never refused.
const SMALL: usize = 256 << 10;
/// How long a look holds for a stream whose index is counted, and for any other.
const FRESH: Duration = Duration::from_secs(2);
const STALE: Duration = Duration::from_secs(60);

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
}

struct Seen {
    when: Option<Instant>,
    longest: usize,
    index: Index,
    held: Held,
}

#[derive(Deserialize)]
struct Info {
    config: Config,
    state: State,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    storage: String,
    duplicate_window: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct State {
    messages: u64,
    num_subjects: u64,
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
        let is_first_key = has_keys && !self.needs_window.swap(true, Relaxed) && self.is_older_than(STALE);
        is_first_key || before < EVENTS_A_LOOK && before + events >= EVENTS_A_LOOK
    }

    pub(super) fn unseen(&self) -> usize {
        self.unseen.load(Relaxed)
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub(super) fn grows_with_events(&self) -> bool {
        self.seen.lock().index.grows_with_events()
    }

    fn is_older_than(&self, age: Duration) -> bool {
        self.seen.lock().when.is_none_or(|when| when.elapsed() >= age)
    }

    pub(super) fn is_due(&self, is_thorough: bool) -> bool {
        self.unseen() >= EVENTS_A_LOOK
            || self.account.used(Resource::NatsIndex) > 0 && self.is_older_than(FRESH)
            || (is_thorough || self.needs_window.load(Relaxed)) && self.is_older_than(STALE)
    }

    pub(super) async fn look(&self, nats: &Nats) {
        self.seen.lock().when = Some(Instant::now());
        self.needs_window.store(false, Relaxed);
        self.unseen.store(0, Relaxed);
        let call = format!("STREAM.INFO.{}", self.stream);
        let Ok(Info { config, state }) = nats.api(&call, Value::Null).await else { return };
        self.window_ms.store(config.duplicate_window / 1_000_000, Relaxed);
        let Seen { index, held, longest: before, .. } = &mut *self.seen.lock();
        // Events that were noted before the last look may have been stored after it.
        let longest = std::mem::replace(before, self.longest.swap(0, Relaxed)).max(*before);
        let in_memory = if config.storage == "memory" { state.messages } else { 0 };
        *index = index.update(state.num_subjects, longest as u64, in_memory);
        held.resize(if index.bytes() < SMALL { 0 } else { index.bytes() });
        self.is_full.store(held.amount() > 0 && !self.account.has_room(Resource::NatsIndex, 0), Relaxed);
    }
}
