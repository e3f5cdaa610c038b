//! Gathers the events of one poll's answer.

use std::{sync::Arc, time::Duration};

use tokio::{task::yield_now, time::Instant};

use crate::{
    feed::{Cursor, Feed, Step, WriteBudget},
    protocol::{event::Event, poll_answer::PollAnswer, position::Gap, refusal::Refusal, request::ReadRequest},
    shares::{Held, Resource},
};

/// An answer stops growing at this size, whatever its `limit`.
const MOST_BYTES: usize = 1 << 20;
/// A search for a rare topic in a long history stops after this, and gives how far it got.
const LONGEST_SEARCH: Duration = Duration::from_secs(10);

pub struct Gathered {
    pub cursor: Cursor,
    gap: Option<Gap>,
    events: Vec<Arc<Event>>,
    held: Held,
}

impl Gathered {
    pub fn new(feed: &Feed, cursor: Cursor, gap: Option<Gap>) -> Self {
        Self { cursor, gap, events: Vec::new(), held: feed.log.account.hold(Resource::Answers, 0) }
    }

    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    /// Whether there is something to answer with.
    pub fn has_news(&self) -> bool {
        self.has_events() || self.gap.is_some() || self.cursor.outcome().is_some()
    }

    /// Takes what is there now, up to `limit` events. A gap is always the first thing in an answer.
    pub async fn gather(&mut self, feed: &Feed, request: &ReadRequest, limit: usize) -> Result<(), Refusal> {
        let (give_up, mut bytes) = (Instant::now() + LONGEST_SEARCH, 0);
        while self.events.len() < limit && bytes < MOST_BYTES && Instant::now() < give_up {
            self.cursor.arrive();
            let mut cursor = self.cursor.clone();
            let budget = WriteBudget { bytes: MOST_BYTES - bytes, events: limit - self.events.len() };
            match cursor.advance(feed, request, budget).await? {
                Step::End => break,
                Step::Gap(_) if self.has_events() => break,
                Step::Gap(gap) => self.gap = self.gap.or(Some(gap)),
                Step::Events(events) => {
                    self.held.grow(events.iter().map(|event| event.weight).sum())?;
                    bytes += events.iter().map(|event| request.encoding.frame(event).len()).sum::<usize>();
                    self.events.extend(events);
                }
            }
            self.cursor = cursor;
            self.cursor.arrive();
            // On a busy channel there would be more to look through after every pause.
            if self.cursor.is_at_head(feed) {
                break;
            }
            yield_now().await;
        }
        Ok(())
    }

    /// The answer, and the share of memory that its events take.
    pub fn finish(self) -> (PollAnswer, Held) {
        let Self { cursor, gap, events, held } = self;
        (PollAnswer { events, last_event_id: cursor.id(), gap, end: cursor.outcome() }, held)
    }
}
