//! Earlier releases and this checkout: what they stored opens here, and their parts work beside ours in a rollout.
//!
//! What the first release must refuse is tested with each feature, and the released client in client/test.

mod chart;
mod gateways;
mod operator;
mod quotas;
mod stored;

use reqwest::StatusCode;
use serde_json::{Value, json};

use crate::rig::{Gateway, gateway::json, issuer::token, site::PATH};

/// A spec that needs no feature.
const SIGNED_IN: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}}}\n";

/// The channel's path for a subject. `route` ends in a query, which may be empty.
fn path_for(subject: &str, route: &str) -> String {
    format!("{PATH}{route}&token={}", token(json!({"sub": subject})))
}

async fn status_of(gateway: &Gateway, subject: &str) -> StatusCode {
    gateway.get(&path_for(subject, "/events?")).send().await.unwrap().status()
}

async fn revoke(gateway: &Gateway, subject: &str) {
    let request = gateway.post(&format!("{PATH}/revocations")).json(&json!({"subject": subject}));
    assert_eq!(request.send().await.unwrap().status(), 204);
}

/// Publishes the key as an event under that key, expects this status, and gives the answer.
async fn publish_once(gateway: &Gateway, key: &str, status: u16) -> Value {
    let request = gateway.post(PATH).header("Idempotency-Key", key).body(key.to_owned());
    json(request.send().await.unwrap(), status).await
}
