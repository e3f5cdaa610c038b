//! A subscriber that knows only the rules of `EventSource`, or of polling, and notes all that it is told.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use reqwest::{Client, RequestBuilder};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    hostile::{expect_innocent, unless_refused},
    ledger::{Entry, Ledger},
    plan::Habits,
    publishers::{MARK, data},
};
use crate::rig::{DEADLINE, Event, EventStream, http};

/// The product's bound is 15 s. The rest is for a machine that has other work.
const SILENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq)]
pub enum Told {
    Event {
        sequence: u64,
        key: String,
        bytes: usize,
    },
    /// An id that came without an event.
    Position(u64),
    Ready(u64),
    Gap(String),
    /// It has dropped its id, and starts again.
    Forgot,
}

pub struct Subscriber {
    pub habits: Habits,
    pub notes: RefCell<Vec<(Instant, Told)>>,
    pub last_id: RefCell<String>,
    /// The highest mark that it has got.
    pub mark: Cell<u64>,
    /// Since when its stream has been open, owed an event, and at the same id.
    starving: Cell<Option<Instant>>,
    is_streaming: Cell<bool>,
}

fn sequence(id: &str) -> u64 {
    id.split('-').next().unwrap().parse().unwrap_or(0)
}

impl Habits {
    pub fn wants(&self, entry: &Entry) -> bool {
        let mut tokens = self.topic.split('.').zip(entry.topic.split('.'));
        let matches = tokens.all(|(wanted, token)| [token, "*", ">"].contains(&wanted));
        entry.topic == MARK.0 || matches && self.event.is_none_or(|name| name == entry.name)
    }
}

impl Subscriber {
    pub fn new(habits: Habits) -> Self {
        let (notes, last_id, mark, starving, is_streaming) = Default::default();
        Self { habits, notes, last_id, mark, starving, is_streaming }
    }

    /// Never returns. Once `is_last_call`, it naps no more.
    pub async fn follow(&self, url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
        let client = http();
        let read = async || {
            let mut retry = 700;
            loop {
                match self.habits.poll {
                    Some(limit) => self.poll(self.request(&client, &format!("{url}/events")), limit).await,
                    None => retry = self.stream(self.request(&client, url), ledger).await.unwrap_or(retry),
                }
                sleep(Duration::from_millis(retry)).await;
            }
        };
        for naps in 1.. {
            let Some(nap) = self.habits.nap.filter(|_| !is_last_call.get()) else { break };
            drop(timeout(Duration::from_secs(2), read()).await);
            self.is_streaming.set(false);
            let start = Instant::now();
            while start.elapsed() < nap && !is_last_call.get() {
                sleep(Duration::from_millis(250)).await;
            }
            if self.habits.forgets && naps % 3 == 0 {
                self.last_id.take();
                self.note(Told::Forgot);
            }
        }
        read().await;
    }

    fn request(&self, client: &Client, url: &str) -> RequestBuilder {
        let Habits { topic, event, from, .. } = self.habits;
        let from = format!("{from:?}").to_lowercase();
        let request = client.get(url).query(&[("topic", topic), ("topic", MARK.0), ("from", &from)]);
        request.query(&[("event", event)]).header("Last-Event-ID", self.last_id.borrow().as_str())
    }

    /// Reads a stream to its end, and gives its `retry:`.
    async fn stream(&self, request: RequestBuilder, ledger: &Ledger) -> Option<u64> {
        let answer = timeout(DEADLINE, request.header("Accept", "text/event-stream").send()).await;
        let answer = answer.expect("a request for a stream got no answer").ok()?;
        assert_eq!(answer.status(), 200, "an EventSource would have stopped for good");
        assert!(answer.headers()["content-type"].as_bytes().starts_with(b"text/event-stream"));
        let mut stream = EventStream::read(answer);
        self.begin_stream();
        while let Some(event) = stream.try_next().await {
            self.hear(event, ledger);
        }
        self.is_streaming.set(false);
        ledger.count("reconnections", 1);
        stream.retry
    }

