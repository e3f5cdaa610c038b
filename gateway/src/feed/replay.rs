//! What is left of a reader's replay: how far it must get before `ready`, and which events its snapshot wants.

use std::sync::Arc;

use tokio::time::Instant;

use crate::{
    history::{List, Listing, View},
    protocol::position::Position,
};

#[derive(Clone)]
pub struct Replay {
    /// The stream's end when the replay began.
    pub end: Position,
    /// From `earliest`: what was gone before the replay began is no gap.
    pub takes_what_is_left: bool,
    /// Nothing has been read yet, so the start may still move with the stream's.
    pub floating: bool,
    /// See [`View::freshness`].
    pub read_since: Option<Instant>,
    pub snapshot: Option<Snapshot>,
    /// `ready` waits for this sequence too. A topic that changed during a snapshot has its last event past the end.
    pub changed_through: u64,
    /// The reader's id while its position has no time, as at a message that is gone. An id without one hides a reset.
    pub last_timed: Position,
}

#[derive(Clone)]
pub enum Snapshot {
    Awaited(Listing),
    /// Up to the replay's end, only these events are wanted.
    Listed(Arc<List>),
}

impl Replay {
    /// A plain replay of what follows `start`. The position before the stream's first message borrows that one's time.
    pub fn after(start: Position, view: &View) -> Self {
        let before_first = Position::bare(view.stream.first_sequence.saturating_sub(1));
        Self {
            end: Position::end_of(&view.stream),
            takes_what_is_left: false,
            floating: false,
            read_since: view.freshness(start.sequence),
            snapshot: None,
            changed_through: 0,
            last_timed: if start == before_first { Position { time: view.stream.first_time, ..start } } else { start },
        }
    }

    pub fn listing(&self) -> Option<&Listing> {
        match self.snapshot.as_ref()? {
            Snapshot::Awaited(listing) => Some(listing),
            Snapshot::Listed(_) => None,
        }
    }

    pub fn list(&self) -> Option<&List> {
        match self.snapshot.as_ref()? {
            Snapshot::Awaited(_) => None,
            Snapshot::Listed(list) => Some(list),
        }
    }

    /// The snapshot's sequences that follow `after`, while there are any.
    pub fn listed(&self, after: u64) -> Option<&[u64]> {
        let list = self.list()?.sequences.as_ref()?;
        let through = |sequence| list.partition_point(|listed| *listed <= sequence);
        list.get(through(after)..through(self.end.sequence)).filter(|rest| !rest.is_empty())
    }
}
