//! What the other gateways can do, by their reports.

use std::{collections::BTreeSet, time::Duration};

use serde::Deserialize;
use serde_json::json;
use tidegate_core::{
    bucket::{Bucket, Kind},
    feature::{self, Feature},
    nats::{Error, Nats},
};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use crate::protocol::refusal::{Reconnect, Refusal};

/// The reports are read at most once in this time, and only while somebody asks.
const FRESH: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(3);

/// The features that some live gateway lacks.
type Lacking = Result<BTreeSet<Feature>, Error>;

pub struct Peers {
    reports: Bucket,
    last: Mutex<Option<(Instant, Lacking)>>,
}

/// The part of a report that counts here. The rest grows with the channels.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Features {
    features: BTreeSet<String>,
}

impl Peers {
    pub fn new(nats: &Nats) -> Self {
        Self { reports: Bucket::new(nats, Kind::Reports), last: Mutex::default() }
    }

    /// For what an earlier release would misread in a channel's stream.
    pub async fn check_that_all_have(&self, feature: Feature) -> Result<(), Refusal> {
        let mut last = self.last.lock().await;
        let (_, lacking) = match &mut *last {
            Some(last) if last.0.elapsed() < FRESH => last,
            stale => {
                let lacking = timeout(PATIENCE, self.read()).await.unwrap_or(Err(Error::TimedOut));
                stale.insert((Instant::now(), lacking))
            }
        };
        let refuse = |detail| Reconnect::Unavailable.because(detail);
        match lacking {
            Ok(lacking) if !lacking.contains(feature) => Ok(()),
            Ok(_) => {
                let detail =
                    format!("{feature} wait until every gateway is upgraded: one of an earlier release still runs");
                Err(refuse(detail).with(json!({ "awaits": "upgrade" })))
            }
            Err(error) => Err(refuse(format!("it isn't known whether every gateway has {feature}: {error}"))),
        }
    }

    async fn read(&self) -> Lacking {
        let (mut lacking, mut revision) = (BTreeSet::new(), 0);
        while let Some((next, report)) = self.reports.next_value(revision).await? {
            // A gateway that has left has an empty one.
            if !report.is_empty() {
                let Features { features } = serde_json::from_slice(&report).unwrap_or_default();
                lacking.extend(feature::ALL.iter().filter(|feature| !features.contains(**feature)));
            }
            revision = next;
        }
        Ok(lacking)
    }
}