    pub fn begin_stream(&self) {
        // A gap has no id, so this stream goes on from before it. It must be told again, or else miss nothing.
        self.notes.borrow_mut().pop_if(|(_, told)| matches!(told, Told::Gap(_)));
        self.starving.set(None);
        self.is_streaming.set(true);
    }

    pub fn hear(&self, event: Event, ledger: &Ledger) {
        let reason = || event.json()["reason"].as_str().unwrap().to_owned();
        match (event.name.as_str(), &event.id) {
            ("even" | "odd", Some(id)) => self.receive(id, &event.data),
            ("ready", Some(id)) => self.note(Told::Ready(sequence(id))),
            ("ping", Some(id)) => self.note(Told::Position(sequence(id))),
            ("ping", None) => {}
            ("gap", None) => self.note(Told::Gap(reason())),
            ("reconnect", None) => {
                expect_innocent(&event.json());
                ledger.count(format!("reconnect: {}", reason()), 1);
            }
            _ => panic!("after {}: {event:?}", self.last_id.borrow()),
        }
        if let Some(id) = event.id.filter(|id| *id != *self.last_id.borrow()) {
            self.last_id.replace(id);
            self.starving.set(None);
        }
    }

    async fn poll(&self, request: RequestBuilder, limit: usize) {
        // Without an id it doesn't wait, so that where it starts is known.
        let wait = if self.last_id.borrow().is_empty() { "0s" } else { "5s" };
        let answer = timeout(DEADLINE, request.query(&[("limit", limit)]).query(&[("wait", wait)]).send()).await;
        let Ok(answer) = answer.expect("a poll got no answer") else { return };
        assert!(matches!(answer.status().as_u16(), 200 | 502..=504), "{answer:?}");
        let Some(answer) = unless_refused(answer).await else { return };
        let Ok(answer) = answer.json::<Value>().await else { return };
        if let Some(reason) = answer["gap"]["reason"].as_str() {
            self.note(Told::Gap(reason.to_owned()));
        }
        for event in answer["events"].as_array().unwrap() {
            self.receive(event["id"].as_str().unwrap(), event["data"].as_str().unwrap());
        }
        let id = answer["lastEventId"].as_str().unwrap();
        self.note(Told::Ready(sequence(id)));
        self.last_id.replace(id.to_owned());
    }

    fn receive(&self, id: &str, text: &str) {
        let (key, padding) = text.split_once(' ').unwrap();
        assert!(text == data(key, padding.len()), "{key} has changed on its way");
        if let Some(mark) = key.strip_prefix("mark/") {
            self.mark.set(self.mark.get().max(mark.parse().unwrap()));
        }
        self.note(Told::Event { sequence: sequence(id), key: key.to_owned(), bytes: padding.len() });
    }

    fn note(&self, told: Told) {
        self.notes.borrow_mut().push((Instant::now(), told));
    }

    /// Fails if its stream has stayed open for too long without an event that it is owed.
    pub fn expect_no_stall(&self, ledger: &Ledger) {
        let (entries, id) = (ledger.entries.borrow(), self.last_id.borrow());
        let is_settled = ledger.losses.borrow().last().is_none_or(|loss| loss.ended.is_some());
        let latest = entries.iter().rev().find(|entry| entry.eras.contains(&ledger.era()) && self.habits.wants(entry));
        let owed = latest.filter(|entry| is_settled && self.is_streaming.get() && entry.sequence > sequence(&id));
        self.starving.set(owed.map(|_| self.starving.get().unwrap_or_else(Instant::now)));
        let waited = self.starving.get().map(|since| since.elapsed());
        assert!(waited < Some(SILENCE), "a stall at {id:?}, owed {owed:?}: {:?}", self.habits);
    }
}
