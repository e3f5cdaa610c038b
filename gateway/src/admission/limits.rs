//! How many subscribers a gateway, a channel and a client may have, and how fast they may come.

mod rate;

use std::{
    collections::{HashMap, hash_map::Entry},
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    num::NonZeroU64,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use tidegate_core::channel::Limits;

pub use self::rate::{ClientRate, ConnectRate};
use super::{headroom::Headroom, quota::NamespaceQuota};
use crate::{
    protocol::refusal::{Reconnect, Refusal},
    shares::{Account, Resource, Shares},
};

/// A token's subject or else an address, hashed with a key of this process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Client(NonZeroU64);

impl Client {
    pub fn new(subject: Option<&str>, address: IpAddr) -> Self {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(NonZeroU64::MIN | KEY.hash_one(subject.ok_or(address)))
    }
}

/// The gateway's streams and polls, against `--max-connections` and its memory.
pub struct Capacity {
    pub limit: usize,
    pub headroom: Headroom,
    pub shares: Arc<Shares>,
}

/// A channel's streams and polls on this gateway.
pub struct Seats {
    capacity: Arc<Capacity>,
    account: Arc<Account>,
    quota: Arc<NamespaceQuota>,
    by_client: Mutex<HashMap<Client, u32>>,
}

/// Given back when dropped.
pub struct Seat {
    seats: Arc<Seats>,
    client: Option<Client>,
}

impl Capacity {
    pub fn new(limit: usize) -> Self {
        let shares = Shares::new();
        shares.set_capacity(Resource::Seats, limit);
        Self { limit, headroom: Headroom::new(&shares), shares }
    }

    pub fn taken(&self) -> usize {
        self.shares.used(Resource::Seats)
    }
}

impl Seats {
    pub fn new(capacity: &Arc<Capacity>, account: &Arc<Account>, quota: &Arc<NamespaceQuota>) -> Arc<Self> {
        let (capacity, account, quota) = (capacity.clone(), account.clone(), quota.clone());
        Arc::new(Self { capacity, account, quota, by_client: Mutex::default() })
    }

    /// Whether the limits that the channel's own team and its quota have set allow `more`.
    fn check_own_limits(&self, limits: &Limits, more: usize) -> Result<(), Refusal> {
        self.quota.check_subscribers(more)?;
        let wanted = self.account.used(Resource::Seats) + more;
        let Some(limit) = limits.max_subscribers.filter(|limit| wanted > *limit as usize) else { return Ok(()) };
        Err(Reconnect::Overloaded
            .because(format_args!("the channel is at its maxSubscribers of {limit} on this gateway")))
    }

    pub fn take(self: &Arc<Self>, limits: &Limits, client: Client) -> Result<Seat, Refusal> {
        // First, so that nobody is evicted for a stream that would be refused anyway.
        self.check_own_limits(limits, 1)?;
        self.account.take(Resource::Seats, 1).inspect_err(|_| self.account.claim(Resource::Seats))?.detach();
        let mut seat = Seat { seats: self.clone(), client: None };
        // Again, since another worker may have done the same meanwhile.
        self.check_own_limits(limits, 0)?;
        self.capacity.headroom.check_burst(self.capacity.taken())?;
        if let Some(limit) = limits.max_streams_per_client {
            let mut by_client = self.by_client.lock();
            let streams = by_client.entry(client).or_default();
            *streams += 1;
            seat.client = Some(client);
            if *streams > limit {
                let detail = format_args!("this client is at the channel's maxStreamsPerClient of {limit}");
                return Err(Reconnect::RateLimited.because(detail));
            }
        }
        Ok(seat)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.account.give_back(Resource::Seats, 1);
        if let Some(client) = self.client
            && let Entry::Occupied(mut streams) = self.seats.by_client.lock().entry(client)
        {
            *streams.get_mut() -= 1;
            if *streams.get() == 0 {
                streams.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn each_limit_refuses_by_name_and_a_refusal_holds_no_seat() {
        let capacity = Arc::new(Capacity::new(3));
        let [orders, prices] = [(); 2].map(|()| {
            let account = capacity.shares.open("shop");
            Seats::new(&capacity, &account, &Arc::new(NamespaceQuota::new(&account.namespace)))
        });
        let limits = Limits {
            max_event_size: 1,
            max_subscribers: Some(2),
            max_streams_per_client: Some(1),
            connects_per_minute: None,
            max_stream_age_ms: None,
        };
        let take = |seats: &Arc<Seats>, name| seats.take(&limits, Client::new(Some(name), Ipv4Addr::LOCALHOST.into()));
        let refused = |seats, name| take(seats, name).err().expect("a refusal").detail;

        let mut held = vec![take(&orders, "ann")];
        assert!(refused(&orders, "ann").contains("maxStreamsPerClient of 1"));
        held.push(take(&orders, "bo"));
        assert!(refused(&orders, "cy").contains("maxSubscribers of 2"));
        held.push(take(&prices, "ann"));
        assert!(refused(&prices, "cy").contains("--max-connections of 3"));
        assert!(held.iter().all(Result::is_ok));
        drop(held);
        assert_eq!((capacity.taken(), orders.by_client.lock().len()), (0, 0));
    }
}
