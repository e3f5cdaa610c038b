//! One worker's subscribers of one channel, and their coming and going.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering},
};

use slab::Slab;

use super::{
    conditions::Conditions,
    eviction::Eviction,
    groups::{Groups, Membership},
    line::Line,
    progress::Progress,
    renewal::Renewals,
    subscriber::{Newcomer, Phase, Subscriber},
    wakers::Wakers,
};
use crate::{
    catalog::channel::Channel,
    feed::Feed,
    link::{Chunk, Link},
    process::clock,
    protocol::{
        control_event::{self, Ending},
        position::Position,
    },
    shares::{Held, Resource},
    state::GatewayState,
};

/// The one timer: heartbeats, deadlines and retries are all this exact.
pub const TICK_MS: u64 = 250;
/// How long a reader that is blocked gets to take its last words.
const FAREWELL_MS: u64 = 2000;
/// The same when memory is short.
const HURRIED_FAREWELL_MS: u64 = 250;
/// Work is counted in looks at a subscriber. A write, or the check of a signature, is this many.
pub const WRITE: usize = 16;
/// What each kind of work may take of a turn, before the worker's other tasks get theirs.
pub const TURN: usize = 16 * WRITE;
/// A reader that takes all that it is given is left after this much work, with more still to write.
pub const LONGEST_VISIT: usize = 2 * TURN;

pub struct Audience {
    pub state: Arc<GatewayState>,
    pub channel: Arc<Channel>,
    pub feed: Arc<Feed>,
    /// Boxed, so that growing copies little, and those who leave free their memory.
    pub subscribers: Slab<Box<Subscriber>>,
    pub groups: Groups,
    pub progress: Progress,
    pub line: Line,
    pub renewals: Renewals,
    pub conditions: Conditions,
    pub wakers: Arc<Wakers>,
    /// Subscribers with something to see to besides live events.
    pub attention: VecDeque<u32>,
    pub evictions: Vec<Eviction>,
    /// What its logs keep alive, and what its subscribers haven't read.
    pub in_delivery: Held,
    pub backlog: Held,
    /// Bytes of this turn's writes, and whether it may make any.
    pub written: usize,
    pub is_held_back: bool,
    pub lagging: i64,
    pub work: usize,
    /// The steady clock, as of this turn.
    pub now: u64,
    pub next_tick: u64,
}

impl Audience {
    pub fn new(state: &Arc<GatewayState>, channel: &Arc<Channel>, feed: &Arc<Feed>) -> Self {
        let (wakers, progress) = (Arc::<Wakers>::default(), Progress::new(feed));
        feed.workers.fetch_add(1, Ordering::Relaxed);
        Self {
            state: state.clone(),
            channel: channel.clone(),
            feed: feed.clone(),
            subscribers: Slab::new(),
            groups: Groups::default(),
            progress,
            line: Line::new(wakers.clone().into()),
            renewals: Renewals::new(wakers.clone().into()),
            conditions: Conditions::new(state, channel),
            wakers,
            attention: VecDeque::new(),
            evictions: Vec::new(),
            in_delivery: channel.account.hold(Resource::Sweeps, 0),
            backlog: channel.account.hold(Resource::Backlog, 0),
            written: 0,
            is_held_back: false,
            lagging: 0,
            work: 0,
            now: 0,
            next_tick: 0,
        }
    }

