//! What the bucket holds for one subject, and how a gateway adds that to what it knows. This is a stored format.
//!
//! A lift is a record too, with the `at` and `until` of what it lifts. So a gateway that was away finds it, a key that
//! is missing never means a lift, and a gateway that knows only those two fields goes on refusing the subject.

use serde::{Deserialize, Serialize};

/// A lift is kept this long even if no revocation is found. Other gateways may hold one that the bucket has lost.
const LEAST_LIFT_MS: u64 = 60_000;

/// Times are milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub at: u64,
    pub until: u64,
    /// Revocations up to this time are lifted. Zero if none is.
    #[serde(default, skip_serializing_if = "is_zero")]
    lifted: u64,
    /// When a revocation that was lifted would have ended, if that is after `until`.
    #[serde(default, skip_serializing_if = "is_zero")]
    kept: u64,
}

/// Whether a record was stored after the one that is held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Earlier,
    Later,
    /// The bucket was read whole, and may be an older copy.
    Unknown,
}

fn is_zero(time: &u64) -> bool {
    *time == 0
}

impl Record {
    /// One that can't be read changes nothing.
    pub fn read(value: &[u8]) -> Option<Self> {
        serde_json::from_slice(value).ok()
    }

    fn is_lifted(&self) -> bool {
        self.lifted != 0 && self.at <= self.lifted
    }

    pub fn is_in_force(&self, now: u64) -> bool {
        !self.is_lifted() && now < self.until
    }

    /// When no gateway needs it any more.
    pub fn end(&self) -> u64 {
        self.until.max(self.kept)
    }

    /// A shorter revocation never cuts an earlier one short.
    pub fn revoked(self, now: u64, period_ms: u64) -> Self {
        let (at, earlier) = (now.max(self.lifted.saturating_add(1)), if self.is_lifted() { 0 } else { self.until });
        Self { at, until: earlier.max(now.saturating_add(period_ms)), ..self }.kept_until(self.end())
    }

    pub fn lifted(self, now: u64) -> Self {
        Self { lifted: now.max(self.at).max(self.lifted), ..self }.kept_until(now + LEAST_LIFT_MS)
    }

    /// In any doubt, the subject stays revoked.
    pub fn merged(self, news: Self, order: Order) -> Self {
        let outlives_its_lift = !self.is_lifted() && self.at > news.lifted;
        let merged = match (news.is_lifted(), order) {
            (true, Order::Earlier) => self,
            (true, Order::Unknown) if outlives_its_lift => self,
            (false, Order::Earlier) if news.at <= self.lifted => self,
            (false, _) if outlives_its_lift => Self {
                at: self.at.max(news.at),
                until: self.until.max(news.until),
                lifted: self.lifted.max(news.lifted),
                kept: 0,
            },
            _ => news,
        };
        merged.kept_until(self.end().max(news.end()))
    }

    fn kept_until(self, time: u64) -> Self {
        let kept = time.max(self.kept);
        Self { kept: if kept > self.until { kept } else { 0 }, ..self }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const DAY: u64 = 86_400_000;

    #[test]
    fn a_revocation_is_stored_as_ever_and_its_lift_keeps_those_fields() {
        let revoked = Record::default().revoked(5, DAY);
        assert_eq!(serde_json::to_string(&revoked).unwrap(), r#"{"at":5,"until":86400005}"#);
        assert_eq!(serde_json::to_string(&revoked.lifted(9)).unwrap(), r#"{"at":5,"until":86400005,"lifted":9}"#);
    }

    #[test]
    fn an_older_copy_of_the_bucket_lifts_no_later_revocation() {
        let lift = Record::default().revoked(5, DAY).lifted(5);
        assert!(lift.revoked(5, DAY).merged(lift, Order::Unknown).is_in_force(6));
    }

    #[test]
    fn a_gateway_that_missed_a_lift_learns_of_it_from_the_revocation_that_followed() {
        let long = Record::default().revoked(5, DAY);
        let short = long.lifted(6).revoked(7, 1000);
        let merged = long.merged(short, Order::Unknown);
        assert_eq!((merged.is_in_force(1006), merged.is_in_force(1007), short.end()), (true, false, long.until));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

        /// Each write comes from a gateway with a clock of its own, which may have heard of nothing before.
        #[test]
        fn the_last_write_decides_whatever_the_clocks_say(
            writes in prop::collection::vec((any::<bool>(), any::<bool>(), 1..9_u64), 1..8),
        ) {
            let mut held = Record::default();
            for (is_lift, has_heard, now) in writes {
                let known = if has_heard { held } else { Record::default() };
                let written = if is_lift { known.lifted(now) } else { known.revoked(now, DAY) };
                held = held.merged(written, Order::Later);
                for record in [held, held.merged(written, Order::Earlier), Record::default().merged(written, Order::Unknown)] {
                    prop_assert_eq!(record.is_in_force(10), !is_lift);
                }
            }
        }
    }
}
