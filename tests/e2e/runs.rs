//! Runs: an upload's events, which readers follow to an end that they are always told.

mod commands;
mod endings;
pub mod finding;
mod named;
mod reading;
mod uploads;

use crate::rig::{EventStream, Gateway, site::PATH};

pub async fn follow(gateway: &Gateway, query: &str) -> EventStream {
    gateway.subscribe(&format!("{PATH}?{query}")).await
}

/// The data of the events that are left, with `gap` for a gap, and then the reason of the `close`.
pub async fn to_the_end(stream: &mut EventStream) -> Vec<String> {
    let mut seen = Vec::new();
    loop {
        let event = stream.next().await;
        match &*event.name {
            "ready" => {}
            "gap" => seen.push("gap".to_owned()),
            "close" => {
                assert!(event.id.is_some(), "{event:?}");
                seen.push(event.json()["reason"].as_str().unwrap().to_owned());
                stream.expect_end().await;
                return seen;
            }
            _ => seen.push(event.data),
        }
    }
}

/// A reader that waits for the topic's next run.
pub async fn waiting(gateway: &Gateway, topic: &str) -> EventStream {
    gateway.live(&format!("{PATH}?topic={topic}&run=next")).await
}

pub async fn cancel(gateway: &Gateway, topic: &str) {
    let request = gateway.http.delete(gateway.url(&format!("{PATH}/runs?topic={topic}")));
    assert_eq!(request.bearer_auth(crate::rig::TOKEN).send().await.unwrap().status(), 204);
}

/// Uploads a whole run of these lines.
pub async fn upload(gateway: &Gateway, topic: &str, lines: &str) {
    let answer = gateway.post(&format!("{PATH}/runs?topic={topic}")).body(lines.to_owned()).send().await.unwrap();
    assert_eq!(crate::rig::gateway::json(answer, 201).await["events"], lines.lines().count());
}
