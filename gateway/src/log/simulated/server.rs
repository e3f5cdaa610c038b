//! A simulated JetStream with one stream, and all that can happen to that stream as a whole.

use std::{sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use tidegate_core::nats::{Ack, Error, Outgoing};
use tokio::{sync::Notify, time::Instant};

use super::store::{Limits, Store};
use crate::process::clock;

pub struct Server {
    state: Mutex<Conditions>,
    /// Told of each change that a consumer may be waiting for.
    pub(super) changed: Notify,
    /// Told as each request is carried out, before its answer is on the way.
    pub served: Notify,
}

/// The stream, and the faults that are in force. Each of those lasts until its time.
pub struct Conditions {
    /// The stream as it was at the end of each earlier era, with when that was. A recreation or a restore begins one.
    pub earlier: Vec<(Store, u64)>,
    pub store: Store,
    pub missing_until: Instant,
    pub leaderless_until: Instant,
    /// Until then requests for consumers are refused, as at `max_consumers`.
    pub refuses_consumers_until: Instant,
    /// What one replica has, while it lags.
    pub lagging: Option<(Store, Instant)>,
    /// Consumers that were made before this time deliver nothing, and go on sending heartbeats.
    pub silent_before: Instant,
    /// Consumers that were made before this time are gone, as with their server.
    pub gone_before: Instant,
    last_time: u64,
}

impl Server {
    pub fn new(limits: Limits) -> Arc<Self> {
        let (past, last_time) = (Instant::now() - Duration::from_millis(1), clock::unix().as_micros() as u64);
        let state = Conditions {
            earlier: Vec::new(),
            store: Store::new(limits, last_time),
            missing_until: past,
            leaderless_until: past,
            refuses_consumers_until: past,
            lagging: None,
            silent_before: past,
            gone_before: past,
            last_time,
        };
        Arc::new(Self { state: Mutex::new(state), changed: Notify::new(), served: Notify::new() })
    }

    /// The server as of now, with whatever has expired removed.
    pub fn look(&self) -> MutexGuard<'_, Conditions> {
        let mut state = self.state.lock();
        let now = state.now();
        state.store.expire(now);
        state.lagging.take_if(|(_, until)| *until <= Instant::now());
        state
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Conditions) -> T) -> T {
        let outcome = change(&mut self.look());
        self.changed.notify_waiters();
        outcome
    }
}

impl Conditions {
    /// The server's clock, in microseconds. No two readings are the same.
    pub fn now(&mut self) -> u64 {
        self.last_time = (self.last_time + 1).max(clock::unix().as_micros() as u64);
        self.last_time
    }

    pub fn era(&self) -> usize {
        self.earlier.len()
    }

    pub fn store_of(&self, era: usize) -> &Store {
        self.earlier.get(era).map_or(&self.store, |(store, _)| store)
    }

    pub fn check_leader(&self) -> Result<(), Error> {
        match Instant::now() {
            now if now < self.missing_until => {
                Err(Error::Refused { code: Error::STREAM_NOT_FOUND, description: "stream not found".to_owned() })
            }
            now if now < self.leaderless_until => Err(Error::NoAnswer),
            _ => Ok(()),
        }
    }

    pub fn append(&mut self, message: Outgoing) -> Result<Ack, Error> {
        self.check_leader().map_err(|_| Error::NoAnswer)?;
        let now = self.now();
        self.store.append(message, now)
    }

    /// Deletes the stream and makes it again.
    pub fn recreate(&mut self) {
        let store = Store::new(self.store.limits, self.now());
        self.restore(store);
    }

    /// Puts a copy in the stream's place, with the copy's date. An empty one is a memory stream after a restart.
    pub fn restore(&mut self, mut copy: Store) {
        let now = self.now();
        copy.note_what_returns(&self.store);
        self.earlier.push((std::mem::replace(&mut self.store, copy), now));
        self.store.expire(now);
        self.lagging = None;
    }
}
