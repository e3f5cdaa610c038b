//! How much more a gateway may take on within its memory limit.
//!
//! What a stream costs depends on its topics, its transport and the kernel, so nothing here predicts it. Each reading
//! of the memory in use sets ceilings, which hold until the next. From the bottom: streams may fill most of the limit,
//! then comes room for publishers and for turning clients away, and the rest is slack.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;

use crate::{
    process::memory::Usage,
    protocol::refusal::{Reconnect, Refusal},
    shares::{Resource, Shares},
};

pub const BETWEEN_READINGS: Duration = Duration::from_millis(100);
/// Percentages of the limit. Up to the first, the number of streams may grow.
const FOR_MORE_STREAMS: usize = 80;
/// The allocator keeps much of what an ended stream held, and gives it to the next. So up to this, one may replace it.
const FOR_AS_MANY_STREAMS: usize = 90;
const FOR_WRITES: usize = 93;
const FOR_REQUESTS: usize = 95;
/// What a connection may hold while its request is under way: far more than once it is a stream.
const NEWCOMER_BYTES: usize = 48 << 10;
/// A body is copied on its way to NATS, and so is an answer on its way out.
const COPIES: usize = 3;
/// However full the gateway is, it takes this much from one reading to the next, so that clients are told why.
const FEWEST_SOCKETS: usize = 16;
const FEWEST_REQUEST_BYTES: usize = 512 << 10;
/// The same for writes to subscribers, as a part of the limit.
const FEWEST_WRITES: usize = 256;
/// Past the streams' part of the limit, this many seats stay free for namespaces that have few.
const SPARE_SEATS: usize = 256;
const REQUEST_MEMORY: [Resource; 4] = [Resource::Heads, Resource::Bodies, Resource::Answers, Resource::Uploads];

/// What the gateway held just before a reading.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub seats: usize,
    pub sockets: usize,
    /// What the rings may still take. Events will come, whoever has been admitted by then.
    pub promised: usize,
}

pub struct Headroom {
    shares: Arc<Shares>,
    usage: Mutex<Option<Usage>>,
    most_seats_yet: AtomicUsize,
    /// The most seats until the next reading, were each a newcomer.
    burst: AtomicUsize,
    sockets: AtomicUsize,
    has_limit: AtomicBool,
    is_tight: AtomicBool,
}

impl Headroom {
    pub fn new(shares: &Arc<Shares>) -> Self {
        let [burst, sockets] = [usize::MAX; 2].map(AtomicUsize::new);
        let (usage, most_seats_yet, has_limit, is_tight) = Default::default();
        Self { shares: shares.clone(), usage, most_seats_yet, burst, sockets, has_limit, is_tight }
    }

    pub fn update(&self, load: Load, usage: Option<Usage>) {
        *self.usage.lock() = usage;
        self.has_limit.store(usage.is_some(), Relaxed);
        let (shares, has_neighbours) = (&self.shares, self.shares.has_neighbours());
        let Usage { used, limit } = usage.unwrap_or(Usage { used: 0, limit: usize::MAX });
        let fit = |resource, capacity| shares.fit_in_memory(resource, usage.map(|_| (capacity, limit >> 20)));
        let room = |percent: usize, promised: usize| (limit / 100 * percent).saturating_sub(used + promised);
        let seats_within = |percent| match room(percent, load.promised) {
            0 => 0,
            room => load.seats + room / NEWCOMER_BYTES,
        };
        let most_yet = self.most_seats_yet.fetch_max(load.seats, Relaxed).max(load.seats);
        let seats = seats_within(FOR_MORE_STREAMS).max(seats_within(FOR_AS_MANY_STREAMS).min(most_yet));
        let for_requests = room(FOR_REQUESTS, 0);
        let newcomers = for_requests / NEWCOMER_BYTES;
        // A share is a part of all that would fit, which is reckoned from what those cost that are here.
        let would_fit = |held: usize, room: usize| held.saturating_add(held.saturating_mul(room) / used.max(1));
        if has_neighbours {
            let spare = load.seats + newcomers.min(SPARE_SEATS);
            fit(Resource::Seats, would_fit(load.seats, room(FOR_MORE_STREAMS, load.promised)).max(seats).max(spare));
            self.burst.store(load.seats + newcomers, Relaxed);
            let claimed = shares.used(Resource::Sockets);
            let spare = claimed + newcomers.max(FEWEST_SOCKETS);
            fit(Resource::Sockets, would_fit(claimed, room(FOR_AS_MANY_STREAMS, 0)).max(spare));
        } else {
            fit(Resource::Seats, seats);
            self.burst.store(usize::MAX, Relaxed);
            fit(Resource::Sockets, usize::MAX);
        }
        self.sockets.store(load.sockets + newcomers.max(FEWEST_SOCKETS), Relaxed);
        for resource in REQUEST_MEMORY {
            // What one namespace holds has used up the room, and must not take the last of the others'.
            let held = if has_neighbours { shares.used(resource) } else { 0 };
            fit(resource, (for_requests / COPIES).max(held + FEWEST_REQUEST_BYTES));
        }
        fit(Resource::Writes, room(FOR_WRITES, 0).max(limit / FEWEST_WRITES));
        shares.start_afresh(Resource::Writes);
        self.is_tight.store(room(FOR_AS_MANY_STREAMS, 0) == 0, Relaxed);
    }

