//! What an abuse has sent, and what came of it.

use std::{collections::BTreeMap, fmt};

use parking_lot::Mutex;

/// Counts by kind. An answer's kind is its status, or the `reason` of a passing refusal.
#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<String, u64>>);

impl Tally {
    pub const SENT: &str = "sent";
    /// A request that got no answer, since its connection failed.
    pub const FAILED: &str = "failed";
    /// A replay or a snapshot that came to its `ready`.
    pub const SERVED: &str = "served";
    /// Requests have gone out, and none has had an answer for some seconds.
    pub const BEING_WORKED_ON: &str = "being worked on";
    pub const CUT_SHORT: &str = "cut short";
    /// Reads that brought one of the abuse's own events.
    pub const DELIVERED: &str = "delivered";
    /// Streams of users who had signed in before the strangers came.
    pub const USERS_SENT_AWAY: &str = "users sent away";
    /// Times that not even the smallest body was taken.
    pub const NO_ROOM: &str = "no room";
    pub const TOO_MANY_GRANTS: &str = "too many grants";
    /// Counted once [`Self::STORED_LATE`] is known.
    pub const TOKEN_REPLACED: &str = "token replaced";
    /// Events that uploads stored in the second second after their token had been replaced, up to 1,000.
    pub const STORED_LATE: &str = "stored late";

    pub fn add(&self, kind: &str, more: u64) {
        *self.0.lock().entry(kind.to_owned()).or_default() += more;
    }

    pub fn is_unanswered(&self) -> bool {
        self.0.lock().keys().map(String::as_str).eq([Self::SENT])
    }

    pub fn count(&self, kind: &str) -> u64 {
        self.0.lock().get(kind).copied().unwrap_or_default()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let counts = Vec::from_iter(self.0.lock().iter().map(|(kind, count)| format!("{kind}: {count}")));
        write!(formatter, "{{{}}}", counts.join(", "))
    }
}
