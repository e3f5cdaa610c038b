//! One worker's connections and audiences, and the tasks that serve them.

use std::{cell::RefCell, collections::HashMap, future::poll_fn, rc::Rc, sync::Arc, task::Poll, time::Duration};

use slab::Slab;
use tokio::{
    task::{coop::unconstrained, spawn_local, yield_now},
    time::{sleep, sleep_until},
};

use super::{
    audience::{Audience, TURN},
    busy::Busy,
    connection::{Arrival, Connection, NewConnection},
    connections::{Connections, OpenStream},
    deliver,
    leave::remove,
    presence,
    starved::TICK_MS,
    subscription::Subscription,
    timer,
    turn::{take_transient_turn, take_turn},
};
use crate::{
    admission::{Admission, Permit},
    catalog::channel::Channel,
    feed::{Cursor, Feed},
    presence::Roster,
    process::{clock, panic::abort_on_panic},
    protocol::{
        control_event::{ControlEvent, retry_delay},
        position::{Gap, Position},
        request::ReadRequest,
    },
    shares::{Resource, Standing},
    transient::Parcel,
};

/// How often an audience that is held back looks whether it still is.
const HELD_BACK: Duration = Duration::from_millis(20);
/// How many connections the timer looks at before the worker's other tasks get a turn.
const LOOKS_A_TURN: u32 = 8192;

/// A reader that has been admitted to a channel, and has found its place there.
pub struct NewSubscription {
    pub channel: Arc<Channel>,
    pub feed: Arc<Feed>,
    pub request: ReadRequest,
    pub permit: Permit,
    pub cursor: Cursor,
    pub gap: Option<Gap>,
    /// The id that it came with.
    pub id: Option<Box<str>>,
}

pub struct Fanout {
    admission: Arc<Admission>,
    roster: Arc<Roster>,
    worker: RefCell<Worker>,
}

#[derive(Default)]
struct Worker {
    connections: Connections,
    audiences: Slab<Box<Audience>>,
    /// The audiences' keys, by their feeds' addresses.
    by_feed: HashMap<*const Feed, usize>,
    busy: Busy,
    has_timer: bool,
}

impl Fanout {
    pub fn new(admission: &Arc<Admission>, roster: &Arc<Roster>) -> Rc<Self> {
        Rc::new(Self { admission: admission.clone(), roster: roster.clone(), worker: RefCell::default() })
    }

    /// Serves a connection from now on.
    pub fn open(self: &Rc<Self>, arrival: NewConnection<'_>, new: NewSubscription) {
        let (worker, now) = (&mut *self.worker.borrow_mut(), clock::steady_ms());
        let (key, audience) = (worker.connections.next_key(), self.audience_for(worker, &new));
        let (audience, metrics) = (&mut *worker.audiences[audience], &new.channel.metrics);
        let (address, user_agent, waker) = (arrival.address, arrival.user_agent, audience.attention.wakers.waker(key));
        let mut connection = Connection::new(arrival, new.request.encoding, waker, now);
        if connection.link.has_own_socket() {
            // The claim on the connection ends as the HTTP server lets go of it.
            new.channel.account.hold(Resource::Sockets, 1).detach();
        }
        let (id, topics) = (new.id.as_deref(), &new.request.filter.topics);
        let start = if id.is_some() { "resume" } else { new.request.start.name() };
        // Whatever else a client sends for an id stays out of the log: it could be a misplaced token.
        let position = id.map_or(start, |id| if id.parse::<Position>().is_ok() { id } else { "unreadable" });
        let subject = new.permit.principal.as_ref().and_then(|principal| principal.subject.as_deref());
        connection.record_connect(Arrival { start, position, subject, topics, address, user_agent }, metrics);
        new.gap.inspect(|gap| connection.record_gap(*gap, metrics));

        let retry = ControlEvent::Retry(retry_delay(Some(&new.permit.settings.config)));
        let membership = audience.groups.join(new.request, key, audience.progress.routed.sequence);
        let mut subscription = Subscription::new(audience.key, membership, new.cursor, new.permit);
        (audience.subscriptions, audience.turn.now) = (audience.subscriptions + 1, now);
        let ready = deliver::ready(audience, &mut connection, &mut subscription, 0);
        let said = connection.say([retry].into_iter().chain(new.gap.map(ControlEvent::Gap)).chain(ready), metrics, now);
        metrics.replays.inc_by(subscription.cursor.is_replaying().into());
        audience.attention.enlist(key, &mut connection);
        audience.attention.wakers.ask_for_turn();
        worker.connections.insert(OpenStream { connection, subscription });
        presence::take_part(audience, &mut worker.connections, key);
        if let Err(ending) = said {
            remove(audience, &mut worker.connections, key, ending);
        }
        if !std::mem::replace(&mut worker.has_timer, true) {
            spawn_local(abort_on_panic(self.clone().keep_time()));
        }
    }

