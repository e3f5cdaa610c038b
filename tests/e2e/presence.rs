//! Who is in a room.

mod leaving;
mod lists;
mod nats;

use serde_json::{Value, json};

use crate::rig::{EventStream, Gateway, eventually, issuer::token, site::PATH};

const ACCESS: &str = "access: {jwt: {secretRef: {name: orders, key: hmac}, topics: ['room.>', news]}}\n";

pub fn spec() -> String {
    format!("{ACCESS}presence: {{topics: ['room.*'], infoClaim: profile}}\n")
}

pub async fn enter(gateway: &Gateway, query: &str, claims: Value) -> EventStream {
    gateway.live(&format!("{PATH}?{query}&token={}", token(claims))).await
}

pub async fn join(gateway: &Gateway, subject: &str) -> EventStream {
    enter(gateway, "topic=room.1", json!({"sub": subject})).await
}

/// A stream that is told of `room.1` and is no member, after its first list.
async fn watch(gateway: &Gateway) -> EventStream {
    let mut stream = enter(gateway, "topic=room.1&presence=true", json!({"sub": null})).await;
    stream.expect("presence").await;
    stream
}

async fn news(stream: &mut EventStream) -> Value {
    let event = stream.expect("presence").await;
    assert_eq!(event.id, None);
    event.json()
}

/// `None` while there is no list.
pub async fn listed(gateway: &Gateway, topic: &str) -> Option<Value> {
    let request = gateway.get(&format!("{PATH}/presence?topic={topic}")).bearer_auth(crate::rig::TOKEN);
    request.send().await.unwrap().error_for_status().ok()?.json().await.ok()
}

pub async fn until_listed(gateway: &Gateway, subjects: &[&str]) {
    let members: Vec<_> = subjects.iter().map(|subject| json!({"subject": subject})).collect();
    let wanted = json!({"count": subjects.len(), "members": members});
    eventually(&format!("the list is {wanted}"), async || listed(gateway, "room.1").await.as_ref() == Some(&wanted))
        .await;
}
