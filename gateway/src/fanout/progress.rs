//! How far an audience has got in its feed, and the writes that its members share.

use std::{collections::VecDeque, ops::Deref, sync::Arc};

use bytes::Bytes;

use super::{groups::Group, subscriber::Subscriber};
use crate::{
    feed::{Feed, cursor::Room},
    link::{Chunk, Draft},
    protocol::{event::Event, position::Position, subscription::Subscription},
};

/// The most in one write, and so the most that a slow reader holds, but for a single larger event.
pub const ONE_WRITE: Room = Room { bytes: 64 * 1024, events: usize::MAX };
const KEPT_WRITES: usize = 4;
/// A frame of this size is written from where the event keeps it. Smaller ones are cheaper to copy together.
const WORTH_SHARING: usize = 2048;

pub struct Progress {
    pub epoch: u32,
    /// Every event up to here has been put on the logs that want it.
    pub routed: Position,
    /// Routed events with their number of subscribers: those of the pass under way, and those that came since.
    /// A pass gives a round to each group that was waiting when it began, so at its end its events are sent.
    pub pass: Vec<(Arc<Event>, usize)>,
    pub next_pass: Vec<(Arc<Event>, usize)>,
    pub rounds_left: usize,
    pub weight: usize,
    /// The step of `weight` that the channel was last found to have room for.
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

/// An event, as one kind of subscription gets it.
struct Frame<E> {
    event: E,
    envelope: bool,
    presence: bool,
}

impl<E: Deref<Target = Event>> Frame<E> {
    fn text(&self) -> &str {
        if self.presence { self.event.frame_beside_presence(self.envelope) } else { self.event.frame(self.envelope) }
    }
}

impl AsRef<[u8]> for Frame<Arc<Event>> {
    fn as_ref(&self) -> &[u8] {
        self.text().as_bytes()
    }
}

/// The frames of `events`, and then `more`.
pub fn chunk_of(events: &[Arc<Event>], subscription: &Subscription, more: &str) -> Option<Chunk> {
    let Subscription { envelope, presence, .. } = *subscription;
    let lengths = events.iter().map(|event| Frame { event: &**event, envelope, presence }.text().len());
    let mut draft = Draft::with_capacity(lengths.filter(|length| *length < WORTH_SHARING).sum::<usize>() + more.len());
    for event in events {
        match (Frame { event: &**event, envelope, presence }).text() {
            text if text.len() < WORTH_SHARING => draft.push(text),
            _ => draft.share(Bytes::from_owner(Frame { event: event.clone(), envelope, presence })),
        }
    }
    draft.push(more);
    draft.seal()
}

impl Progress {
    pub fn new(feed: &Feed) -> Self {
        let ((epoch, routed), (pass, next_pass, writes)) = (feed.head(), Default::default());
        Self { epoch, routed, pass, next_pass, rounds_left: 0, weight: 0, checked_step: 0, writes }
    }

    /// Whether the group's log has all that the subscriber lacks.
    pub fn is_in_step(&self, subscriber: &Subscriber, group: &Group) -> bool {
        let cursor = &subscriber.cursor;
        cursor.epoch == self.epoch && cursor.position.sequence >= group.floor && !cursor.is_replaying()
    }

    /// Moves a subscriber that lacks nothing past the events of others.
    pub fn settle(&self, subscriber: &mut Subscriber, group: &Group) {
        let sequence = subscriber.cursor.position.sequence;
        if sequence < self.routed.sequence && self.is_in_step(subscriber, group) && group.log_after(sequence).is_empty()
        {
            subscriber.cursor.position = self.routed;
        }
    }

    pub fn write(&mut self, group: u32, lacking: &[Arc<Event>], subscription: &Subscription) -> Option<&Write> {
        let (first, offered) = (lacking.first()?.position.sequence, lacking.len());
        let fits = |write: &Write| {
            (write.group, write.first) == (group, first) && (write.offered == offered || write.events < write.offered)
        };
        if let Some(place) = self.writes.iter().position(fits) {
            return self.writes.get(place);
        }
        let events = ONE_WRITE.fits(lacking.iter(), subscription.envelope);
        self.writes.truncate(KEPT_WRITES - 1);
        self.writes.push_front(Write {
            group,
            first,
            offered,
            events,
            chunk: chunk_of(&lacking[..events], subscription, "")?,
        });
        self.writes.front()
    }
}
