//! Reads a shared connection, and sorts its events by their subscriptions.

use std::collections::{HashMap, VecDeque};

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::{Event, EventStream, Gateway, within};

pub const SHARED: &str = "/channels/-/stream";

pub struct SharedStream {
    pub stream: EventStream,
    speaker: Option<String>,
    /// What came while another subscription's event was awaited.
    unread: HashMap<String, VecDeque<Event>>,
}

impl Gateway {
    pub fn sharing(&self, subscriptions: Value) -> RequestBuilder {
        self.http.post(self.url(SHARED)).body(json!({"subscriptions": subscriptions}).to_string())
    }

    pub async fn shared(&self, subscriptions: Value) -> SharedStream {
        SharedStream::open(self.sharing(subscriptions)).await
    }
}

impl SharedStream {
    pub async fn open(request: RequestBuilder) -> Self {
        Self::of(EventStream::open(request).await)
    }

    pub fn of(stream: EventStream) -> Self {
        Self { stream, speaker: None, unread: HashMap::new() }
    }

    /// Any event but a mark, with its subscription's name. `None` once the stream has ended or been cut.
    pub async fn try_next(&mut self) -> Option<(String, Event)> {
        loop {
            let event = self.stream.try_next().await?;
            match (event.name == "ping").then(|| event.json()["subscription"].take()) {
                Some(Value::String(name)) => assert_ne!(self.speaker.replace(name.clone()), Some(name)),
                _ => return Some((self.speaker.clone().expect("a mark comes first"), event)),
            }
        }
    }

    /// The subscription's next event that isn't a `ping`.
    pub async fn next(&mut self, subscription: &str) -> Event {
        loop {
            if let Some(event) = self.unread.get_mut(subscription).and_then(VecDeque::pop_front) {
                return event;
            }
            let (name, event) = within(subscription, self.try_next()).await.expect("the stream has ended");
            self.unread.entry(name).or_default().extend((event.name != "ping").then_some(event));
        }
    }

    pub async fn expect(&mut self, subscription: &str, name: &str) -> Event {
        let event = self.next(subscription).await;
        assert_eq!(event.name, name, "{subscription}: {event:?}");
        event
    }

    /// Expects a `gap`, `reconnect` or `close` with this reason, and gives its data.
    pub async fn expect_reason(&mut self, subscription: &str, name: &str, reason: &str) -> Value {
        let data = self.expect(subscription, name).await.json();
        assert_eq!(data["reason"], reason, "{subscription}: {data}");
        data
    }
}
