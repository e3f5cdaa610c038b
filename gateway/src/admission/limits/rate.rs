//! How fast streams may open, and subscribers may publish.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use governor::{
    DefaultKeyedRateLimiter, Quota, RateLimiter,
    clock::{Clock, DefaultClock},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Client;
use crate::{
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::{Account, Resource},
};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// The clients that one channel keeps count of, at about 20 bytes each.
const MOST_CLIENTS: usize = 500_000;

/// A namespace's part in `--max-connect-rate`.
pub struct ConnectRate {
    /// Those who were turned away have been told to come back one after another, until this time.
    booked: Mutex<Instant>,
}

impl Default for ConnectRate {
    fn default() -> Self {
        Self { booked: Instant::now().into() }
    }
}

impl ConnectRate {
    /// Spends nothing, so it may be asked for a caller who has proved nothing yet.
    pub fn check(&self, account: &Account) -> Result<(), Refusal> {
        account.check(Resource::Connects, 1).map_err(|refusal| self.book(account, refusal))
    }

    pub fn spend(&self, account: &Arc<Account>) -> Result<(), Refusal> {
        account.spend(Resource::Connects, 1, Duration::from_secs(1)).map_err(|refusal| self.book(account, refusal))
    }

    fn book(&self, account: &Account, refusal: Refusal) -> Refusal {
        let per_second = account.shares.capacity(Resource::Connects);
        let (mut booked, now) = (self.booked.lock(), Instant::now());
        let mut wait = booked.duration_since(now) + Duration::from_secs(1) / per_second.try_into().unwrap_or(u32::MAX);
        if wait > LONGEST_WAIT {
            wait = LONGEST_WAIT.mul_f64(fastrand::f64());
        } else {
            *booked = now + wait;
        }
        Refusal { wait, ..refusal }
    }
}

pub struct ClientRate {
    /// The spec's field that sets it.
    field: &'static str,
    per_minute: NonZeroU32,
    limiter: DefaultKeyedRateLimiter<Client>,
}

impl ClientRate {
    /// Keeps the counts of the one `before`, if that has the same rate.
    pub fn new(field: &'static str, per_minute: Option<u32>, before: Option<&Arc<Self>>) -> Option<Arc<Self>> {
        let per_minute = NonZeroU32::new(per_minute?)?;
        let new = || Arc::new(Self { field, per_minute, limiter: RateLimiter::keyed(Quota::per_minute(per_minute)) });
        Some(before.filter(|before| before.per_minute == per_minute).cloned().unwrap_or_else(new))
    }

    /// Spends all of `count`, or none of it.
    pub fn spend(&self, client: Client, count: usize) -> Result<(), Refusal> {
        if self.limiter.len() >= MOST_CLIENTS {
            let detail = format_args!("the channel is at its limit of {MOST_CLIENTS} new clients a minute");
            return Err(Reconnect::Overloaded.because(detail));
        }
        let (Self { field, per_minute, .. }, Some(count)) = (self, NonZeroU32::new(count as u32)) else {
            return Ok(());
        };
        let verdict = self.limiter.check_key_n(&client, count).map_err(|_| {
            Kind::TooLarge.because(format_args!("the batch has more events than the channel's {field} of {per_minute}"))
        })?;
        verdict.map_err(|until| Refusal {
            wait: until.wait_time_from(DefaultClock::default().now()),
            ..Reconnect::RateLimited.because(format_args!("this client is at the channel's {field} of {per_minute}"))
        })
    }

    /// Forgets the clients that have their whole allowance again.
    pub fn tidy(&self) {
        self.limiter.retain_recent();
        self.limiter.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_storm_is_told_to_come_back_at_the_rate_that_the_gateway_takes() {
        let (rate, account) = (ConnectRate::default(), crate::shares::Shares::new().open("shop"));
        account.shares.set_capacity(Resource::Connects, 10);
        let waits: Vec<_> = (0..1000).filter_map(|_| rate.spend(&account).err()).map(|refusal| refusal.wait).collect();
        assert_eq!(waits[..3], [100, 200, 300].map(Duration::from_millis));
        assert_eq!(waits.iter().max(), Some(&LONGEST_WAIT));
    }
}
