//! Has a namespace's busy audiences divide a turn between them.
//!
//! A burst is fast because publishers get in between turns, so that each write has more to carry. If five channels each
//! took a whole turn first, as for pages that read all five, their publishers would get in a fifth as often.

use std::collections::HashMap;

use super::audience::TURN;
use crate::shares::Namespace;

/// With more of them, each keeps this part, so that publishers can't starve their rounds.
const MOST_PARTS: usize = 5;

/// How many of each namespace's audiences had work left after their last turns.
#[derive(Default)]
pub struct Busy(HashMap<*const Namespace, usize>);

impl Busy {
    pub fn note(&mut self, namespace: *const Namespace, was_busy: bool, is_busy: bool) {
        if was_busy != is_busy {
            let count = self.0.remove(&namespace).unwrap_or(0) + usize::from(is_busy) - usize::from(was_busy);
            self.0.extend((count > 0).then_some((namespace, count)));
        }
    }

    pub fn part_of_turn(&self, namespace: *const Namespace) -> usize {
        TURN / self.0.get(&namespace).map_or(1, |count| MOST_PARTS.min(*count))
    }
}
