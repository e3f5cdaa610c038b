//! The bounds on a channel's calls. Readers who are in have places and turns that strangers can't take, and go first.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit},
    task::yield_now,
};

use super::CallContext;
use crate::{
    process::descriptors::{Counted, Descriptors},
    protocol::refusal::{Reconnect, Refusal},
    shares::{Held, Resource, Shares, Standing},
};

/// For each call that may be under way, this many more may wait: strangers', and as many again of those who are in.
const WAITING: usize = 2;
/// How many places all channels have together.
const MOST_PLACES: usize = 16_384;
/// One part in this many, of a channel's turns and of the gateway's places, is kept for those who are in.
const KEPT: usize = 5;
/// Those who find no room come back over this time.
const SPREAD: Duration = Duration::from_secs(5);

/// A channel's calls: those under way, and those that wait.
pub struct Calls {
    most: usize,
    turns: Semaphore,
    /// A stranger needs one of these as well.
    strangers_turns: Semaphore,
    known_waiting: AtomicUsize,
    known_places: Arc<Semaphore>,
    strangers_places: Arc<Semaphore>,
}

/// Leave to wait for a turn, and then to call. Given back when dropped, like the next.
pub struct Place {
    _in_channel: OwnedSemaphorePermit,
    _in_gateway: Held,
}

pub struct CallTurn<'a> {
    _turn: SemaphorePermit<'a>,
    _strangers: Option<SemaphorePermit<'a>>,
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A place holds up to two descriptors, so all channels share a quarter of those.
pub fn set_capacities(shares: &Shares, descriptors: &Descriptors) {
    let places = (descriptors.for_public / 4).min(MOST_PLACES);
    shares.set_capacity(Resource::Calls, places - places / KEPT);
    shares.set_capacity(Resource::Renewals, places / KEPT);
}

impl Calls {
    pub fn new(most: usize) -> Self {
        let places = || Arc::new(Semaphore::new(most * (1 + WAITING)));
        Self {
            most,
            turns: Semaphore::new(most),
            strangers_turns: Semaphore::new(most - most / KEPT),
            known_waiting: AtomicUsize::new(0),
            known_places: places(),
            strangers_places: places(),
        }
    }

    pub fn place(&self, CallContext { account, standing, descriptors, .. }: &CallContext) -> Result<Place, Refusal> {
        // Strangers' connections may fill `for_public`. What is beyond it is then shared with the admin port.
        let (places, sockets) = match standing {
            Standing::Known => (&self.known_places, descriptors.for_public.midpoint(descriptors.for_admin)),
            Standing::Stranger => (&self.strangers_places, descriptors.for_public),
        };
        let in_channel = places.clone().try_acquire_owned().ok().filter(|_| Counted::sockets() < sockets);
        let in_channel = in_channel.ok_or_else(|| self.overloaded())?;
        let kept = (*standing == Standing::Known).then(|| account.take(Resource::Renewals, 1).ok()).flatten();
        let in_gateway = kept.map_or_else(|| account.take(Resource::Calls, 1), Ok).map_err(spread)?;
        Ok(Place { _in_channel: in_channel, _in_gateway: in_gateway })
    }

    /// Safe to cancel.
    pub async fn turn(&self, standing: Standing) -> Option<CallTurn<'_>> {
        if standing == Standing::Known {
            self.known_waiting.fetch_add(1, Relaxed);
            let _waiting = Waiting(&self.known_waiting);
            return Some(CallTurn { _turn: self.turns.acquire().await.ok()?, _strangers: None });
        }
        let strangers = self.strangers_turns.acquire().await.ok()?;
        loop {
            let turn = self.turns.acquire().await.ok()?;
            if self.known_waiting.load(Relaxed) == 0 {
                return Some(CallTurn { _turn: turn, _strangers: Some(strangers) });
            }
            drop(turn);
            yield_now().await;
        }
    }

    pub fn overloaded(&self) -> Refusal {
        let detail = format_args!("this gateway has no room for another call to the app (maxCalls is {})", self.most);
        spread(Reconnect::Overloaded.because(detail))
    }
}

fn spread(refusal: Refusal) -> Refusal {
    Refusal { wait: SPREAD.mul_f64(fastrand::f64()), ..refusal }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;
    use crate::{metrics::ChannelMetrics, shares::Account};

    fn take_all(calls: &Calls, standing: Standing) -> Vec<CallTurn<'_>> {
        std::iter::from_fn(|| calls.turn(standing).now_or_never().flatten()).collect()
    }

    #[test]
    fn strangers_get_four_fifths_of_the_turns_and_those_who_are_in_get_all() {
        for (most, strangers) in [(1, 1), (4, 4), (5, 4), (9, 8), (50, 40)] {
            let calls = Calls::new(most);
            let taken = take_all(&calls, Standing::Stranger);
            assert_eq!((taken.len(), take_all(&calls, Standing::Known).len()), (strangers, most - strangers));
            drop(taken);
            assert_eq!(take_all(&calls, Standing::Known).len(), most);
        }
    }

    #[test]
    fn renewals_have_places_that_neither_strangers_nor_one_namespace_can_fill() {
        let (shares, calls) = (Shares::new(), Calls::new(1000));
        let descriptors = Descriptors { limit: 0, for_streams: 0, for_public: 1200, for_admin: 1200, for_nats: 0 };
        set_capacities(&shares, &descriptors);
        let [shop, blog] = ["shop", "blog"].map(|name| shares.open(name));
        let places = |account: &Arc<Account>, standing| {
            let (account, metrics) = (account.clone(), Arc::new(ChannelMetrics::new("any")));
            let context = CallContext { account, standing, metrics, descriptors, traceparent: None, not_before: 0 };
            Vec::from_iter(std::iter::from_fn(|| calls.place(&context).ok()))
        };
        let taken = [
            (&shop, Standing::Stranger),
            (&blog, Standing::Stranger),
            (&shop, Standing::Known),
            (&blog, Standing::Known),
        ]
        .map(|(account, standing)| places(account, standing));
        assert_eq!(taken.each_ref().map(Vec::len), [200, 34, 50, 9]);
    }

    #[test]
    fn one_who_is_in_passes_a_stranger_who_waited_longer() {
        let calls = Calls::new(1);
        let first = take_all(&calls, Standing::Known);
        let (mut stranger, mut known) = (pin!(calls.turn(Standing::Stranger)), pin!(calls.turn(Standing::Known)));
        assert!(stranger.as_mut().now_or_never().is_none() && known.as_mut().now_or_never().is_none());
        drop(first);
        assert!(stranger.as_mut().now_or_never().is_none());
        assert!(known.now_or_never().is_some() && stranger.now_or_never().is_some());
    }
}
