//! The requests of a named run.

use reqwest::RequestBuilder;
use serde_json::Value;

use super::{Gateway, TOKEN, gateway::json, site::PATH};

/// `rest` is the run's id, and then any parameters, as in `a&offset=2`. The topic is `t`, unless it names another.
fn path(rest: &str) -> String {
    let (id, query) = rest.split_once('&').unwrap_or((rest, ""));
    format!("{PATH}/runs/{id}?{query}{}", if query.contains("topic=") { "" } else { "&topic=t" })
}

impl Gateway {
    pub fn part(&self, rest: &str) -> RequestBuilder {
        self.post(&path(rest))
    }

    /// Expects this status.
    pub async fn try_to_write(&self, rest: &str, body: impl Into<Vec<u8>>, status: u16) -> Value {
        json(self.part(rest).body(body.into()).send().await.unwrap(), status).await
    }

    /// Gives the answer's `events` and `end`, as in `2 open`.
    pub async fn write(&self, rest: &str, body: &str) -> String {
        state(&self.try_to_write(rest, body, 200).await)
    }

    /// Gives the 409's `conflict`, `events` and `end`, as in `offset 2 open`.
    pub async fn conflict(&self, rest: &str, body: &str) -> String {
        conflict(&self.try_to_write(rest, body, 409).await)
    }

    pub async fn stop(&self, rest: &str) {
        assert_eq!(self.http.delete(self.url(&path(rest))).bearer_auth(TOKEN).send().await.unwrap().status(), 204);
    }
}

pub fn state(answer: &Value) -> String {
    format!("{} {}", answer["events"], answer.get("end").unwrap().as_str().unwrap_or("open"))
}

pub fn conflict(answer: &Value) -> String {
    format!("{} {}", answer["conflict"].as_str().unwrap(), state(answer))
}
