//! Divides reconciles among the namespaces that have work, so that none waits behind another's backlog. No I/O.

use std::collections::{HashMap, HashSet, VecDeque};

use tidegate_core::names::ChannelId;

/// How many run at once for a namespace that is alone. Each that has work gets an equal part, and at least one.
pub const SHARED: usize = 16;

#[derive(Default)]
struct Queue {
    running: usize,
    waiting: VecDeque<ChannelId>,
    /// Those in `waiting` that haven't had a turn since they were put there.
    is_waiting: HashSet<ChannelId>,
}

#[derive(Default)]
pub struct Turns(HashMap<String, Queue>);

impl Turns {
    /// Tells whether the channel may be reconciled now. If not, an [`end`](Self::end) will name it.
    pub fn begin(&mut self, id: &ChannelId) -> bool {
        let others = self.0.len() - usize::from(self.0.contains_key(id.namespace()));
        let queue = self.0.entry(id.namespace().to_owned()).or_default();
        let is_free = queue.running < share(others + 1);
        if is_free {
            queue.running += 1;
            queue.is_waiting.remove(id);
        } else if queue.is_waiting.insert(id.clone()) {
            queue.waiting.push_back(id.clone());
        }
        is_free
    }

    /// Gives the channels to wake in this one's place: up to two, so that a share that has grown fills up.
    pub fn end(&mut self, id: &ChannelId, exists: impl Fn(&ChannelId) -> bool) -> Vec<ChannelId> {
        let share = share(self.0.len());
        let Some(queue) = self.0.get_mut(id.namespace()) else { return Vec::new() };
        queue.running = queue.running.saturating_sub(1);
        let waiting = std::iter::from_fn(|| queue.waiting.pop_front());
        let next = waiting.filter(|id| queue.is_waiting.remove(id) && exists(id));
        let next = next.take(share.saturating_sub(queue.running).min(2)).collect();
        if queue.running == 0 && queue.waiting.is_empty() {
            self.0.remove(id.namespace());
        }
        next
    }
}

fn share(namespaces: usize) -> usize {
    (SHARED / namespaces.max(1)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(namespace: usize, channel: usize) -> ChannelId {
        ChannelId::new(&format!("n{namespace}"), &format!("c{channel}")).unwrap()
    }

    #[test]
    fn a_backlog_holds_up_no_other_namespace() {
        let mut turns = Turns::default();
        assert_eq!((0..1000).filter(|n| turns.begin(&id(0, *n))).count(), SHARED);
        assert!(turns.begin(&id(1, 0)));
        assert_eq!(turns.end(&id(0, 0), |_| true), [], "it is above its half");
        turns.end(&id(1, 0), |_| true);
        assert_eq!(turns.end(&id(0, 1), |_| true), [id(0, SHARED), id(0, SHARED + 1)]);
    }

    #[test]
    fn every_channel_that_still_exists_gets_its_turn_in_any_order_of_events() {
        for seed in 0..50 {
            let (mut random, mut turns) = (fastrand::Rng::with_seed(seed), Turns::default());
            let mut woken: Vec<_> = (0..300).map(|n| id(random.usize(..=seed as usize), n)).collect();
            let exists = |id: &ChannelId| !id.name().ends_with('7');
            let mut owed: HashSet<_> = woken.iter().filter(|id| exists(id)).cloned().collect();
            let mut running = Vec::new();
            while !woken.is_empty() || !running.is_empty() {
                if running.is_empty() || !woken.is_empty() && random.u8(..4) > 0 {
                    let id = woken.swap_remove(random.usize(..woken.len()));
                    running.extend(turns.begin(&id).then_some(id));
                } else {
                    let id = running.swap_remove(random.usize(..running.len()));
                    owed.remove(&id);
                    woken.extend(turns.end(&id, exists));
                }
            }
            assert_eq!((owed.len(), turns.0.len()), (0, 0), "seed {seed}");
        }
    }
}
