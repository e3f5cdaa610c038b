//! What counts against a namespace's quota.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use serde_json::{Value, json};
use tidegate_core::{
    names::{ChannelId, OWNER, Prefix},
    nats::{Error, Nats},
};
use tidegate_crds::{RetainedStream, SseQuotaStatus, Used};

use crate::{pages::Pages, tenant::MARK};

/// The key of a stream's metadata that holds the time at which its channel was deleted.
pub(crate) const RETAINED: &str = "tidegate.dev/retained-since";
/// Keeps a status small, however many streams a namespace leaves behind.
const MAX_RETAINED_SHOWN: usize = 100;

/// What a stream takes from NATS, on all its replicas.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reserved {
    pub all: u64,
    pub memory: u64,
}

impl Reserved {
    /// `None` for a stream without a limit.
    pub fn by(config: &Value) -> Option<Self> {
        let all = config["max_bytes"].as_u64()?.saturating_mul(config["num_replicas"].as_u64().unwrap_or(1));
        Some(Self { all, memory: if config["storage"] == "memory" { all } else { 0 } })
    }

    pub fn plus(self, other: Self) -> Self {
        Self { all: self.all.saturating_add(other.all), memory: self.memory.saturating_add(other.memory) }
    }
}

#[derive(Default)]
pub(super) struct Stream {
    pub reserved: Reserved,
    /// When it was last known to have a channel, in whole seconds as a status holds it.
    pub last_used: Timestamp,
}

impl Stream {
    fn of(info: &Value) -> Self {
        let time = |text: &Value| text.as_str()?.parse::<Timestamp>().ok();
        let last_used = time(&info["config"]["metadata"][RETAINED])
            .or_else(|| time(&info["state"]["last_ts"]).max(time(&info["created"])))
            .and_then(|time| Timestamp::from_second(time.as_second()).ok());
        Self { reserved: Reserved::by(&info["config"]).unwrap_or_default(), last_used: last_used.unwrap_or_default() }
    }
}

/// A namespace's streams, by the channel that has or had each.
pub(crate) struct Streams(pub(super) BTreeMap<ChannelId, Stream>);

impl Streams {
    /// Retained streams are among them, but not those of an earlier namespace of the name.
    pub async fn list(nats: &Nats, namespace: &str, uid: Option<&str>) -> Result<Self, Error> {
        let filter = json!({ "subject": format!("{}.{namespace}.>", nats.prefix()) });
        let (mut pages, mut streams) = (Pages::new(nats, "STREAM.LIST", filter), BTreeMap::new());
        while let Some(page) = pages.next::<Value>().await? {
            if let Some(stream) = page.missing.first() {
                return Err(Error::Interrupted(format!(
                    "the stream {stream} doesn't answer, so the quota can't be counted"
                )));
            }
            for info in &page.streams {
                let metadata = &info["config"]["metadata"];
                let owner = metadata[OWNER].as_str().and_then(|owner| owner.parse::<ChannelId>().ok());
                let is_earlier = metadata[MARK].as_str().zip(uid).is_some_and(|(mark, uid)| mark != uid);
                if let Some(owner) = owner.filter(|owner| owner.namespace() == namespace && !is_earlier) {
                    streams.insert(owner, Stream::of(info));
                }
            }
        }
        Ok(Self(streams))
    }

    /// All that count as channels: these streams, and the `admitted` channels that have none.
    pub(super) fn channels(&self, admitted: Vec<ChannelId>) -> BTreeSet<ChannelId> {
        self.0.keys().cloned().chain(admitted).collect()
    }

    pub(super) fn reserved(&self, except: Option<&ChannelId>) -> Reserved {
        let counted = self.0.iter().filter(|(owner, _)| Some(*owner) != except);
        counted.fold(Reserved::default(), |sum, (_, stream)| sum.plus(stream.reserved))
    }

    pub fn status(
        &self,
        prefix: &Prefix,
        admitted: Vec<ChannelId>,
        subscribers: i64,
        is_in_use: impl Fn(&ChannelId) -> bool,
    ) -> SseQuotaStatus {
        let mut retained: Vec<_> = self.0.iter().filter(|(owner, _)| !is_in_use(owner)).collect();
        retained.sort_by_key(|(_, stream)| Reverse(stream.reserved.all));
        let retained = retained.into_iter().take(MAX_RETAINED_SHOWN).map(|(owner, stream)| RetainedStream {
            stream: prefix.stream(owner),
            storage: quantity(stream.reserved.all),
            since: Time(stream.last_used),
        });
        let (channels, storage) = (self.channels(admitted).len() as i64, quantity(self.reserved(None).all));
        SseQuotaStatus { used: Some(Used { channels, storage, subscribers }), retained: retained.collect() }
    }
}

/// As a manifest would have it, and exact.
fn quantity(bytes: u64) -> String {
    let unit =
        [(40, "Ti"), (30, "Gi"), (20, "Mi"), (10, "Ki")].into_iter().find(|(bits, _)| bytes.trailing_zeros() >= *bits);
    unit.filter(|_| bytes > 0).map_or_else(|| bytes.to_string(), |(bits, unit)| format!("{}{unit}", bytes >> bits))
}

/// For a sentence.
pub(super) fn size(bytes: u64) -> String {
    let quantity = quantity(bytes);
    if quantity.ends_with('i') { quantity } else { format!("{quantity} bytes") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_counts_every_stream_and_shows_the_largest_that_are_retained() {
        let stream = |n: u64| {
            let config = json!({"max_bytes": n << 10, "num_replicas": 3});
            let info = json!({"config": config, "created": "2026-01-01T00:00:00Z", "state": {"last_ts": "2026-02-03T04:05:06.7Z"}});
            (format!("shop/c{n}").parse().unwrap(), Stream::of(&info))
        };
        let admitted = ["shop/c200", "shop/source"].map(|id| id.parse().unwrap()).into();
        let status = Streams((1..=200).map(stream).collect())
            .status(&"sse".parse().unwrap(), admitted, 7, |id| id.name() == "c200");
        let stored = json!(status);
        assert_eq!(stored["used"], json!({"channels": 201, "storage": "60300Ki", "subscribers": 7}));
        assert_eq!(status.retained.len(), MAX_RETAINED_SHOWN);
        let largest = json!({"stream": "sse_shop_c199", "storage": "597Ki", "since": "2026-02-03T04:05:06Z"});
        assert_eq!(stored["retained"][0], largest);
        assert_eq!(serde_json::from_value::<SseQuotaStatus>(stored).unwrap(), status, "it would be written for ever");
    }
}
