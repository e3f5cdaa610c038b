//! Key sets fetched from identity providers, shared by a namespace's channels that name the same source.

pub mod keys;
pub mod source;

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{
        Arc, Weak,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, futures::Notified},
    time::sleep,
};
use tracing::{info, warn};

use self::keys::Keys;
pub use self::source::Source;
use crate::shares::{Account, Held, Resource, Shares};

const REFRESH: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(5);
/// Fetches that tokens with unknown keys may cause: two at once, and then one every five seconds.
const ON_DEMAND: Quota = Quota::per_minute(NonZeroU32::new(12).unwrap()).allow_burst(NonZeroU32::new(2).unwrap());

/// A namespace has sets of its own, so that it pays for them, and no other can use up their fetches.
pub struct KeySets {
    shares: Arc<Shares>,
    sets: Mutex<HashMap<(String, Source), Weak<KeySet>>>,
}

pub struct KeySet {
    source: Source,
    keys: ArcSwap<Keys>,
    generation: AtomicU32,
    changed: Notify,
    account: Arc<Account>,
    /// Why the last fetch failed, if it did.
    failure: Mutex<Option<String>>,
    /// Held during a fetch.
    document: Arc<tokio::sync::Mutex<Document>>,
    on_demand: DefaultDirectRateLimiter,
}

/// The last key set that could be read.
struct Document {
    bytes: Box<[u8]>,
    /// For it and for its keys.
    memory: Held,
}

impl Default for KeySets {
    fn default() -> Self {
        Self::new(&Shares::new())
    }
}

impl KeySets {
    pub fn new(shares: &Arc<Shares>) -> Self {
        Self { shares: shares.clone(), sets: Mutex::default() }
    }

    /// The set is kept fresh for as long as somebody holds it.
    pub fn get(&self, namespace: &str, source: Source) -> Arc<KeySet> {
        let (mut sets, key) = (self.sets.lock(), (namespace.to_owned(), source.clone()));
        sets.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let account = self.shares.unlisted(namespace);
            let document = Document { bytes: Box::default(), memory: account.hold(Resource::KeySets, 0) };
            let set = Arc::new(KeySet {
                source,
                changed: Notify::new(),
                account,
                keys: ArcSwap::default(),
                generation: AtomicU32::new(0),
                failure: Mutex::default(),
                document: Arc::new(document.into()),
                on_demand: RateLimiter::direct(ON_DEMAND),
            });
            sets.retain(|_, set| set.strong_count() > 0);
            sets.insert(key, Arc::downgrade(&set));
            tokio::spawn(keep_fresh(Arc::downgrade(&set)));
            set
        })
    }
}

async fn keep_fresh(set: Weak<KeySet>) {
    while let Some(set) = set.upgrade() {
        set.refresh(&mut *set.document.lock().await).await;
        let pause = if set.is_failing() { RETRY } else { REFRESH };
        drop(set);
        sleep(pause).await;
    }
}

impl KeySet {
    pub fn keys(&self) -> Arc<Keys> {
        self.keys.load_full()
    }

    pub fn generation(&self) -> u32 {
        self.generation.load(Ordering::Acquire)
    }

    /// Ends when the generation changes after this call.
    pub fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// Whether the last fetch failed, or none has ended yet.
    pub fn is_failing(&self) -> bool {
        self.failure.lock().is_some() || self.generation() == 0
    }

    /// It tells of the network around the gateway, so it isn't for subscribers.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Waits for the fetch under way, or else makes one if the allowance has room.
    pub async fn look_again(self: &Arc<Self>) {
        match self.document.clone().try_lock_owned() {
            Ok(mut document) if self.on_demand.check().is_ok() => {
                // On a task of its own, or a client that hangs up would spend the allowance on nothing.
                let set = self.clone();
                drop(tokio::spawn(async move { set.refresh(&mut document).await }).await);
            }
            Ok(_) => {}
            Err(_) => drop(self.document.lock().await),
        }
    }

    /// `None` if the document is as it was.
    async fn fetch(&self, last_good: &mut Document) -> Result<Option<Keys>, String> {
        let _fetch = self.account.wait_for(Resource::KeyFetches, 1).await;
        let bytes = self.source.fetch(&self.account).await?.into_boxed_slice();
        if !bytes.is_empty() && bytes == last_good.bytes {
            return Ok(None);
        }
        let before = self.keys();
        let (keys, bytes) =
            self.account.offload(move || Keys::parse(&bytes, &before).map(|keys| (keys, bytes))).await?;
        let weight = bytes.len() + keys.weight();
        match weight.checked_sub(last_good.memory.amount()) {
            Some(more @ 1..) => last_good.memory.grow(more).map_err(|refusal| refusal.detail)?,
            _ => last_good.memory.resize(weight),
        }
        last_good.bytes = bytes;
        Ok(Some(keys))
    }

    async fn refresh(&self, last_good: &mut Document) {
        let fetched = self.fetch(last_good).await;
        let (host, failure) = (self.source.host(), fetched.as_ref().err().cloned());
        match fetched {
            Ok(Some(keys)) => {
                let passed_over = keys.passed_over();
                match keys.usable.len() {
                    0 => warn!(host, passed_over, "fetched a JWKS with no usable key"),
                    count => info!(host, keys = count, passed_over, "fetched a JWKS"),
                }
                self.keys.store(Arc::new(keys));
                self.generation.fetch_add(1, Ordering::AcqRel);
                self.changed.notify_waiters();
            }
            Err(error) if failure != self.failure() => {
                warn!(host, error, "can't fetch a JWKS; its last keys stay in use");
                *self.failure.lock() = Some(error);
                self.generation.fetch_max(1, Ordering::AcqRel);
            }
            _ => {}
        }
        *self.failure.lock() = failure;
    }
}
