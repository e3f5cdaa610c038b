//! Keeps the messages that a listing has asked for by name, which spares a small snapshot two round trips to NATS.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    history::{page::Page, scan::Scanner},
    log::{Stored, format},
    protocol::position::Position,
};

/// The most that one listing keeps, in bytes.
const MOST_BYTES: u64 = 16 * 1024;

#[derive(Default)]
pub struct Fetched {
    by_sequence: BTreeMap<u64, Stored>,
    bytes: u64,
}

impl Fetched {
    pub fn keep(&mut self, message: Stored) {
        self.bytes += message.size();
        // Behind a leaf node, a message may have come without its payload.
        if self.bytes <= MOST_BYTES && !message.payload.is_empty() {
            self.by_sequence.insert(message.sequence, message);
        }
    }

    /// A page with the events of these sequences and no others. `None` unless it has them all.
    pub async fn into_page(mut self, scanner: &Scanner, epoch: u32, sequences: &[u64]) -> Option<Arc<Page>> {
        let messages = sequences.iter().map(|sequence| self.by_sequence.remove(sequence));
        let mut page = Page::empty(epoch, Position::default());
        for message in messages.collect::<Option<Vec<_>>>()? {
            page.push_shared(format::position(&message), scanner.large.decode(&scanner.log, message).await);
        }
        scanner.log.metrics.history_messages.inc_by(sequences.len() as u64);
        Some(Arc::new(page))
    }
}
