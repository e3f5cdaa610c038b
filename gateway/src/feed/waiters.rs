//! The long polls that wait for a feed's next events. An event wakes only those that want it.

use std::sync::Arc;

use slab::Slab;
use tokio::sync::Notify;

use super::index::Index;
use crate::protocol::{event::Event, filter::Filter, position::Position};

/// What finding an event's polls may take, in matches against a pattern.
const MATCHES_A_WAITER: usize = 2;
const SPARE_MATCHES: usize = 1024;

#[derive(Default)]
pub struct Waiters {
    /// Of those that haven't been woken.
    index: Index,
    waiters: Slab<Waiter>,
}

struct Waiter {
    filter: Filter,
    wake: Arc<Notify>,
    /// The feed's head when it was woken. Up to there it had no event for this waiter.
    woken_at: Option<Position>,
}

impl Waiters {
    pub fn add(&mut self, filter: &Filter) -> (u32, Arc<Notify>) {
        let (key, wake) = (self.waiters.vacant_key() as u32, Arc::new(Notify::new()));
        self.index.insert(&filter.topics, key);
        self.waiters.insert(Waiter { filter: filter.clone(), wake: wake.clone(), woken_at: None });
        (key, wake)
    }

    /// Ends the wait if it hasn't ended, and tells how far the feed had got with no event for it.
    pub fn wake(&mut self, key: u32, head: Position) -> Position {
        let waiter = &mut self.waiters[key as usize];
        *waiter.woken_at.get_or_insert_with(|| {
            self.index.remove(&waiter.filter.topics, key);
            waiter.wake.notify_one();
            head
        })
    }

    /// Call with the head that precedes the event.
    pub fn offer(&mut self, event: &Event, head: Position) {
        if self.waiters.is_empty() {
            return;
        }
        let (mut wanted, mut matches) = (Vec::new(), 0);
        let most = MATCHES_A_WAITER * self.waiters.len() + SPARE_MATCHES;
        let is_cheap = self.index.candidates(&event.topic).all(|key| {
            let filter = &self.waiters[key as usize].filter;
            wanted.extend(filter.wants(event).then_some(key));
            matches += filter.topics.len();
            matches <= most
        });
        if !is_cheap {
            // The ring is locked meanwhile. Woken, each poll looks for itself, in its own turn.
            return self.wake_all(head);
        }
        for key in wanted {
            self.wake(key, head);
        }
    }

    pub fn wake_all(&mut self, head: Position) {
        self.index = Index::default();
        for (_, waiter) in self.waiters.iter_mut().filter(|(_, waiter)| waiter.woken_at.is_none()) {
            waiter.woken_at = Some(head);
            waiter.wake.notify_one();
        }
    }

    pub fn remove(&mut self, key: u32) {
        self.wake(key, Position::default());
        self.waiters.remove(key as usize);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::protocol::query::Query;

    #[test]
    fn an_event_wakes_only_those_that_want_it_and_tells_them_what_they_may_skip() {
        let mut waiters = Waiters::default();
        let [mine, named, theirs] = ["topic=u.1&topic=u.*", "topic=u.1&event=paid", "topic=v"]
            .map(|query| waiters.add(&Query(query).read_request().unwrap().filter));
        for (sequence, topic) in (1..).zip(["w", "u.1", "u.1"]) {
            waiters.offer(&Event::new(Position::bare(sequence), topic, None, b""), Position::bare(sequence - 1));
        }
        let woken = [&mine, &named, &theirs].map(|(_, wake)| wake.notified().now_or_never().is_some());
        assert_eq!(woken, [true, false, false]);
        assert_eq!([mine.0, theirs.0].map(|key| waiters.wake(key, Position::bare(3)).sequence), [1, 3]);
    }
}
