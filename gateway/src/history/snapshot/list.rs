//! The sequences that a snapshot consists of.

use std::sync::Arc;

use crate::{history::page::Page, shares::Held};

pub struct List {
    /// In ascending order. `None` if each event is its topic's last.
    pub sequences: Option<Box<[u64]>>,
    /// It has so many topics that some are likely to change while it is read.
    pub is_wide: bool,
    /// All of its events, if they are few and small and the listing has brought them. They then needn't be read again.
    pub events: Option<Arc<Page>>,
    /// The sequences of the messages that [can't be asked for](crate::log::ChannelLog::may_ask_for), in order.
    pub(super) oversized: Vec<u64>,
    /// The size of the largest of the others.
    pub(super) largest: u64,
    pub(super) _memory: Option<Held>,
}

impl List {
    /// The most that one of its messages takes, unless that is oversized.
    pub fn size_of(&self, sequence: u64) -> Option<u64> {
        self.oversized.binary_search(&sequence).is_err().then_some(self.largest)
    }
}
