//! Idempotency keys. NATS holds each in memory for its stream's duplicate window, whatever the stream's limits.

use std::time::Duration;

use crate::shares::Held;

/// What NATS holds for a key beside its text. Measured on 2.15: 93 to 99 bytes, and more while its table grows.
const OVERHEAD: usize = 128;

pub fn cost(key_bytes: usize) -> usize {
    OVERHEAD + key_bytes
}

/// The memory of keys that are being sent. It stays spent for the window, also if the sender goes away.
pub struct Charge(Option<(Held, Duration)>);

impl Charge {
    pub const NONE: Self = Self(None);

    pub fn new(held: Held, window: Duration) -> Self {
        Self(Some((held, window)))
    }

    /// For a key that NATS had already, or is known not to have taken.
    pub fn refund(&mut self, key: &str) {
        if let Some((held, _)) = &mut self.0 {
            held.resize(held.amount().saturating_sub(cost(key.len())));
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some((held, window)) = self.0.take().filter(|(held, _)| held.amount() > 0) {
            held.keep_for(window);
        }
    }
}
