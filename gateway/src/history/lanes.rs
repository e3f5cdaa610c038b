//! Turns for reads of the past. They bound JetStream's consumers and our memory, and keep deep replays out of short
//! ones' way.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use crate::shares::{Account, Held, Resource, Step};

/// A read begins no further request in a turn that has lasted this long.
pub const TURN: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_millis(100);
/// The messages of a step, and of one in which NATS has to search for each.
const STEP_MESSAGES: usize = 256;
const FOUND_MESSAGES: usize = 64;
/// With no leeway, a namespace has room for one such step at a time.
const STEP_WEIGHT: usize = 42 << 10;
/// A step may have NATS load a block from disk.
const LONGEST_STEP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    Short,
    Deep,
    Listing,
}

/// How a read shares [NATS's time](Account::step).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// No other namespace is using NATS.
    Free,
    /// Its first request is small, and waits for nothing. Any further ones are steps.
    Light,
    InSteps,
}

impl Pace {
    /// The most messages in its next request, which NATS can send in a few milliseconds unless it has time to spare.
    pub fn messages(self, account: &Account, has_filter: bool) -> usize {
        let usual = if has_filter { FOUND_MESSAGES } else { STEP_MESSAGES };
        match self {
            Self::Free => usize::MAX,
            Self::Light => usual,
            Self::InSteps => usual * account.leeway(),
        }
    }

    pub async fn step(self, account: &Arc<Account>) -> Option<Step> {
        if self == Self::InSteps { Some(Box::pin(account.step(STEP_WEIGHT, LONGEST_STEP)).await) } else { None }
    }
}

pub struct ReadTurn<'a> {
    account: &'a Arc<Account>,
    lane: Lane,
    began: Instant,
    held: Option<Held>,
}

impl<'a> ReadTurn<'a> {
    pub async fn take(account: &'a Arc<Account>, lane: Lane) -> Self {
        let mut turn = Self { account, lane, began: Instant::now(), held: None };
        turn.renew().await;
        turn
    }

    pub fn is_over(&self) -> bool {
        self.began.elapsed() >= TURN
    }

    pub fn pace(&self) -> Pace {
        match self.lane {
            _ if !self.account.has_company_in_nats() => Pace::Free,
            Lane::Short => Pace::Light,
            Lane::Deep | Lane::Listing => Pace::InSteps,
        }
    }

    /// Lets those who wait go first.
    pub async fn renew(&mut self) {
        let resource = match self.lane {
            Lane::Short => Resource::ShortReads,
            Lane::Deep => Resource::DeepReads,
            Lane::Listing => Resource::Listings,
        };
        self.held = None;
        self.held = Some(self.account.wait_for(resource, 1).await);
        self.began = Instant::now();
    }

    /// All reads share one connection. While short ones are under way, a deep one takes a third of its time.
    pub async fn end(self) {
        if self.lane == Lane::Deep && self.account.shares.used(Resource::ShortReads) > 0 {
            sleep((2 * self.began.elapsed()).min(LONGEST_REST)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::shares::Shares;

    fn all_turns(account: &Arc<Account>, lane: Lane) -> Vec<ReadTurn<'_>> {
        std::iter::from_fn(|| ReadTurn::take(account, lane).now_or_never()).collect()
    }

    #[tokio::test]
    async fn the_channels_of_one_namespace_get_most_of_a_lane_and_never_all() {
        let shares = Shares::new();
        let [first, second, neighbour] = ["busy", "busy", "quiet"].map(|namespace| shares.open(namespace));
        let lanes = [
            (Lane::Short, Resource::ShortReads),
            (Lane::Deep, Resource::DeepReads),
            (Lane::Listing, Resource::Listings),
        ];
        for (lane, resource) in lanes {
            let (of_first, of_second) = (all_turns(&first, lane), all_turns(&second, lane));
            assert!(!of_second.is_empty() && !all_turns(&neighbour, lane).is_empty());
            assert!(5 * (of_first.len() + of_second.len()) >= 4 * shares.capacity(resource));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_read_lets_one_that_waits_go_first() {
        let account = Shares::new().open("shop");
        let mut turns = all_turns(&account, Lane::Short);
        let mut waiting = Box::pin(ReadTurn::take(&account, Lane::Short));
        assert!((&mut waiting).now_or_never().is_none() && !turns[0].is_over());
        sleep(TURN).await;
        assert!(turns[0].is_over() && turns[0].renew().now_or_never().is_none());
        assert!(waiting.now_or_never().is_some());
    }
}
