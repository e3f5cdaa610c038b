//! A value that tasks can wait on.
//!
//! Tokio's `watch` wakes its waiters in a random order. This wakes them in the order in which they came, so that a
//! seed of the simulation repeats exactly.

use parking_lot::Mutex;
use tokio::sync::{Notify, futures::Notified};

#[derive(Default)]
pub struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T: Clone> Signal<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    pub fn set(&self, value: T) {
        *self.value.lock() = value;
        self.changed.notify_waiters();
    }

    /// Ends at the first [`set`](Self::set) after this call.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Waits until the value passes the test.
    pub async fn wait_for(&self, test: impl Fn(&T) -> bool) -> T {
        loop {
            let (changed, value) = (self.changed(), self.get());
            if test(&value) {
                return value;
            }
            changed.await;
        }
    }
}
