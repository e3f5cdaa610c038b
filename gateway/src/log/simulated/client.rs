//! The [`EventLog`] that a gateway has in the simulation.

use std::{
    future::{pending, ready},
    sync::Arc,
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use tidegate_core::nats::{Ack, Consumer, DeliverPolicy, DirectRead, Error, Outgoing, Permit, Stored, StreamState};
use tokio::time::Instant;

use super::{
    consumer::{SimulatedConsumer, replica},
    store::Store,
    wire::Wire,
};
use crate::log::event_log::{Answer, EventLog, Lookup};

/// For this long a leader that is cut off passes for one that has its majority.
const PASSES_FOR_CURRENT: Duration = Duration::from_secs(3);
/// For this long it leads on, and answers for messages.
const LEADS_ON: Duration = Duration::from_secs(10);
const TOO_MANY_CONSUMERS: u32 = 10026;

pub struct SimulatedLog {
    pub wire: Arc<Wire>,
    pub is_behind_leaf: bool,
}

impl SimulatedLog {
    /// `read` gets the leader's copy, and its state.
    fn ask_leader<'a, T: Send + 'a>(
        &'a self,
        lasts: Duration,
        read: impl FnOnce(&Store, StreamState) -> T + Send + 'a,
    ) -> Answer<'a, T> {
        Box::pin(self.wire.request(move |server, stale| {
            let now = server.now();
            let (store, age) = match stale {
                Some((_, age)) if age > lasts => return Err(Error::NoAnswer),
                Some(stale) => stale,
                None => server.check_leader().map(|()| (&server.store, Duration::ZERO))?,
            };
            Ok(read(store, StreamState { majority_age: age.as_micros() as u64, ..store.state(now) }))
        }))
    }
}

impl EventLog for SimulatedLog {
    fn connection(&self) -> Option<u64> {
        self.wire.connection()
    }

    fn settle(&self) -> BoxFuture<'_, BoxFuture<'static, ()>> {
        ready(pending().boxed()).boxed()
    }

    fn reserve_upkeep(&self) -> BoxFuture<'_, Permit> {
        Box::pin(async { Box::new(()) as Permit })
    }

    fn answer_limit(&self) -> Option<u64> {
        self.is_behind_leaf.then_some(1 << 20)
    }

    fn state(&self) -> Answer<'_, StreamState> {
        self.ask_leader(PASSES_FOR_CURRENT, |_, state| state)
    }

    fn holes(&self) -> Answer<'_, (Vec<u64>, StreamState)> {
        self.ask_leader(PASSES_FOR_CURRENT, |store, state| (store.holes(), state))
    }

    fn subjects<'a>(&'a self, filter: &'a str) -> Answer<'a, Vec<String>> {
        self.ask_leader(PASSES_FOR_CURRENT, |store, _| store.subjects(filter))
    }

    fn message<'a>(&'a self, lookup: Lookup<'a>) -> Answer<'a, Option<Stored>> {
        self.ask_leader(LEADS_ON, move |store, _| {
            let found = match lookup {
                Lookup::At(sequence) => {
                    store.matching(sequence - 1, ">").next().filter(|found| found.sequence == sequence)
                }
                Lookup::After(after, filter) => store.matching(after, filter).next(),
                Lookup::Since(time) => store.matching(0, ">").find(|message| message.time > time),
                Lookup::Last(filter) => store.matching(0, filter).next_back(),
            };
            found.cloned()
        })
    }

    fn read_direct<'a>(&'a self, after: u64, filter: &'a str, (most, _): (usize, usize)) -> Answer<'a, DirectRead> {
        Box::pin(self.wire.request(move |server, stale| {
            if !server.store.limits.allows_direct || Instant::now() < server.missing_until {
                return Err(Error::NoAnswer);
            }
            let mut matching = replica(server, stale.map(|(store, _)| store), fastrand::bool()).matching(after, filter);
            let messages = Vec::from_iter(matching.by_ref().take(most).cloned());
            let found_none = messages.is_empty();
            Ok(DirectRead { messages, left: (!found_none).then(|| matching.count() as u64), found_none })
        }))
    }

    fn consume<'a>(&'a self, policy: DeliverPolicy<'a>) -> Answer<'a, Box<dyn Consumer>> {
        Box::pin(self.wire.request(move |server, stale| {
            stale.map_or_else(|| server.check_leader(), |_| Err(Error::NoAnswer))?;
            if Instant::now() < server.refuses_consumers_until {
                return Err(Error::Refused { code: TOO_MANY_CONSUMERS, description: "too many consumers".to_owned() });
            }
            Ok(Box::new(SimulatedConsumer::new(&self.wire, server, policy)) as Box<dyn Consumer>)
        }))
    }

    fn append(&self, message: Outgoing) -> Answer<'_, Ack> {
        Box::pin(async move {
            let mut unsent = Some(message);
            let outcome = self.wire.request(|server, stale| {
                let ack =
                    unsent.take_if(|_| stale.is_none()).map_or(Err(Error::TimedOut), |message| server.append(message));
                self.wire.server.changed.notify_waiters();
                ack
            });
            let outcome = outcome.await;
            if let Some(message) = unsent.filter(|_| matches!(outcome, Err(Error::TimedOut)) && fastrand::bool()) {
                self.wire.carry_out_late(|server| drop(server.append(message)));
            }
            outcome
        })
    }

    /// Each message meets the faults of its own moment, and others' messages may come in between.
    fn append_all(&self, messages: Vec<Outgoing>) -> BoxFuture<'_, Vec<Result<Ack, Error>>> {
        stream::iter(messages).then(|message| self.append(message)).collect().boxed()
    }
}
