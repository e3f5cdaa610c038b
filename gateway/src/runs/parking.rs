//! The claims of named runs between two requests. A writer that sends a request every few tokens mostly comes back to the
//! same gateway, and then needs no marker and no question to NATS.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use super::claim::Claim;
use crate::shares::{Account, Held, Resource};

/// A claim with the longest topic and id, and its place in the map.
const CLAIM_BYTES: usize = 768;

#[derive(Default)]
pub struct Parking(Mutex<BTreeMap<Box<str>, (Claim, Held)>>);

impl Parking {
    /// Where the namespace has no room for it, the next request takes the run over instead.
    pub fn leave(&self, topic: &str, claim: Claim, account: &Arc<Account>) {
        if let Ok(held) = account.take(Resource::Uploads, CLAIM_BYTES) {
            self.0.lock().insert(topic.into(), (claim, held));
        }
    }

    /// Another gateway may have taken the run over meanwhile. The claim's next write shows that.
    pub fn take(&self, topic: &str) -> Option<Claim> {
        self.0.lock().remove(topic).map(|(claim, _)| claim).filter(|claim| !claim.is_due())
    }

    /// The topic has a marker at this sequence.
    pub fn notice(&self, topic: &str, sequence: u64) {
        let mut claims = self.0.lock();
        if claims.get(topic).is_some_and(|(claim, _)| claim.last.sequence < sequence) {
            claims.remove(topic);
        }
    }

    pub fn tidy(&self) {
        self.0.lock().retain(|_, (claim, _)| !claim.is_due());
    }
}
