//! One channel's revoked subjects, and who must hear of a new one. No I/O.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use tidegate_core::names::ChannelId;
use tokio::sync::{Notify, futures::Notified};

use super::record::{Order, Record};
use crate::{
    admission::access::{Principal, digest::Digest},
    process::clock,
    protocol::refusal::{Reconnect, Refusal},
    shares::{Account, Held, Resource},
};

/// How many subjects can be revoked at a time.
const MOST_SUBJECTS: usize = 10_000;
/// What the bucket needs for a record with all its fields, besides the install's prefix and the channel's name.
const RECORD_BYTES: usize = 216;

pub struct Revoked {
    /// Only time removes a record, so a bucket that is lost lets nobody back in here.
    known: RwLock<Known>,
    generation: AtomicU32,
    watched: Mutex<HashMap<Digest, Arc<Notify>>>,
    /// It outlasts the channel, as the records do.
    account: Arc<Account>,
    /// Of each record, in the bucket.
    weight: usize,
}

struct Known {
    entries: HashMap<Digest, Entry>,
    in_force: usize,
    held: Held,
}

#[derive(Default)]
struct Entry {
    record: Record,
    /// The latest that has been seen for it, in the bucket as that is now.
    revision: u64,
    is_counted: bool,
}

/// For a waiting poll, which no other subject's revocation wakes.
pub struct Watch {
    revoked: Arc<Revoked>,
    digest: Digest,
    notify: Option<Arc<Notify>>,
}

impl Known {
    fn hits(&self, principal: &Principal, admitted: impl FnOnce() -> u64) -> bool {
        let entry =
            if self.in_force == 0 { None } else { principal.digest().and_then(|digest| self.entries.get(&digest)) };
        entry.is_some_and(|Entry { record, .. }| {
            principal.issued.min(admitted()) <= record.at && record.is_in_force(clock::unix_ms())
        })
    }
}

impl Revoked {
    pub(super) fn new(channel: &ChannelId, prefix_bytes: usize, account: Arc<Account>) -> Self {
        let known = Known { entries: HashMap::new(), in_force: 0, held: account.hold(Resource::Revocations, 0) };
        let (generation, watched) = Default::default();
        let weight = RECORD_BYTES + prefix_bytes + channel.key().len();
        Self { known: known.into(), generation, watched, account, weight }
    }

    /// Changes with each new revocation.
    pub fn generation(&self) -> u32 {
        self.generation.load(Ordering::Acquire)
    }

    /// A reader that was in at the time is hit even if its token claims to be newer.
    pub fn hits(&self, principal: &Principal, admitted: impl FnOnce() -> u64) -> bool {
        self.known.read().hits(principal, admitted)
    }

    /// Tells of many principals whether each may be hit. Nothing is learnt for as long as it is held.
    pub fn sieve(&self) -> impl Fn(&Principal) -> bool {
        let known = self.known.read();
        move |principal| known.hits(principal, || 0)
    }

    /// `None` if the principal has no subject.
    pub fn watch(self: &Arc<Self>, principal: &Principal) -> Option<Watch> {
        let digest = principal.digest()?;
        let notify = Some(self.watched.lock().entry(digest).or_default().clone());
        Some(Watch { revoked: self.clone(), digest, notify })
    }

    pub(super) fn record(&self, digest: Digest) -> Option<Record> {
        self.known.read().entries.get(&digest).map(|entry| entry.record)
    }

    pub(super) fn check_count(&self, digest: Digest) -> Result<(), Refusal> {
        let known = self.known.read();
        if known.in_force < MOST_SUBJECTS || known.entries.get(&digest).is_some_and(|entry| entry.is_counted) {
            return Ok(());
        }
        Err(Reconnect::Overloaded.because(format_args!(
            "the channel is at its limit of {MOST_SUBJECTS} revoked subjects: revoke for less time, or change its key"
        )))
    }

    /// Room in the bucket for a write, until that is learnt. A subject that has a record needs no more.
    pub(super) fn reserve(&self, digest: Digest) -> Result<Option<Held>, Refusal> {
        self.record(digest).is_none().then(|| self.account.take(Resource::Revocations, self.weight)).transpose()
    }

    /// `is_news` unless the record was found by reading the bucket whole.
    pub(super) fn learn(&self, digest: Digest, record: Record, revision: u64, is_news: bool) {
        let (now, mut guard) = (clock::unix_ms(), self.known.write());
        let Known { entries, in_force, held } = &mut *guard;
        let entry = entries.entry(digest).or_default();
        let order = match revision > entry.revision {
            false => Order::Earlier,
            true if is_news => Order::Later,
            true => Order::Unknown,
        };
        let (before, record) = (entry.record, entry.record.merged(record, order));
        let is_counted = record.is_in_force(now);
        *in_force = *in_force + usize::from(is_counted) - usize::from(entry.is_counted);
        *entry = Entry { record, revision: revision.max(entry.revision), is_counted };
        held.resize(entries.len() * self.weight);
        drop(guard);
        if is_counted && record != before {
            self.generation.fetch_add(1, Ordering::AcqRel);
            self.watched.lock().get(&digest).inspect(|notify| notify.notify_waiters());
        }
    }

    /// The bucket may be another now, which counts from the start.
    pub(super) fn forget_revisions(&self) {
        self.known.write().entries.values_mut().for_each(|entry| entry.revision = 0);
    }

    pub(super) fn tidy(&self, now: u64) {
        let Known { entries, in_force, held } = &mut *self.known.write();
        *in_force = 0;
        entries.retain(|_, entry| {
            entry.is_counted = entry.record.is_in_force(now);
            *in_force += usize::from(entry.is_counted);
            now < entry.record.end()
        });
        entries.shrink_to(2 * entries.len());
        held.resize(entries.len() * self.weight);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.known.read().entries.is_empty()
    }
}

impl Watch {
    /// Ends at the subject's first revocation after this call.
    pub fn revocation(&self) -> Option<Notified<'_>> {
        self.notify.as_deref().map(Notify::notified)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watched = self.revoked.watched.lock();
        // Given up under the lock, or two that leave together might each count the other.
        if self.notify.take().is_some_and(|notify| Arc::strong_count(&notify) == 2) {
            watched.remove(&self.digest);
        }
    }
}
