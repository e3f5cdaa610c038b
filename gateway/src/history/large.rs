//! Holds a large event once, whether the ring has it or any number of pages that were read for different topics.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;

use crate::{
    log::{ChannelLog, Stored, format},
    protocol::{event::Event, position::Position},
};

/// The least payload that is worth looking up.
const SHARED: usize = 8 * 1024;
/// The least payload that is encoded on another thread.
const OFFLOADED: usize = 32 * 1024;

/// The large events that anybody holds, by sequence and time. The time tells an event from one before a reset.
#[derive(Default)]
pub struct LargeEvents(Mutex<HashMap<(u64, u64), Weak<Event>>>);

impl LargeEvents {
    fn get(&self, position: Position) -> Option<Arc<Event>> {
        self.0.lock().get(&(position.sequence, position.time))?.upgrade()
    }

    /// The event, or its equal if that is held already.
    pub fn share(&self, event: Event) -> Arc<Event> {
        if event.size() < SHARED {
            return Arc::new(event);
        }
        let mut events = self.0.lock();
        if events.len() == events.capacity() {
            events.retain(|_, event| event.strong_count() > 0);
            let held = events.len();
            events.shrink_to(2 * held);
            events.reserve(held);
        }
        let known = events.entry((event.position.sequence, event.position.time)).or_default();
        // Only the pump's copy can carry the trace of its delivery.
        let event = known.upgrade().filter(|_| event.delivery.is_none()).unwrap_or_else(|| Arc::new(event));
        *known = Arc::downgrade(&event);
        event
    }

    /// The event of a message from the past. `None` if the message is no part of the channel.
    pub async fn decode(self: &Arc<Self>, log: &ChannelLog, message: Stored) -> Option<Arc<Event>> {
        let position = format::position(&message);
        if message.payload.len() >= SHARED
            && let Some(event) = self.get(position)
        {
            return Some(event);
        }
        if message.payload.len() < OFFLOADED {
            return log.event(&message).map(|event| self.share(event));
        }
        log.note(&message);
        let (large, prefix) = (self.clone(), log.subject_prefix.clone());
        // Another reader may have encoded it while this one waited for a thread.
        let encode = move || large.get(position).or_else(|| Some(large.share(format::read_event(&message, &prefix)?)));
        Box::pin(log.account.offload(encode)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_shared_while_it_is_held_and_never_with_another_of_its_sequence() {
        let large = LargeEvents::default();
        let share = |sequence, time| large.share(Event::new(Position { sequence, time }, "t", None, &[b'x'; SHARED]));
        let first = share(1, 1);
        (2..1000).for_each(|sequence| drop(share(sequence, 1)));
        assert!(Arc::ptr_eq(&first, &share(1, 1)) && !Arc::ptr_eq(&first, &share(1, 2)));
        assert!(large.0.lock().len() < 16);
    }
}
