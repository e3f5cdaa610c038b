//! The process's limit of open files, and how clients' sockets share it.
//!
//! From the bottom: streams may fill most of it, then comes room for publishers and for turning
//! clients away, then for the admin port, and last for NATS and our own files.

use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::socket_buffers::Peer;

const FOR_ADMIN: usize = 24;
const FOR_OURSELVES: usize = 24;
/// Its pollers and wakers.
const FOR_A_WORKER: usize = 7;
/// Stands in for "unlimited", which no kernel means.
const MOST: u64 = 1 << 20;

static SOCKETS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy, Debug)]
pub struct Descriptors {
    pub limit: usize,
    pub for_streams: usize,
    pub for_public: usize,
    pub for_admin: usize,
    /// For connections to NATS beside the first.
    pub for_nats: usize,
}

impl Descriptors {
    /// Raises the soft limit to the hard one. containerd starts a pod with a soft limit of 1,024.
    pub fn raise(workers: usize, for_nats: usize) -> Self {
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        // macOS reports no hard limit, yet refuses more than its own.
        let mut wanted = [maximum.unwrap_or(MOST), 10_240].into_iter().filter(|wanted| Some(*wanted) > current);
        let raised =
            wanted.find(|wanted| setrlimit(Resource::Nofile, Rlimit { current: Some(*wanted), maximum }).is_ok());
        Self::share(raised.or(current).unwrap_or(MOST) as usize, workers, for_nats)
    }

    /// With this many sockets, half of the room for publishers is gone.
    pub fn crowded(&self) -> usize {
        self.for_public.midpoint(self.for_streams)
    }

    fn share(limit: usize, workers: usize, for_nats: usize) -> Self {
        let for_nats = for_nats.min(limit / 50);
        let for_admin = limit.saturating_sub(FOR_OURSELVES + for_nats + workers * FOR_A_WORKER).max(3);
        let for_public = for_admin.saturating_sub(FOR_ADMIN).max(2);
        let for_streams = for_public.saturating_sub((limit / 25).clamp(32, 1024)).max(1);
        Self { limit, for_streams, for_public, for_admin, for_nats }
    }
}

/// One of the clients' sockets, for as long as this lives.
pub struct Counted(pub Peer);

impl Counted {
    pub fn one_more() -> Self {
        Self::to(Peer::default())
    }

    pub fn to(peer: Peer) -> Self {
        SOCKETS.fetch_add(1, Ordering::Relaxed);
        Self(peer)
    }

    pub fn sockets() -> usize {
        SOCKETS.load(Ordering::Relaxed)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        SOCKETS.fetch_sub(1, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_leave_room_for_publishers_and_probes() {
        for limit in [128, 256, 1024, 20_000, 524_288] {
            let shares = Descriptors::share(limit, 2, 63);
            assert!(shares.for_streams + 32 <= shares.for_public, "{shares:?}");
            assert!(shares.for_public < shares.for_admin && shares.for_admin < limit, "{shares:?}");
        }
        assert_eq!(Descriptors::share(20_000, 2, 63).for_streams, 19_075);
    }
}
