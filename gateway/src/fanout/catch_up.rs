//! Serves the subscribers that aren't in step: replays, snapshots, slow readers, and all after a gap.
//!
//! Each takes one page at a time from the feed and goes to the back of the line, and only while its
//! link takes bytes. So memory doesn't grow with their number, and none can starve the live ones.

use tracing::debug;

use super::{
    audience::{Audience, TURN, WRITE},
    line::Read,
    progress::chunk_of,
    subscriber::Phase,
};
use crate::{feed::cursor::Step, protocol::control_event::Ending, shares::is_time_to_yield};

impl Audience {
    /// Tells whether it stopped with work left.
    pub fn catch_up(&mut self) -> bool {
        while self.work < TURN {
            // A read that the ring can serve is done in the course of polling it.
            if self.work > 0 && is_time_to_yield() {
                break;
            }
            if let Some(read) = self.line.finished() {
                self.work += 4;
                self.with(read.subscriber, |audience| audience.take(read));
            } else if let Some(key) = self.line.next_up() {
                self.begin_read(key);
            } else {
                return false;
            }
        }
        true
    }

    fn begin_read(&mut self, key: u32) {
        let Some(subscriber) = self.subscribers.get_mut(key as usize).filter(|found| found.phase == Phase::Behind)
        else {
            return;
        };
        let subscription = self.groups.get(subscriber.membership).subscription.clone();
        subscriber.phase =
            Phase::Reading(self.line.begin(key, subscriber.cursor.clone(), self.feed.clone(), subscription));
    }

    fn take(&mut self, Read { subscriber: key, ticket, cursor, step, .. }: Read) -> Result<(), Ending> {
        let is_awaited = |audience: &Self| {
            audience.subscribers.get(key as usize).is_some_and(|found| found.phase == Phase::Reading(ticket))
        };
        // A review may change the subscription that the read was made for.
        if !is_awaited(self) || !self.review(key)? || !is_awaited(self) {
            return Ok(());
        }
        let (subscriber, metrics) = (&mut self.subscribers[key as usize], &self.channel.metrics);
        subscriber.phase = Phase::Paused;
        let (events, mut words) = match step {
            Ok(Step::Events(events)) => (events, String::new()),
            Ok(Step::Gap(gap)) => (Vec::new(), subscriber.gap(gap, metrics)),
            Ok(Step::End) => return Ok(()),
            Err(error) => {
                debug!(channel = metrics.channel, %error, "a subscriber can't catch up for now");
                self.line.last_error = Some((self.now, error));
                return Ok(());
            }
        };
        if cursor.position != subscriber.cursor.position && !subscriber.is_starved() {
            subscriber.hungry_ticks = 0;
        }
        subscriber.cursor = cursor;
        let subscription = &self.groups.get(subscriber.membership).subscription;
        words += &subscriber.arrive(subscription, events.len());
        if let Some(chunk) = chunk_of(&events, subscription, &subscriber.words(&words)) {
            (self.work, self.written) = (self.work + WRITE + chunk.len() / 2048, self.written + chunk.len());
            subscriber.send(&chunk, events.len(), metrics, self.now)?;
        }
        self.tell_presence(key)?;
        self.bring_up_to_date(key)
    }
}
