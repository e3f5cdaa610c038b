//! Near the memory limit, has the largest holders of unread bytes sent away before the kernel kills the process.
//!
//! The thread that reads memory publishes what each socket holds. Workers add up their own subscribers and connections
//! as [`Resource::Backlog`]. This decides which channels owe how much of it, and the workers evict for that.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwapOption;

use crate::{
    process::{
        memory::{Meter, Usage},
        socket_buffers::SocketBuffers,
    },
    shares::{Resource, Shares},
};

/// Percentages of the limit. Below the first, even with all of the machine's sockets, ours aren't listed.
const WORTH_LISTING: usize = 60;
const EVICTING: usize = 85;
/// Listing 100,000 sockets takes a while, so it is followed by a rest that is this many times as long.
const REST: u32 = 4;
/// Long enough for those who were evicted to be gone, so that nobody is evicted for their bytes.
const BETWEEN_EVICTIONS: Duration = Duration::from_secs(1);
/// Whoever holds less is left alone.
pub const LEAST_BYTES: usize = 16 * 1024;

/// What sockets hold, while memory is short.
#[derive(Default)]
pub struct Backlog(ArcSwapOption<SocketBuffers>);

impl Backlog {
    pub fn while_short_of_memory(&self) -> Option<Arc<SocketBuffers>> {
        self.0.load().clone()
    }
}

/// Reads the memory in use, with sockets' buffers counted whether or not the kernel charges them.
pub struct Gauge {
    meter: Meter,
    listen: SocketAddr,
    buffers: SocketBuffers,
    lasting: Arc<SocketBuffers>,
    next_listing: Instant,
    next_eviction: Instant,
}

impl Gauge {
    pub fn new(meter: Meter, listen: SocketAddr) -> Self {
        let ((buffers, lasting), now) = (Default::default(), Instant::now());
        Self { meter, listen, buffers, lasting, next_listing: now, next_eviction: now }
    }

    pub fn read(&mut self, backlog: &Backlog, shares: &Shares) -> Option<Usage> {
        let usage = self.meter.read().map(|usage| self.with_sockets(usage));
        let excess = usage.and_then(|usage| usage.used.checked_sub(usage.limit / 100 * EVICTING));
        let was_short = backlog.0.swap(excess.map(|_| self.lasting.clone())).is_some();
        let (now, held) = (Instant::now(), shares.used(Resource::Backlog));
        match excess {
            // Readers may hold the same events, so evicting for the excess alone would free too little.
            Some(excess) if held > 0 && now >= self.next_eviction => {
                shares.reclaim(Resource::Backlog, excess.max(held / 2).min(held - held / 8));
                self.next_eviction = now + BETWEEN_EVICTIONS;
            }
            None if was_short => shares.reclaim(Resource::Backlog, 0),
            _ => {}
        }
        usage
    }

    fn with_sockets(&mut self, Usage { used, limit }: Usage) -> Usage {
        let (began, is_charged) = (Instant::now(), self.meter.counts_sockets());
        let (at_most, percent) = match is_charged {
            true => (used, EVICTING),
            false => (used + SocketBuffers::of_the_machine().unwrap_or(0), WORTH_LISTING),
        };
        if at_most < limit / 100 * percent {
            (self.buffers, self.lasting) = Default::default();
        } else if began >= self.next_listing {
            let buffers = SocketBuffers::read(self.listen).unwrap_or_default();
            (self.lasting, self.buffers) = (Arc::new(buffers.lasting_since(&self.buffers)), buffers);
            self.next_listing = Instant::now() + began.elapsed() * REST;
        }
        Usage { used: used + if is_charged { 0 } else { self.buffers.total() }, limit }
    }
}
