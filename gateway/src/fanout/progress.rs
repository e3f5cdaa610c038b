//! How far an audience has got in its feed, and the writes that its members share.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;

use super::{connections::Key, groups::Group, subscription::Subscription};
use crate::{
    feed::{Feed, WriteBudget},
    link::{Chunk, Draft},
    protocol::{encoding::Encoding, event::Event, position::Position},
};

/// The most in one write, and so the most that a slow reader holds, but for a single larger event.
pub const ONE_WRITE: WriteBudget = WriteBudget { bytes: 64 * 1024, events: usize::MAX };
const KEPT_WRITES: usize = 4;
/// A frame of this size is written from where the event keeps it. Smaller ones are cheaper to copy together.
const WORTH_SHARING: usize = 2048;

pub struct Progress {
    pub epoch: u32,
    /// Every event up to here has been put on the logs that want it.
    pub routed: Position,
    /// Routed events with their number of subscribers: those of the cycle under way, and those that came since.
    /// A cycle gives a round to each group that was waiting when it began, so at its end its events are sent.
    pub cycle: Vec<(Arc<Event>, usize)>,
    pub next_cycle: Vec<(Arc<Event>, usize)>,
    pub rounds_left: usize,
    pub weight: usize,
    /// The step of `weight` that the channel was last found to have capacity for.
    pub checked_step: usize,
    /// The last few, since a group's members mostly lack the same events.
    pub writes: VecDeque<Write>,
}

pub struct Write {
    group: u32,
    first: u64,
    /// How many events the log had from `first` on, of which `events` fit.
    offered: usize,
    pub events: usize,
    pub chunk: Chunk,
}

/// An event's frame in one encoding, as bytes that a chunk can share.
struct SharedFrame(Arc<Event>, Encoding);

impl AsRef<[u8]> for SharedFrame {
    fn as_ref(&self) -> &[u8] {
        self.1.frame(&self.0).as_bytes()
    }
}

/// The frames of `events`, and then `more`.
pub fn chunk_of(events: &[Arc<Event>], encoding: Encoding, more: &str) -> Option<Chunk> {
    let lengths = events.iter().map(|event| encoding.frame(event).len());
    let mut draft = Draft::with_capacity(lengths.filter(|length| *length < WORTH_SHARING).sum::<usize>() + more.len());
    for event in events {
        let around = encoding.is_bare().then(|| Encoding::around(event));
        around.iter().flat_map(|(before, _)| before).for_each(|text| draft.push(text));
        match encoding.frame(event) {
            text if text.len() < WORTH_SHARING => draft.push(text),
            _ => draft.share(Bytes::from_owner(SharedFrame(event.clone(), encoding))),
        }
        around.iter().for_each(|(_, after)| draft.push(after));
    }
    draft.push(more);
    draft.seal()
}

impl Progress {
    pub fn new(feed: &Feed) -> Self {
        let ((epoch, routed), (cycle, next_cycle, writes)) = (feed.head(), Default::default());
        Self { epoch, routed, cycle, next_cycle, rounds_left: 0, weight: 0, checked_step: 0, writes }
    }

    /// Whether the group's log has all that the subscription lacks.
    pub fn is_in_step(&self, subscription: &Subscription, group: &Group<Key>) -> bool {
        let cursor = &subscription.cursor;
        cursor.epoch == self.epoch && cursor.position.sequence >= group.floor && !cursor.is_replaying()
    }

    /// Moves a subscription that lacks nothing past the events of others.
    pub fn settle(&self, subscription: &mut Subscription, group: &Group<Key>) {
        let sequence = subscription.cursor.position.sequence;
        if sequence < self.routed.sequence
            && self.is_in_step(subscription, group)
            && group.log_after(sequence).is_empty()
        {
            subscription.cursor.position = self.routed;
        }
    }

    pub fn write(&mut self, group: u32, lacking: &[Arc<Event>], encoding: Encoding) -> Option<&Write> {
        let (first, offered) = (lacking.first()?.position.sequence, lacking.len());
        let fits = |write: &Write| {
            (write.group, write.first) == (group, first) && (write.offered == offered || write.events < write.offered)
        };
        if let Some(place) = self.writes.iter().position(fits) {
            return self.writes.get(place);
        }
        let events = ONE_WRITE.fits(lacking.iter(), encoding);
        self.writes.truncate(KEPT_WRITES - 1);
        self.writes.push_front(Write {
            group,
            first,
            offered,
            events,
            chunk: chunk_of(&lacking[..events], encoding, "")?,
        });
        self.writes.front()
    }
}
