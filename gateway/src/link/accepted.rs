//! Whose a connection is, for as long as an HTTP server has it.
//!
//! A new connection is nobody's. A channel claims it by admitting a request on it, and it then counts against that
//! channel's share of sockets. Those that nobody has claimed are the first to go when the gateway is full.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
    sync::Arc,
};

use slab::Slab;
use tokio_util::sync::CancellationToken;

use crate::{
    process::{clock, socket_buffers::Peer},
    protocol::refusal::Refusal,
    shares::{Account, Held, Resource},
};

/// One server's connections.
#[derive(Default)]
pub struct AcceptedSet(RefCell<Slab<Weak<Accepted>>>);

/// A connection that an HTTP server has.
pub struct Accepted {
    pub peer: Peer,
    /// Cancelling it ends the connection.
    pub ended: CancellationToken,
    claim: RefCell<Claim>,
    is_evicted: Cell<bool>,
    all: Rc<AcceptedSet>,
    key: usize,
}

enum Claim {
    /// Since this time on the steady clock.
    Nobody(u64),
    Channel(Held),
}

impl AcceptedSet {
    pub fn add(self: &Rc<Self>, peer: Peer, ended: CancellationToken) -> Rc<Accepted> {
        let (mut all, claim) = (self.0.borrow_mut(), Claim::Nobody(clock::steady_ms()).into());
        let (key, is_evicted) = (all.vacant_key(), Cell::new(false));
        let connection = Rc::new(Accepted { peer, ended, claim, is_evicted, all: self.clone(), key });
        all.insert(Rc::downgrade(&connection));
        connection
    }

    pub fn list(&self) -> Vec<Weak<Accepted>> {
        self.0.borrow().iter().map(|(_, connection)| connection.clone()).collect()
    }
}

impl Accepted {
    pub fn account(&self) -> Option<Arc<Account>> {
        if let Claim::Channel(held) = &*self.claim.borrow() { Some(held.account().clone()) } else { None }
    }

    pub fn unclaimed_since(&self) -> Option<u64> {
        if let Claim::Nobody(since) = *self.claim.borrow() { Some(since) } else { None }
    }

    /// After a refusal, the connection is nobody's.
    pub fn claim(&self, account: &Arc<Account>) -> Result<(), Refusal> {
        let claim = &mut *self.claim.borrow_mut();
        match claim {
            Claim::Channel(held) if Arc::ptr_eq(held.account(), account) => return Ok(()),
            Claim::Channel(_) => *claim = Claim::Nobody(clock::steady_ms()),
            Claim::Nobody(_) => {}
        }
        // Where nobody competes for sockets, accepting is their only limit.
        *claim = Claim::Channel(match account.shares.has_neighbours() {
            true => account.take(Resource::Sockets, 1)?,
            false => account.hold(Resource::Sockets, 1),
        });
        Ok(())
    }

    /// Ends it with a reset, which frees the kernel's buffers too.
    pub fn evict(&self) {
        self.is_evicted.set(true);
        self.ended.cancel();
    }

    pub fn is_evicted(&self) -> bool {
        self.is_evicted.get()
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        self.all.0.borrow_mut().remove(self.key);
    }
}
