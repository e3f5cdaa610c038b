//! What publishers were told, and which of it NATS has lost since.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    ops::Range,
    time::Instant,
};

/// An event that was acknowledged.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Its idempotency key, which its data begins with.
    pub key: String,
    pub topic: String,
    pub name: &'static str,
    pub bytes: usize,
    pub sequence: u64,
    pub first_sent: Instant,
    /// The eras in which the stream had it. Each loss begins one.
    pub eras: Range<usize>,
}

impl Entry {
    /// One that is about to be sent.
    pub fn new(key: String, topic: String, name: &'static str, bytes: usize) -> Self {
        Self { key, topic, name, bytes, sequence: 0, first_sent: Instant::now(), eras: 0..0 }
    }
}

/// From a fault that may cost events, until publishing goes on.
pub struct Loss {
    pub began: Instant,
    pub ended: Option<Instant>,
}

#[derive(Default)]
pub struct Ledger {
    pub entries: RefCell<Vec<Entry>>,
    pub losses: RefCell<Vec<Loss>>,
    pub counts: RefCell<BTreeMap<String, u64>>,
    /// The key of the event that each sequence holds now.
    taken: RefCell<HashMap<u64, String>>,
}

impl Ledger {
    pub fn count(&self, what: impl ToString, more: u64) {
        *self.counts.borrow_mut().entry(what.to_string()).or_default() += more;
    }

    pub fn era(&self) -> usize {
        self.losses.borrow().len()
    }

    pub fn is_losing(&self) -> bool {
        self.losses.borrow().last().is_some_and(|loss| loss.ended.is_none())
    }

    pub fn acknowledge(&self, entry: Entry) {
        let taken = self.taken.borrow_mut().insert(entry.sequence, entry.key.clone());
        assert_eq!(taken, None, "two events were acknowledged under one sequence: {entry:?}");
        self.entries.borrow_mut().push(Entry { eras: self.era()..usize::MAX, ..entry });
        self.count("events acknowledged", 1);
    }

    /// No publish may be under way from here to `end_loss`.
    pub fn begin_loss(&self) {
        self.losses.borrow_mut().push(Loss { began: Instant::now(), ended: None });
    }

    /// The stream has come back with nothing past `last_sequence`.
    pub fn end_loss(&self, last_sequence: u64) {
        for entry in self.entries.borrow_mut().iter_mut().filter(|entry| entry.sequence > last_sequence) {
            entry.eras.end = entry.eras.end.min(self.era());
        }
        self.taken.borrow_mut().retain(|sequence, _| *sequence <= last_sequence);
        self.losses.borrow_mut().last_mut().unwrap().ended = Some(Instant::now());
    }
}
