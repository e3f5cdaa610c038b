//! One stream's part in roster: the rooms that it keeps its subject in, and those that it is told of.

use std::{sync::Arc, task::Waker, time::Duration};

use super::{
    entry,
    rooms::Watch,
    roster::{Roster, State},
};
use crate::process::clock;

/// It leaves when dropped.
pub struct Attendance {
    roster: Arc<Roster>,
    keys: Box<[u32]>,
    watches: Box<[Watch]>,
    away_ms: u32,
}

impl Attendance {
    pub fn new(roster: &Arc<Roster>) -> Self {
        Self { roster: roster.clone(), keys: [].into(), watches: [].into(), away_ms: 0 }
    }

    /// Makes the stream count for this subject and info in these topics, instead of what it counted for.
    pub fn join(&mut self, channel: &str, topics: &[&str], member: Option<(&str, Option<&str>)>) {
        let State { own, rooms, .. } = &mut *self.roster.state.lock();
        let mut join = |topic, (subject, info)| own.join(rooms, &entry::room(channel, topic), subject, info);
        let keys = topics.iter().filter_map(|topic| Some(join(topic, member?))).collect();
        for key in std::mem::replace(&mut self.keys, keys) {
            own.leave(key, 0, clock::steady_ms());
        }
        self.roster.stirred.notify_one();
    }

    /// `waker` is woken when there may be [news](Self::news). Only the first call counts.
    pub fn watch(&mut self, channel: &str, topics: &[&str], waker: impl Fn() -> Waker) {
        if self.watches.is_empty() {
            let rooms = &mut self.roster.state.lock().rooms;
            self.watches = topics.iter().map(|topic| rooms.watch(&entry::room(channel, topic), waker())).collect();
            self.roster.stirred.notify_one();
        }
    }

    /// The data of each `presence` event that the stream lacks, up to about `most_bytes` in all.
    pub fn news(&mut self, most_bytes: usize) -> Vec<String> {
        let (mut news, mut bytes) = (Vec::new(), 0);
        if !self.watches.is_empty() {
            let rooms = &self.roster.state.lock().rooms;
            for watch in &mut self.watches {
                if bytes < most_bytes
                    && let Some(data) = rooms.news(watch)
                {
                    bytes += data.len();
                    news.push(data);
                }
            }
        }
        news
    }

    pub fn sent_away_for(&mut self, delay: Duration) {
        self.away_ms = delay.as_millis().try_into().unwrap_or(u32::MAX);
    }
}

impl Drop for Attendance {
    fn drop(&mut self) {
        let State { own, rooms, .. } = &mut *self.roster.state.lock();
        self.watches.iter().for_each(|watch| rooms.unwatch(watch));
        self.keys.iter().for_each(|key| own.leave(*key, self.away_ms, clock::steady_ms()));
        self.roster.stirred.notify_one();
    }
}