    /// The last reading. `None` with no limit.
    pub fn usage(&self) -> Option<Usage> {
        *self.usage.lock()
    }

    /// Whether so many streams and polls fit before the next reading tells what the new ones cost.
    pub fn check_burst(&self, seats: usize) -> Result<(), Refusal> {
        if seats <= self.burst.load(Relaxed) { Ok(()) } else { Err(self.refusal()) }
    }

    pub fn has_limit(&self) -> bool {
        self.has_limit.load(Relaxed)
    }

    pub fn most_sockets(&self) -> usize {
        self.sockets.load(Relaxed)
    }

    /// Whether there is no room for idle connections' buffers.
    pub fn is_tight(&self) -> bool {
        self.is_tight.load(Relaxed)
    }

    fn refusal(&self) -> Refusal {
        let mebibytes = self.usage().map_or(0, |usage| usage.limit >> 20);
        Reconnect::Overloaded.because(format_args!("this gateway is near its memory limit of {mebibytes} MiB"))
    }
}

/// The rings' budget. One that would take half of the limit or more leaves too little for streams.
pub fn ring_within(usage: Option<Usage>, wanted: usize) -> usize {
    usage.filter(|usage| wanted >= usage.limit / 2).map_or(wanted, |usage| usage.limit / 8)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Account;

    const MIB: usize = 1 << 20;

    fn gateway() -> (Headroom, Arc<Account>) {
        let shares = Shares::new();
        (Headroom::new(&shares), shares.open("shop"))
    }

    /// Gives the seats that the reading allows.
    fn read(headroom: &Headroom, seats: usize, used: usize, promised: usize) -> usize {
        let load = Load { seats, sockets: seats, promised: promised * MIB };
        headroom.update(load, Some(Usage { used: used * MIB, limit: 100 * MIB }));
        headroom.shares.capacity(Resource::Seats)
    }

    #[test]
    fn streams_grow_to_four_fifths_and_replace_each_other_to_nine_tenths() {
        let (headroom, shop) = gateway();
        assert_eq!(read(&headroom, 1000, 77, 0), 1064);
        assert_eq!(read(&headroom, 1000, 57, 20), 1064);
        assert_eq!(read(&headroom, 1064, 80, 0), 1064);
        assert_eq!(read(&headroom, 500, 87, 0), 564);
        assert_eq!(read(&headroom, 1050, 87, 0), 1064);
        assert_eq!(read(&headroom, 1050, 90, 0), 0);
        assert_eq!(
            shop.check(Resource::Seats, 1).unwrap_err().detail,
            "this gateway is near its memory limit of 100 MiB"
        );
    }

    #[test]
    fn a_full_gateway_still_takes_a_few_connections_and_small_bodies() {
        let (headroom, shop) = gateway();
        let fits = |bytes| shop.check(Resource::Bodies, bytes).is_ok();
        read(&headroom, 1000, 80, 15);
        assert_eq!((headroom.most_sockets(), headroom.is_tight()), (1320, false));
        assert!(fits(5 * MIB) && !fits(6 * MIB));
        read(&headroom, 1000, 120, 0);
        assert_eq!((headroom.most_sockets(), headroom.is_tight()), (1016, true));
        assert!(fits(100_000) && !fits(MIB));
    }

    #[test]
    fn a_namespace_that_has_filled_the_memory_leaves_seats_and_bodies_to_its_neighbour() {
        let (headroom, shop) = gateway();
        let blog = shop.shares.open("blog");
        let _held = [shop.hold(Resource::Seats, 50_000), shop.hold(Resource::Bodies, 20 * MIB)];
        read(&headroom, 50_000, 64, 0);
        assert!(shop.check(Resource::Seats, 1).is_ok());
        for used in [70, 92] {
            read(&headroom, 50_000, used, 0);
            assert!(shop.check(Resource::Seats, 1).is_err() && shop.check(Resource::Bodies, 1).is_err());
            assert!(blog.check(Resource::Seats, 10).is_ok() && blog.check(Resource::Bodies, 100_000).is_ok());
        }
    }

    #[test]
    fn a_limit_that_is_lifted_refuses_nothing() {
        let (headroom, shop) = gateway();
        read(&headroom, 1000, 120, 0);
        headroom.update(Load::default(), None);
        assert!(shop.check(Resource::Seats, 10_000).is_ok() && shop.check(Resource::Bodies, 64 * MIB).is_ok());
    }
}