    pub fn admit(&mut self, newcomer: Newcomer) {
        let Newcomer { opened, seat, cursor, gap, subscription, permit, span, address, user_agent, id } = newcomer;
        self.now = clock::steady_ms();
        let (key, metrics) = (self.subscribers.vacant_key() as u32, &self.channel.metrics);
        let start = if id.is_some() { "resume" } else { subscription.from.name() };
        let comments = subscription.comments;
        let link = Link::new(opened, self.wakers.waker(key), self.now);
        if link.has_own_socket() {
            // The claim on the connection ends as the HTTP server lets go of it.
            self.channel.account.hold(Resource::Sockets, 1).detach();
        }
        let membership = self.groups.join(subscription, key, self.progress.routed.sequence);
        let mut subscriber = Subscriber::new(link, membership, cursor, permit, seat, span, self.now);
        subscriber.comments = comments;
        // Whatever else a client sends for an id stays out of the log: it could be a misplaced token.
        let position = id.map_or(start, |id| if id.parse::<Position>().is_ok() { id } else { "unreadable" });
        let topics = &self.groups.get(membership).subscription.topics;
        subscriber.record_connect(metrics, start, position, address, user_agent, topics);

        let mut opening = control_event::retry(control_event::retry_delay(Some(&subscriber.permit.terms.config)));
        opening.extend(gap.map(|gap| subscriber.gap(gap, metrics)));
        opening += &subscriber.arrive(&self.groups.get(membership).subscription, 0);
        metrics.replays.inc_by(subscriber.cursor.is_replaying().into());
        let said = subscriber.say(&opening, metrics, self.now);
        self.subscribers.insert(Box::new(subscriber));
        self.take_part(key);
        match said {
            Ok(()) => self.enlist(key),
            Err(ending) => self.remove(key, ending),
        }
        self.wakers.ask_for_turn();
    }

    pub fn enlist(&mut self, key: u32) {
        if let Some(subscriber) = self.subscribers.get_mut(key as usize).filter(|subscriber| !subscriber.listed) {
            subscriber.listed = true;
            self.attention.push_back(key);
        }
    }

    pub fn enlist_if(&mut self, mut is_due: impl FnMut(&mut Subscriber) -> bool) {
        for (key, subscriber) in &mut self.subscribers {
            if is_due(subscriber) && !std::mem::replace(&mut subscriber.listed, true) {
                self.attention.push_back(key as u32);
            }
        }
    }

    /// Runs a step for a subscriber, and sends it away if the step ends its stream.
    pub fn with(&mut self, key: u32, step: impl FnOnce(&mut Self) -> Result<(), Ending>) {
        let Err(ending) = step(self) else { return };
        let subscriber = &mut self.subscribers[key as usize];
        let delay = control_event::retry_delay(Some(&self.conditions.terms.config));
        if let (Ending::Reconnect(_) | Ending::Evicted, Some(attendance)) = (ending, &mut subscriber.attendance) {
            attendance.sent_away_for(delay);
        }
        let words = ending.frames(delay, || subscriber.cursor.id());
        let words = words.and_then(|words| Chunk::of(&subscriber.words(&words)));
        let write = if subscriber.is_cut_by(ending) { Link::send } else { Link::finish };
        if words.is_some_and(|words| write(&mut subscriber.link, &words, self.now).is_ok())
            && subscriber.may_have_unread(ending)
        {
            let farewell = if ending == Ending::Evicted { HURRIED_FAREWELL_MS } else { FAREWELL_MS };
            (subscriber.phase, subscriber.deadline) = (Phase::Leaving(ending), self.now + farewell);
        } else {
            self.remove(key, ending);
        }
    }

    pub fn remove(&mut self, key: u32, ending: Ending) {
        self.work += 2 * WRITE;
        let subscriber = self.subscribers.remove(key as usize);
        self.leave_group(subscriber.membership);
        if subscriber.link.has_own_socket() {
            self.channel.account.give_back(Resource::Sockets, 1);
        }
        subscriber.close(ending, &self.channel.metrics, self.now);
    }

    pub fn leave_group(&mut self, membership: Membership) {
        if let Some(moved) = self.groups.leave(membership) {
            self.subscribers[moved as usize].membership = membership;
        }
    }
}

impl Drop for Audience {
    fn drop(&mut self) {
        self.feed.workers.fetch_sub(1, Ordering::Relaxed);
        self.channel.metrics.lagging_readers.dec_by(self.lagging);
    }
}
