//! Ends the wait for a publish that went to a leader which has since been replaced.
//!
//! A leader that freezes, or is cut off, takes publishes and never answers. Its successor is often in office well
//! before they time out, and until then their publishers would not try again.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use serde::Deserialize;
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Error, Nats, STORE_TIMEOUT,
    stream::{micros, parse_time},
};

/// A sound leader has answered by then.
const OVERDUE: Duration = Duration::from_secs(1);
/// How often a stream is asked, however many publishes wait for it.
const ASK: Duration = Duration::from_millis(500);
const LOOK: Duration = Duration::from_millis(100);

/// For each stream with an overdue publish: when it was last asked, and when its leader took office at the earliest.
#[derive(Debug, Default)]
pub(super) struct Elections(Mutex<HashMap<String, (Instant, Option<Instant>)>>);

#[derive(Deserialize)]
struct Info {
    #[serde(deserialize_with = "micros")]
    ts: u64,
    cluster: Cluster,
}

#[derive(Deserialize)]
struct Cluster {
    leader_since: String,
}

impl Elections {
    /// When the leader took office, if that is known, and whether it is the caller's turn to ask.
    fn look(&self, stream: &str) -> (Option<Instant>, bool) {
        let Ok(mut streams) = self.0.lock() else { return (None, false) };
        if let Some((_, elected)) = streams.get(stream).filter(|(asked, _)| asked.elapsed() < ASK) {
            return (*elected, false);
        }
        streams.retain(|_, (asked, _)| asked.elapsed() < STORE_TIMEOUT);
        let (asked, elected) = streams.entry(stream.to_owned()).or_insert((Instant::now(), None));
        *asked = Instant::now();
        (*elected, true)
    }

    fn note(&self, stream: &str, elected: Instant) {
        if let Some((_, known)) = self.0.lock().ok().as_mut().and_then(|streams| streams.get_mut(stream)) {
            *known = Some(elected);
        }
    }
}

impl Nats {
    /// Waits for `storing`, unless `stream` gets a new leader first. What it was storing may then be stored or not.
    pub async fn under_one_leader<T>(&self, stream: &str, storing: impl Future<Output = T>) -> Result<T, Error> {
        let sent = Instant::now();
        let replaced = async {
            sleep(OVERDUE).await;
            Box::pin(self.election_after(stream, sent)).await;
        };
        tokio::select! {
            biased;
            outcome = storing => Ok(outcome),
            () = replaced => Err(Error::Interrupted("the stream has a new leader, and the old one never answered".into())),
        }
    }

    async fn election_after(&self, stream: &str, sent: Instant) {
        loop {
            match self.common.elections.look(stream) {
                (Some(elected), _) if elected > sent => return,
                (_, true) => {
                    self.took_office(stream).await.into_iter().for_each(|time| self.common.elections.note(stream, time))
                }
                (_, false) => sleep(LOOK).await,
            }
        }
    }

    async fn took_office(&self, stream: &str) -> Option<Instant> {
        let (asked, call) = (Instant::now(), format!("STREAM.INFO.{stream}"));
        let Info { ts, cluster } = timeout(ASK, self.api(&call, Value::Null)).await.ok()?.ok()?;
        asked.checked_sub(Duration::from_micros(ts.saturating_sub(parse_time(&cluster.leader_since).ok()?)))
    }
}
