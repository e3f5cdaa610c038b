//! Transient events of one channel that came together.

use std::sync::{Arc, OnceLock};

use super::{Record, record};
use crate::{
    process::clock,
    protocol::{event::Event, refusal::Refusal},
    shares::{Account, Held, Resource},
};

/// A parcel stops growing at this size, so that opening one takes a worker little time.
const FULL: usize = 32 << 10;
/// An event weighs about this much, and three times its record.
const EVENT_WEIGHT: usize = 512;

/// It counts toward its namespace's share until the last worker has written it.
pub struct Parcel {
    records: Vec<u8>,
    pub count: usize,
    /// On the steady clock.
    pub arrived: u64,
    /// With what they weigh beyond the estimate.
    events: OnceLock<(Vec<Arc<Event>>, Held)>,
    held: Held,
}

impl Parcel {
    /// Packs all of the records, or none.
    pub fn pack<'a>(records: impl Iterator<Item = Record<'a>>, account: &Arc<Account>) -> Result<Vec<Self>, Refusal> {
        let (mut parcels, mut records, arrived) = (Vec::with_capacity(1), records.peekable(), clock::steady_ms());
        while let Some(first) = records.peek() {
            let (mut bytes, mut count) = (Vec::with_capacity(first.size()), 0);
            while let Some(record) = records.next_if(|_| bytes.len() < FULL) {
                record.write(&mut bytes);
                count += 1;
            }
            let held = account.take(Resource::Transients, count * EVENT_WEIGHT + 3 * bytes.len())?;
            parcels.push(Self { records: bytes, count, arrived, events: OnceLock::new(), held });
        }
        Ok(parcels)
    }

    /// The first worker to ask encodes them, and so does that in their namespace's time.
    pub fn events(&self) -> &[Arc<Event>] {
        let open = || {
            let event = |Record { time, topic, name, by, data, .. }| {
                Arc::new(Event::transient(time, topic, name, data).published_by(by))
            };
            let events: Vec<_> = record::read_all(&self.records).map(event).collect();
            let weight: usize = events.iter().map(|event| event.weight).sum();
            (events, self.held.account().hold(Resource::Transients, weight.saturating_sub(self.held.amount())))
        };
        &self.events.get_or_init(open).0
    }

    pub fn size(&self) -> usize {
        self.records.len()
    }
}
