//! Where a channel's transient events wait for each worker that has readers of it.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Waker,
};

use parking_lot::{Mutex, RwLock};

use super::Parcel;

/// A channel's, one for each such worker.
#[derive(Default)]
pub struct Mailboxes(RwLock<Vec<Weak<Mailbox>>>);

/// The parcels' share of memory bounds it.
pub struct Mailbox {
    parcels: Mutex<VecDeque<Arc<Parcel>>>,
    waker: Waker,
    is_woken: AtomicBool,
}

impl Mailboxes {
    /// It gets parcels for as long as it is held. `waker` is woken for them.
    pub fn open(&self, waker: Waker) -> Arc<Mailbox> {
        let (mailbox, mut all) =
            (Arc::new(Mailbox { parcels: Mutex::default(), waker, is_woken: false.into() }), self.0.write());
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&mailbox));
        mailbox
    }

    pub fn are_all_closed(&self) -> bool {
        self.0.read().iter().all(|mailbox| mailbox.strong_count() == 0)
    }

    /// Tells whether some worker hadn't been woken yet.
    pub fn post(&self, parcels: Vec<Parcel>) -> bool {
        let (parcels, mut has_woken): (Vec<_>, _) = (parcels.into_iter().map(Arc::new).collect(), false);
        for mailbox in self.0.read().iter().filter_map(Weak::upgrade) {
            mailbox.parcels.lock().extend(parcels.iter().cloned());
            if !mailbox.is_woken.swap(true, SeqCst) {
                mailbox.waker.wake_by_ref();
                has_woken = true;
            }
        }
        has_woken
    }
}

impl Mailbox {
    /// Has the next post wake the worker. Call before taking what is there.
    pub fn await_post(&self) {
        self.is_woken.store(false, SeqCst);
    }

    pub fn take(&self) -> Option<Arc<Parcel>> {
        let mut parcels = self.parcels.lock();
        if parcels.is_empty() {
            parcels.shrink_to(16);
        }
        parcels.pop_front()
    }

    /// Drops parcels, the oldest first, and gives the number of their events.
    pub fn drop_while(&self, is_unwanted: impl Fn(&Parcel) -> bool) -> usize {
        let mut parcels = self.parcels.lock();
        let dropped = std::iter::from_fn(|| parcels.pop_front_if(|parcel| is_unwanted(parcel)));
        dropped.map(|parcel| parcel.count).sum()
    }
}
