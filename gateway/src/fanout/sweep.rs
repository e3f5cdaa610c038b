//! The hot path: routes the feed's new events to groups, and writes them to the members that keep up.

use std::mem;

use super::{
    audience::{Audience, LONGEST_VISIT, TURN, WRITE},
    groups::Visit,
    subscriber::Phase,
};
use crate::{
    process::clock,
    protocol::{control_event::Ending, position::Position},
    shares::Resource,
};

/// What routing may take of a turn, in matches of a short topic against a pattern. One event may take as much again.
const MATCHES: usize = 4096;
/// An audience's events in delivery are counted in steps of this, so that one that keeps up takes no lock.
const WEIGHT_STEP: usize = 64 * 1024;

impl Audience {
    /// Tells whether the feed has events that must wait for a later turn.
    pub fn route_and_sweep(&mut self) -> bool {
        let has_more = self.route();
        if !self.groups.is_routing() {
            self.work = 0;
            self.sweep();
        }
        self.count_weight();
        has_more
    }

    fn route(&mut self) -> bool {
        let mut matches = 2 * MATCHES;
        if self.groups.is_routing() {
            self.go_on_routing(&mut matches);
            return true;
        }
        loop {
            let (epoch, head) = self.feed.head();
            let progress = &mut self.progress;
            if (epoch, head.sequence) == (progress.epoch, progress.routed.sequence) {
                return false;
            }
            let Some(page) = self.feed.recent(progress.routed.sequence).filter(|page| page.epoch == progress.epoch)
            else {
                if self.groups.waiting() == 0 {
                    self.skip_to(epoch, head);
                }
                return true;
            };
            for event in page.events_after(progress.routed.sequence) {
                if matches < MATCHES || !self.has_room_to_route() {
                    return true;
                }
                self.groups.begin_routing(event.clone());
                if !self.go_on_routing(&mut matches) {
                    return true;
                }
            }
            self.progress.routed = page.end;
        }
    }

    /// Tells whether the event has reached all of its groups.
    fn go_on_routing(&mut self, matches: &mut usize) -> bool {
        let Some((event, members)) = self.groups.route(matches) else { return false };
        (self.progress.routed, self.progress.weight) = (event.position, self.progress.weight + event.weight);
        self.progress.next_pass.push((event, members));
        true
    }

    /// Logs keep their events alive even if the ring drops them, so they have a bound of their own.
    fn has_room_to_route(&mut self) -> bool {
        let weight = self.progress.weight;
        if weight < WEIGHT_STEP {
            return true;
        }
        self.count_weight();
        let is_new_step = std::mem::replace(&mut self.progress.checked_step, 0) != weight / WEIGHT_STEP;
        let has_room = weight <= self.state.memory.sweep_limit()
            && (!is_new_step || self.channel.account.has_room(Resource::Sweeps, WEIGHT_STEP));
        if has_room {
            self.progress.checked_step = weight / WEIGHT_STEP;
        }
        has_room
    }

    fn count_weight(&mut self) {
        self.in_delivery.resize(self.progress.weight / WEIGHT_STEP * WEIGHT_STEP);
    }

    /// The ring no longer has what follows. Each subscriber asks the feed, which has it or tells of the gap.
    fn skip_to(&mut self, epoch: u32, head: Position) {
        for (_, subscriber) in self.subscribers.iter_mut().filter(|(_, subscriber)| subscriber.phase == Phase::Live) {
            self.progress.settle(subscriber, self.groups.get(subscriber.membership));
            subscriber.phase = Phase::Paused;
        }
        (self.progress.epoch, self.progress.routed) = (epoch, head);
        self.progress.writes.clear();
        self.groups.set_floors(head.sequence);
        self.enlist_if(|subscriber| subscriber.phase == Phase::Paused);
    }

    fn sweep(&mut self) {
        while self.work < TURN || self.groups.waiting() == 0 {
            if self.progress.rounds_left == 0 && !self.begin_pass() {
                return self.progress.writes.clear();
            }
            self.work += 1;
            match self.groups.next_visit() {
                Some(Visit::Member(key)) => self.visit(key),
                Some(Visit::RoundOver) => self.progress.rounds_left -= 1,
                None => self.progress.rounds_left = 0,
            }
        }
    }

    /// Ends the last pass, and tells whether there is anything for another.
    fn begin_pass(&mut self) -> bool {
        let (progress, metrics) = (&mut self.progress, &self.channel.metrics);
        let now = if progress.pass.is_empty() { 0 } else { clock::unix().as_micros() as u64 };
        for (event, subscribers) in progress.pass.drain(..) {
            progress.weight -= event.weight;
            let delivery = event.delivery.as_ref();
            let trace = delivery.and_then(|span| span.sent(&metrics.channel, event.position.sequence, subscribers));
            if subscribers > 0 || trace.is_some() {
                metrics.delivery_latency.observe(now.saturating_sub(event.position.time) as f64 / 1e6, trace);
            }
        }
        mem::swap(&mut progress.pass, &mut progress.next_pass);
        progress.rounds_left = self.groups.waiting();
        progress.rounds_left > 0 || !progress.pass.is_empty()
    }

    fn visit(&mut self, key: u32) {
        let subscriber = &self.subscribers[key as usize];
        if subscriber.phase == Phase::Live && !subscriber.link.is_blocked() {
            self.with(key, |audience| if audience.review(key)? { audience.bring_up_to_date(key) } else { Ok(()) });
        }
    }

    /// Writes what the subscriber lacks if its group's log has that, and else puts it in line for the feed.
    pub fn bring_up_to_date(&mut self, key: u32) -> Result<(), Ending> {
        let subscriber = &mut self.subscribers[key as usize];
        let group = self.groups.get(subscriber.membership);
        if !matches!(subscriber.phase, Phase::Live | Phase::Paused) || subscriber.link.is_blocked() {
            return Ok(());
        }
        if self.is_held_back {
            subscriber.phase = Phase::Paused;
            return Ok(());
        }
        if subscriber.cursor.follows_run() {
            return self.follow_run(key);
        }
        if !self.progress.is_in_step(subscriber, group) {
            subscriber.phase = Phase::Behind;
            self.line.join(key, &subscriber.cursor);
            return Ok(());
        }
        subscriber.phase = Phase::Live;
        while !subscriber.link.is_blocked() {
            if self.work >= LONGEST_VISIT {
                // The rest comes from the log if that still has it, and else from the feed.
                self.enlist(key);
                return Ok(());
            }
            let lacking = group.log_after(subscriber.cursor.position.sequence);
            let Some(write) = self.progress.write(subscriber.membership.group, lacking, &group.subscription) else {
                break;
            };
            (self.work, self.written) =
                (self.work + WRITE + write.chunk.len() / 2048, self.written + write.chunk.len());
            subscriber.send(&write.chunk, write.events, &self.channel.metrics, self.now)?;
            subscriber.cursor.position = lacking[write.events - 1].position;
        }
        self.progress.settle(subscriber, group);
        Ok(())
    }
}
