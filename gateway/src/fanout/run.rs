//! Live events for a subscriber that follows one run. Its group's log has all of the topic's runs, with their markers.

use super::{
    audience::{Audience, LONGEST_VISIT, WRITE},
    progress::{ONE_WRITE, chunk_of},
    subscriber::Phase,
};
use crate::protocol::control_event::Ending;

impl Audience {
    /// Its link must not be blocked. The stream ends only once that has taken the run's last event.
    pub fn follow_run(&mut self, key: u32) -> Result<(), Ending> {
        let subscriber = &mut self.subscribers[key as usize];
        let group = self.groups.get(subscriber.membership);
        while !subscriber.link.is_blocked() {
            subscriber.cursor.outcome().map_or(Ok(()), |outcome| Err(Ending::Run(outcome)))?;
            if self.work >= LONGEST_VISIT {
                self.enlist(key);
                break;
            }
            if !self.progress.is_in_step(subscriber, group) {
                subscriber.phase = Phase::Behind;
                self.line.join(key, &subscriber.cursor);
                break;
            }
            subscriber.phase = Phase::Live;
            let (lacking, envelope) =
                (group.log_after(subscriber.cursor.position.sequence), group.subscription.envelope);
            if lacking.is_empty() {
                self.progress.settle(subscriber, group);
                break;
            }
            let (events, _) = subscriber.cursor.take_of_run(lacking, envelope, ONE_WRITE);
            if let Some(chunk) = chunk_of(&events, &group.subscription, "") {
                (self.work, self.written) = (self.work + WRITE + chunk.len() / 2048, self.written + chunk.len());
                subscriber.send(&chunk, events.len(), &self.channel.metrics, self.now)?;
            }
        }
        Ok(())
    }
}
