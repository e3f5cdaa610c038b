//! An audience's turn: a bounded amount of each kind of work, and the one timer.

use super::{
    audience::{Audience, TICK_MS, TURN, WRITE},
    subscriber::Phase,
};
use crate::{process::clock, protocol::control_event::Ending};

/// How often an audience that is held back looks whether it still is.
const HELD_BACK_MS: u64 = 20;

impl Audience {
    /// Does a bounded amount of work, and tells whether more is waiting.
    pub fn turn(&mut self) -> bool {
        self.now = clock::steady_ms();
        if self.conditions.update(&self.state, &self.channel) {
            self.enlist_if(|_| true);
        }
        if self.now >= self.next_tick {
            self.enlist_revoked();
            self.tick();
        }
        for key in self.wakers.take() {
            self.enlist(key);
        }
        while let Some(renewal) = self.renewals.finished() {
            self.with(renewal.key, |audience| audience.renew(renewal));
        }
        self.is_held_back = self.must_hold_back();
        let has_more_to_sweep = !self.is_held_back && self.route_and_sweep();
        self.work = 0;
        self.evict();
        while self.work < TURN
            && let Some(key) = self.attention.pop_front()
        {
            self.attend(key);
        }
        self.work = 0;
        let has_more_to_read = !self.is_held_back && self.catch_up();
        self.count_writes();
        let has_new_rounds = !self.is_held_back && self.groups.waiting() > 0;
        has_more_to_sweep
            || has_more_to_read
            || has_new_rounds
            || !(self.attention.is_empty() && self.evictions.is_empty())
    }

    /// When it needs a turn even if nothing happens, on the steady clock.
    pub fn next_turn(&self) -> u64 {
        if self.is_held_back { self.next_tick.min(self.now + HELD_BACK_MS) } else { self.next_tick }
    }

    fn tick(&mut self) {
        let now = self.now;
        self.next_tick = (now / TICK_MS + 1) * TICK_MS;
        let (mut lagging, mut starved, feed_is_starved) = (0, 0, self.feed.starvation().is_some());
        self.enlist_if(|subscriber| {
            let is_held_up = subscriber.link.is_blocked();
            lagging += i64::from((is_held_up || subscriber.phase != Phase::Live) && !subscriber.cursor.is_replaying());
            starved += u64::from(subscriber.count_hunger(feed_is_starved));
            subscriber.is_heartbeat_due(now)
                || subscriber.is_starved()
                || now >= subscriber.deadline
                || if is_held_up { subscriber.link.is_stalled(now) } else { subscriber.phase == Phase::Paused }
        });
        self.choose_evictions();
        if starved > 0 {
            self.report_starved(starved);
        }
        self.channel.metrics.lagging_readers.inc_by(lagging - std::mem::replace(&mut self.lagging, lagging));
    }

    fn attend(&mut self, key: u32) {
        let (now, Some(subscriber)) = (self.now, self.subscribers.get_mut(key as usize)) else { return };
        subscriber.listed = false;
        self.work += if subscriber.link.is_blocked() { WRITE } else { 1 };
        let is_gone = subscriber.link.resume(now).is_err();
        match subscriber.phase {
            Phase::Leaving(ending) if is_gone || !subscriber.may_have_unread(ending) || now >= subscriber.deadline => {
                self.remove(key, ending);
            }
            Phase::Leaving(_) => {}
            _ if is_gone => self.remove(key, Ending::ClientClosed),
            _ if subscriber.link.is_stalled(now) => self.remove(key, Ending::Stalled),
            _ if subscriber.is_starved() => self.send_away_starved(key),
            _ => self.with(key, |audience| {
                if audience.review(key)? {
                    audience.tell_presence(key)?;
                    audience.bring_up_to_date(key)?;
                }
                let subscriber = &mut audience.subscribers[key as usize];
                if subscriber.is_heartbeat_due(now) {
                    audience.work += WRITE;
                    subscriber.heartbeat(&audience.channel.metrics, now)?;
                }
                Ok(())
            }),
        }
    }
}
