//! How much one write, or one answer, may hold.

use std::sync::Arc;

use crate::protocol::{encoding::Encoding, event::Event};

/// One event always fits, even if it is larger.
#[derive(Clone, Copy)]
pub struct WriteBudget {
    pub bytes: usize,
    pub events: usize,
}

impl WriteBudget {
    /// How many of these events, from the first, fit.
    pub fn fits<'a>(self, events: impl Iterator<Item = &'a Arc<Event>>, encoding: Encoding) -> usize {
        let mut bytes = 0;
        let fitting = events.take(self.events).take_while(|event| {
            let first = bytes == 0;
            bytes += encoding.frame(event).len();
            first || bytes <= self.bytes
        });
        fitting.count()
    }
}