    /// Hands transient events to every worker that has readers for them. This worker writes the first of a burst at
    /// once, ahead of its publisher's answer. The others wait for the audience's turn, and so share their writes.
    pub fn deliver_transient(&self, channel: &Channel, parcels: Vec<Parcel>) {
        let Worker { audiences, connections, by_feed, .. } = &mut *self.worker.borrow_mut();
        if channel.mailboxes.post(parcels)
            && let Some(own) = channel.feed.running().and_then(|feed| by_feed.get(&Arc::as_ptr(&feed)))
        {
            take_transient_turn(&mut audiences[*own], connections);
        }
    }

    /// The key of the feed's audience, which is made if there is none.
    fn audience_for(self: &Rc<Self>, worker: &mut Worker, new: &NewSubscription) -> usize {
        *worker.by_feed.entry(Arc::as_ptr(&new.feed)).or_insert_with(|| {
            let key = worker.audiences.vacant_key();
            let audience = Audience::new(key as u32, &self.admission, &self.roster, &new.channel, &new.feed);
            let (account, serve) = (new.channel.account.clone(), Box::pin(self.clone().serve(key, new.feed.clone())));
            spawn_local(abort_on_panic(async move { account.scheduled(Standing::Known, serve).await }));
            worker.audiences.insert(Box::new(audience))
        })
    }

    /// Takes turns until the audience is empty.
    async fn serve(self: Rc<Self>, key: usize, feed: Arc<Feed>) {
        let wakers = self.worker.borrow().audiences[key].attention.wakers.clone();
        let (namespace, mut was_busy) = (Arc::as_ptr(&feed.log.account.namespace), false);
        loop {
            let advanced = feed.advanced();
            let turn = poll_fn(|_| {
                let Worker { audiences, connections, busy, .. } = &mut *self.worker.borrow_mut();
                audiences[key].turn.for_rounds = if was_busy { busy.part_of_turn(namespace) } else { TURN };
                let has_more = take_turn(&mut audiences[key], connections);
                busy.note(namespace, std::mem::replace(&mut was_busy, has_more), has_more);
                Poll::Ready((has_more, audiences[key].subscriptions == 0, audiences[key].turn.is_held_back))
            });
            // A turn keeps its own count. Tokio's would refuse writes, as if the sockets were full.
            match unconstrained(turn).await {
                (true, ..) => yield_now().await,
                (_, true, _) => break,
                (.., is_held_back) => tokio::select! {
                    biased;
                    () = advanced => {}
                    () = wakers.turn_asked_for() => {}
                    () = async { sleep(HELD_BACK).await }, if is_held_back => {}
                },
            }
        }
        let worker = &mut *self.worker.borrow_mut();
        worker.by_feed.remove(&Arc::as_ptr(&feed));
        worker.audiences.remove(key);
    }

    /// Ticks until no audience is left.
    async fn keep_time(self: Rc<Self>) {
        while !self.worker.borrow().audiences.is_empty() {
            timer::begin_tick(&mut self.worker.borrow_mut().audiences);
            let (limit, next) =
                (self.worker.borrow().connections.key_limit(), (clock::steady_ms() / TICK_MS + 1) * TICK_MS);
            for first in (0..limit).step_by(LOOKS_A_TURN as usize) {
                if first > 0 {
                    yield_now().await;
                }
                let Worker { audiences, connections, .. } = &mut *self.worker.borrow_mut();
                timer::look(audiences, connections, first..limit.min(first + LOOKS_A_TURN), clock::steady_ms());
            }
            timer::end_tick(&mut self.worker.borrow_mut().audiences);
            sleep_until(clock::instant(next)).await;
        }
        self.worker.borrow_mut().has_timer = false;
    }
}
