//! Keeps the last sequence of each subject, in 20 bytes however long its name. No I/O.
//!
//! A subject is known by 80 bits of a keyed hash. Among a million, two have the same once in 10^12 lists.

use std::hash::{BuildHasher, RandomState};

/// A sequence is kept as its distance from the stream's first, in this many bits.
const SEQUENCE_BITS: u32 = 48;
const SEQUENCE_MASK: u64 = (1 << SEQUENCE_BITS) - 1;

#[derive(Default)]
pub struct Latest {
    /// The hash, and below it the sequence, so that sorting brings a subject's entries together and in order.
    entries: Vec<[u64; 2]>,
    /// How many entries it takes before it must be [compacted](Self::compact).
    capacity: usize,
    first: u64,
    keys: RandomState,
}

impl Latest {
    /// The memory that this many subjects take.
    pub fn bytes_for(subjects: usize) -> usize {
        Self::capacity_for(subjects) * size_of::<[u64; 2]>()
    }

    fn capacity_for(subjects: usize) -> usize {
        subjects + subjects / 4 + 256
    }

    /// For about this many subjects, with sequences from `first` on.
    pub fn new(subjects: usize, first: u64) -> Self {
        let capacity = Self::capacity_for(subjects);
        Self { entries: Vec::with_capacity(capacity), capacity, first, keys: RandomState::new() }
    }

    pub fn bytes(&self) -> usize {
        self.capacity * size_of::<[u64; 2]>()
    }

    pub fn entries(&self) -> usize {
        self.entries.len()
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.capacity
    }

    pub fn push(&mut self, subject: &str, sequence: u64) {
        // A replica may still have a message that the leader has dropped.
        let Some(distance) = sequence.checked_sub(self.first) else { return };
        let [high, low] = [0_u8, 1].map(|half| self.keys.hash_one((half, subject)));
        self.entries.push([high, low & !SEQUENCE_MASK | distance.min(SEQUENCE_MASK)]);
    }

    /// Drops the entries that are superseded, and grows if that leaves little capacity.
    pub fn compact(&mut self) {
        self.drop_superseded();
        if self.entries.len() > self.capacity - self.capacity / 8 {
            self.capacity = Self::capacity_for(self.entries.len());
            self.entries.reserve_exact(self.capacity - self.entries.len());
        }
    }

    fn drop_superseded(&mut self) {
        self.entries.sort_unstable();
        self.entries.dedup_by(|later, kept| {
            let is_same_subject = later[0] == kept[0] && (later[1] ^ kept[1]) <= SEQUENCE_MASK;
            if is_same_subject {
                *kept = *later;
            }
            is_same_subject
        });
    }

    /// In ascending order, and in the memory that it has.
    pub fn into_sequences(mut self) -> Box<[u64]> {
        self.drop_superseded();
        let (mut words, mut is_sequence) = (self.entries.into_flattened(), true);
        words.retain_mut(|word| {
            *word = (*word & SEQUENCE_MASK) + self.first;
            is_sequence = !is_sequence;
            is_sequence
        });
        words.sort_unstable();
        words.into()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 32, ..ProptestConfig::default() })]

        #[test]
        fn it_keeps_what_a_map_would_whatever_it_expected(
            messages in vec((0..700_u32, 0..1_u64 << 40), 0..3000),
            expected in 0..1000_usize,
            first in 1..1_u64 << 60,
        ) {
            let (mut latest, mut map) = (Latest::new(expected, first), HashMap::new());
            for (subject, distance) in messages {
                if latest.is_full() {
                    latest.compact();
                }
                latest.push(&format!("u.{subject}"), first + distance);
                let last = map.entry(subject).or_insert(0);
                *last = (first + distance).max(*last);
            }
            prop_assert!(latest.bytes() <= Latest::bytes_for(expected.max(map.len())));
            let mut sequences = Vec::from_iter(map.into_values());
            sequences.sort_unstable();
            prop_assert_eq!(latest.into_sequences().into_vec(), sequences);
        }
    }
}
