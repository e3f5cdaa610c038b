//! What one worker knows of one channel: which of its subscriptions read it, and what is to be done for them.

use std::{collections::VecDeque, sync::Arc};

use super::{
    conditions::Conditions,
    connection::Connection,
    connections::{Connections, Key},
    groups::{Groups, Membership},
    progress::Progress,
    read_queue::ReadQueue,
    renewal::Renewals,
    subscription::Subscription,
    transient_queue::TransientQueue,
    wakers::Wakers,
};
use crate::{
    admission::Admission,
    catalog::channel::Channel,
    feed::Feed,
    presence::Roster,
    protocol::ending::Ending,
    shares::{Held, Resource},
};

/// Work is counted in looks at a subscription. A write, or the check of a signature, is this many.
pub const WRITE: usize = 16;
/// What each kind of work may take of a turn, before the worker's other tasks get theirs.
pub const TURN: usize = 16 * WRITE;
/// A reader that takes all that it is given is left after this much work, with more still to write.
pub const LONGEST_VISIT: usize = 2 * TURN;

pub struct Audience {
    /// Among the worker's audiences.
    pub key: u32,
    pub admission: Arc<Admission>,
    pub roster: Arc<Roster>,
    pub channel: Arc<Channel>,
    pub feed: Arc<Feed>,
    pub subscriptions: usize,
    pub groups: Groups<Key>,
    pub progress: Progress,
    pub reads: ReadQueue,
    pub renewals: Renewals,
    pub conditions: Conditions,
    pub attention: Attention,
    pub shares: HeldShares,
    pub turn: Turn,
    pub tick: Tick,
    /// Only while the channel has transient topics.
    pub transients: Option<Box<TransientQueue>>,
}

/// The connections with something to see to besides live events.
#[derive(Default)]
pub struct Attention {
    pub queue: VecDeque<Key>,
    pub evictions: Vec<Eviction>,
    pub wakers: Arc<Wakers>,
}

/// A connection that is to go.
pub struct Eviction {
    pub key: Key,
    /// The key may be another connection's by then.
    pub connection: u64,
    pub ending: Ending,
}

pub struct HeldShares {
    /// What its groups' logs keep alive.
    pub in_delivery: Held,
    /// What its connections haven't read, while memory is short.
    pub backlog: Held,
}

/// The turn that is under way.
#[derive(Default)]
pub struct Turn {
    /// The steady clock at its start.
    pub now: u64,
    pub work: usize,
    /// The work that its rounds may take: [`TURN`], or a part of that.
    pub for_rounds: usize,
    /// The bytes of events that it has written.
    pub written: usize,
    /// It may write no events, since memory is short.
    pub is_held_back: bool,
}

/// What the worker's timer has found.
#[derive(Default)]
pub struct Tick {
    /// The next turn has a tick's work to do.
    pub is_due: bool,
    pub feed_is_up: bool,
    pub feed_is_in_doubt: bool,
    pub feed_is_starved: bool,
    /// Subscriptions that are behind the live events: in the tick under way, and as the metric has them.
    pub lagging: i64,
    pub reported_lagging: i64,
}

impl Turn {
    pub fn count_write(&mut self, bytes: usize) {
        (self.work, self.written) = (self.work + WRITE + bytes / 2048, self.written + bytes);
    }
}

impl Attention {
    pub fn enlist(&mut self, key: Key, connection: &mut Connection) {
        if !std::mem::replace(&mut connection.listed, true) {
            self.queue.push_back(key);
        }
    }
}

impl Audience {
    pub fn new(
        key: u32,
        admission: &Arc<Admission>,
        roster: &Arc<Roster>,
        channel: &Arc<Channel>,
        feed: &Arc<Feed>,
    ) -> Self {
        let (attention, hold) = (Attention::default(), |resource| channel.account.hold(resource, 0));
        feed.count_worker(true);
        let mut audience = Self {
            key,
            admission: admission.clone(),
            roster: roster.clone(),
            channel: channel.clone(),
            feed: feed.clone(),
            subscriptions: 0,
            groups: Groups::default(),
            progress: Progress::new(feed),
            reads: ReadQueue::new(attention.wakers.clone().into()),
            renewals: Renewals::new(attention.wakers.clone().into()),
            conditions: Conditions::new(admission, channel),
            attention,
            shares: HeldShares { in_delivery: hold(Resource::Sweeps), backlog: hold(Resource::Backlog) },
            turn: Turn::default(),
            tick: Tick::default(),
            transients: None,
        };
        audience.listen_for_transients();
        audience
    }

    /// Call when the channel's settings have changed.
    pub fn listen_for_transients(&mut self) {
        let (queue, Self { channel, attention, .. }) = (self.transients.take(), &*self);
        let new = || Box::new(TransientQueue::new(channel.mailboxes.open(attention.wakers.clone().into())));
        self.transients = self.conditions.settings.config.transient.is_some().then(|| queue.unwrap_or_else(new));
    }

    /// Has the connections of those subscriptions attended to that are due.
    pub fn enlist_if(&mut self, connections: &mut Connections, is_due: impl Fn(&Subscription) -> bool) {
        for key in self.groups.members() {
            let (connection, subscription) = connections.get(key);
            if is_due(subscription) {
                self.attention.enlist(key, connection);
            }
        }
    }

    pub fn leave_group(&mut self, connections: &mut Connections, membership: Membership) {
        if let Some(moved) = self.groups.leave(membership) {
            connections.get(moved).1.membership = membership;
        }
    }
}

impl Drop for Audience {
    fn drop(&mut self) {
        self.feed.count_worker(false);
        self.channel.metrics.lagging_readers.dec_by(self.tick.reported_lagging);
    }
}
