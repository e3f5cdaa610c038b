//! A hostile namespace beside the one that is checked. In each round it abuses the gateway that is spared.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use reqwest::Response;
use serde_json::{Value, json};
use tidegate_abuse::{Abuse, Bout, Hostile, NAMESPACE, Target};
use tokio::time::sleep;

use super::{ledger::Ledger, presence, servers};
use crate::rig::{DEADLINE, Gateway, eventually, network::address, site::PATH};

/// How long an abuse goes on once it has landed. The round's fault begins then.
const BOUT: Duration = Duration::from_secs(4);
/// An abuse that has not landed by then starts afresh. It may have met what the last fault left behind.
const ATTEMPT: Duration = Duration::from_secs(15);

pub struct Neighbour(BTreeMap<Abuse, Hostile>);

/// Small enough for debug builds that share two cores.
fn scale(abuse: Abuse) -> f64 {
    match abuse {
        // Less would not fill the memory for answers.
        Abuse::UnreadPolls => 0.1,
        Abuse::WideSnapshots => 0.005,
        Abuse::Deflate => 0.001,
        _ => 0.02,
    }
}

fn nats() -> SocketAddr {
    format!("{}:4222", address(0, 1)).parse().unwrap()
}

/// Faults make a gateway `unavailable`. Only a neighbour could bring these about.
pub fn expect_innocent(refusal: &Value) {
    let is_for_load = refusal["reason"] == "overloaded" || refusal["reason"] == "rate-limited";
    assert!(!is_for_load, "refused or sent away for the hostile namespace's doing: {refusal}");
}

/// Gives an answer back unless it is a refusal, which must be innocent.
pub async fn unless_refused(answer: Response) -> Option<Response> {
    if answer.status().is_success() {
        return Some(answer);
    }
    expect_innocent(&answer.json().await.unwrap_or_default());
    None
}

impl Neighbour {
    pub fn new(abuses: &[Abuse]) -> Self {
        Self(abuses.iter().map(|abuse| (*abuse, Hostile::new(*abuse, scale(*abuse)).unwrap())).collect())
    }

    /// Its channels have three replicas, so that no fault takes what an abuse needs.
    pub fn manifests(&self) -> String {
        let replicated = |mut manifest: Value| {
            if let Some(retention) = manifest.pointer_mut("/spec/retention") {
                retention["replicas"] = 3.into();
            }
            format!("---\n{manifest}\n")
        };
        self.0.values().flat_map(Hostile::manifests).map(replicated).collect()
    }

    pub fn flags(&self) -> Vec<String> {
        self.0.values().flat_map(Hostile::flags).collect()
    }

    /// Waits until `dev` serves the channels, and fills them.
    pub async fn prepare(&self, dev: &Gateway) {
        for hostile in self.0.values() {
            for channel in hostile.manifests().iter().filter(|manifest| manifest["kind"] == "SseChannel") {
                let name = channel["metadata"]["name"].as_str().unwrap();
                let status = async || dev.get(&format!("/channels/{NAMESPACE}/{name}/events")).send().await.unwrap();
                eventually("a hostile channel is served", async || {
                    matches!(status().await.status().as_u16(), 200 | 401)
                })
                .await;
                servers::settled(&format!("sse_{NAMESPACE}_{name}")).await;
            }
            hostile.prepare(nats()).await.unwrap();
        }
    }

    /// Starts an abuse, and waits until the gateway has met it. That gateway must still let the others in.
    pub async fn land(&self, abuse: Abuse, gateway: &Gateway) -> Bout {
        let (target, start) = (Target { port: gateway.port, nats: nats() }, Instant::now());
        let bout = loop {
            let (bout, attempt) = (self.0[&abuse].start(target, ATTEMPT + BOUT, || Ok(())).unwrap(), Instant::now());
            while !abuse.has_landed(&bout.tally) && attempt.elapsed() < ATTEMPT {
                sleep(Duration::from_millis(50)).await;
            }
            if abuse.has_landed(&bout.tally) {
                break bout;
            }
            let tally = bout.stop().unwrap();
            assert!(start.elapsed() < DEADLINE, "{abuse:?} did not take place: {tally}");
        };
        let requests = [
            gateway.get(PATH),
            gateway.get(&format!("{PATH}/events?from=earliest")),
            gateway.post(&format!("{}/revocations", presence::PATH)).json(&json!({"subject": "nobody"})),
        ];
        for request in requests {
            unless_refused(request.timeout(DEADLINE).send().await.unwrap()).await;
        }
        bout
    }
}

pub async fn finish(abuse: Abuse, bout: Bout, ledger: &Ledger) {
    sleep(BOUT).await;
    let tally = bout.stop().unwrap();
    println!("{abuse:?}: {tally}");
    ledger.count(format!("abuse: {}", abuse.name()), 1);
    ledger.count("hostile requests", tally.count(tidegate_abuse::Tally::SENT));
}
