//! A namespace's quota: which limits hold, what counts against them, and letting one channel in at a time.

mod flags;
mod limits;
mod usage;

use std::{collections::HashMap, sync::Arc, time::Duration};

use serde_json::Value;
use tidegate_core::{
    names::ChannelId,
    nats::{Error, Nats},
};
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::Instant,
};

use self::usage::{Reserved, Stream};
pub use self::{
    flags::{SizeFlag, default_quota},
    limits::{Declared, Quotas, foresee_excess, quotas_among},
};
pub(crate) use self::{
    limits::Limits,
    usage::{RETAINED, Streams},
};
use crate::{catalog::Catalog, problem::Problem};

/// Keeps a thousand new channels from listing each other a thousand times.
const LIST_LASTS: Duration = Duration::from_secs(3);

struct Listing {
    streams: Streams,
    until: Instant,
}

/// A namespace grows by one channel or stream at a time.
type Turn = Arc<Mutex<Option<Listing>>>;

#[derive(Default)]
pub(crate) struct Listings(parking_lot::Mutex<HashMap<String, Turn>>);

impl Listings {
    /// To be called once a stream has gone, so that its room is free at once.
    pub async fn forget(&self, namespace: &str) {
        self.turn(namespace).lock().await.take();
    }

    fn turn(&self, namespace: &str) -> Turn {
        let (mut listings, now) = (self.0.lock(), Instant::now());
        let is_spent = |turn: &Mutex<Option<Listing>>| {
            turn.try_lock().is_ok_and(|listing| listing.as_ref().is_none_or(|listing| listing.until <= now))
        };
        listings.retain(|_, turn| Arc::strong_count(turn) > 1 || !is_spent(turn));
        listings.entry(namespace.to_owned()).or_default().clone()
    }
}

/// Room for one channel or stream. Nothing else of its namespace grows while this is held.
#[derive(Default)]
pub(crate) struct Claim(Option<(OwnedMutexGuard<Option<Listing>>, Listing)>);

impl Claim {
    /// To be called once the room is in use. Otherwise NATS is asked afresh next time.
    pub fn settle(self) {
        if let Some((mut turn, listing)) = self.0 {
            *turn = Some(listing);
        }
    }
}

/// One channel's way to room in its namespace's quota.
pub(crate) struct Admission<'a> {
    pub nats: &'a Nats,
    pub catalog: &'a Catalog,
    pub listings: &'a Listings,
    pub channel: &'a ChannelId,
    pub namespace_uid: Option<&'a str>,
    pub limits: Limits,
}

impl Admission<'_> {
    /// Judges a stream's change from `found` to `wanted`. One that doesn't grow is never refused.
    pub async fn of_stream(&self, found: Option<&Value>, wanted: &Value) -> Result<Result<Claim, Problem>, Error> {
        let needs = Reserved::by(wanted).unwrap_or_default();
        let grows = found.is_none_or(|found| Reserved::by(found).is_some_and(|had| had.all < needs.all));
        self.claim(found.is_none(), grows.then_some(needs)).await
    }

    /// Judges a channel that has no stream of its own. Its entry must be written before the claim is settled.
    pub async fn of_source(&self) -> Result<Result<Claim, Problem>, Error> {
        self.claim(true, None).await
    }

    async fn claim(&self, lacks_stream: bool, needs: Option<Reserved>) -> Result<Result<Claim, Problem>, Error> {
        let Self { nats, catalog, channel, limits, .. } = self;
        let needs_place = lacks_stream && limits.channels.is_some() && !catalog.is_admitted(channel).await?;
        if !needs_place && !needs.is_some_and(|needs| limits.bound(needs)) {
            return Ok(Ok(Claim::default()));
        }
        let namespace = channel.namespace();
        let mut turn = self.listings.turn(namespace).lock_owned().await;
        let mut listing = match turn.take().filter(|listing| Instant::now() < listing.until) {
            Some(listing) => listing,
            None => {
                let streams = Streams::list(nats, namespace, self.namespace_uid).await?;
                Listing { streams, until: Instant::now() + LIST_LASTS }
            }
        };
        let mut refusal = None;
        if needs_place {
            let channels = listing.streams.channels(catalog.admitted(namespace).await?);
            refusal = limits.refuse_channel(channel, &channels);
        }
        let refusal =
            refusal.or_else(|| limits.refuse_stream(namespace, listing.streams.reserved(Some(channel)), needs?));
        if let Some(refusal) = refusal {
            *turn = Some(listing);
            return Ok(Err(refusal));
        }
        if let Some(reserved) = needs {
            listing.streams.0.insert(ChannelId::clone(channel), Stream { reserved, ..Stream::default() });
        }
        Ok(Ok(Claim(Some((turn, listing)))))
    }
}
