//! Publishers, over HTTP and over NATS, that retry each event under one key until it is acknowledged.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use async_nats::HeaderMap;
use futures_util::{StreamExt, future::join_all, stream};
use serde_json::Value;
use tokio::{
    sync::{RwLock, RwLockWriteGuard},
    time::{sleep, timeout},
};

use super::{
    hostile::expect_innocent,
    ledger::{Entry, Ledger},
    plan::Setup,
    servers,
};
use crate::rig::{TOKEN, eventually, http};

/// Every subscriber takes this topic, and this name.
pub const MARK: (&str, &str) = ("mark", "even");
const PACE: Duration = Duration::from_millis(250);
/// A fault, and the wait for NATS to get over it.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Publishers<'a> {
    setup: Setup,
    ledger: &'a Ledger,
    url: String,
    http: reqwest::Client,
    nats: RefCell<Option<async_nats::Client>>,
    marks: Cell<u64>,
    /// Each publish holds this to read.
    turn: RwLock<()>,
}

pub fn data(key: &str, bytes: usize) -> String {
    format!("{key} {}", "x".repeat(bytes))
}

impl<'a> Publishers<'a> {
    pub fn new(setup: Setup, ledger: &'a Ledger, url: String) -> Self {
        Self { setup, ledger, url, http: http(), nats: RefCell::default(), marks: Cell::new(0), turn: RwLock::new(()) }
    }

    /// Stores the backlog, before anything can fail.
    pub async fn fill(&self) {
        let mut client = None;
        eventually("NATS takes a connection", async || {
            client = servers::client(0).await;
            client.is_some()
        })
        .await;
        let publish = async |number| {
            let mut entry = Entry::new(format!("old/{number}"), format!("old.{number}"), "even", 0);
            entry.sequence = self.store(client.as_ref().unwrap(), &entry).await.unwrap();
            self.ledger.acknowledge(entry);
        };
        stream::iter(0..self.setup.backlog).for_each_concurrent(50, publish).await;
    }

    /// Never returns.
    pub async fn run(&self) {
        let publisher = async |publisher: &str| {
            for number in 0_usize.. {
                let (key, topic) =
                    (format!("{publisher}/{number}"), format!("{publisher}.{}", number % self.setup.topics));
                let bytes = if number % 16 == 15 { self.setup.event_bytes } else { 0 };
                self.publish(key, topic, ["even", "odd"][number % 2], bytes).await;
                sleep(PACE).await;
            }
        };
        join_all(["a", "b", "c"].map(publisher)).await;
    }

    /// Publishes the next mark, and gives its number.
    pub async fn mark(&self) -> u64 {
        let number = self.marks.replace(self.marks.get() + 1) + 1;
        self.publish(format!("mark/{number}"), MARK.0.to_owned(), MARK.1, 0).await;
        number
    }

    /// Waits for the publishes under way, and holds back all others.
    pub async fn hush(&self) -> RwLockWriteGuard<'_, ()> {
        self.turn.write().await
    }

    async fn publish(&self, key: String, topic: String, name: &'static str, bytes: usize) {
        let _turn = self.turn.read().await;
        let uses_http = !self.setup.is_source && key.starts_with(['a', 'b']);
        let mut entry = Entry::new(key, topic, name, bytes);
        entry.sequence = loop {
            let answer = if uses_http { self.over_http(&entry).await } else { self.over_nats(&entry).await };
            match answer {
                Ok(sequence) => break sequence,
                Err(error) => assert!(entry.first_sent.elapsed() < PATIENCE, "{} was never stored: {error}", entry.key),
            }
            self.ledger.count("publishes retried", 1);
            sleep(PACE).await;
        };
        self.ledger.acknowledge(entry);
    }

    async fn over_http(&self, entry: &Entry) -> Result<u64, String> {
        let request = self.http.post(&self.url).query(&[("topic", &*entry.topic), ("event", entry.name)]);
        let request = request.bearer_auth(TOKEN).header("Idempotency-Key", &entry.key);
        let answer = request.body(data(&entry.key, entry.bytes)).timeout(Duration::from_secs(20)).send().await;
        let answer = answer.map_err(|error| error.to_string())?;
        let (status, text) = (answer.status().as_u16(), answer.text().await.map_err(|error| error.to_string())?);
        assert!(matches!(status, 200 | 201 | 502..=504), "{status}: {text}");
        let answer: Value = serde_json::from_str(&text).unwrap_or_default();
        expect_innocent(&answer);
        answer["sequence"].as_u64().ok_or(text)
    }

    /// Any failure sends it to a server drawn afresh.
    async fn over_nats(&self, entry: &Entry) -> Result<u64, String> {
        let known = self.nats.borrow().clone();
        let client = match known {
            Some(client) => client,
            None => servers::client(fastrand::usize(0..3)).await.ok_or("no connection")?,
        };
        let sequence = timeout(Duration::from_secs(2), self.store(&client, entry)).await;
        let sequence = sequence.unwrap_or_else(|elapsed| Err(elapsed.to_string()));
        self.nats.replace(sequence.is_ok().then_some(client));
        sequence
    }

    async fn store(&self, client: &async_nats::Client, entry: &Entry) -> Result<u64, String> {
        let mut headers = HeaderMap::new();
        headers.insert("Nats-Msg-Id", entry.key.as_str());
        headers.insert("Sse-Event", entry.name);
        if self.setup.header_bytes > 0 {
            headers.insert("Padding", "x".repeat(self.setup.header_bytes));
        }
        let (subject, payload) = (self.setup.subject(&entry.topic), data(&entry.key, entry.bytes).into());
        let answer = client.request_with_headers(subject, headers, payload).await.map_err(|error| error.to_string())?;
        let answer: Value = serde_json::from_slice(&answer.payload).unwrap();
        answer["seq"].as_u64().filter(|_| answer["error"].is_null()).ok_or(answer.to_string())
    }
}
