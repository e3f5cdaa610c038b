//! Runs, one after another on a channel of their own, with every token checked.

use std::{cell::Cell, time::Duration};

use futures_util::{StreamExt, stream};
use reqwest::{Body, Client};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::{
    hostile::{expect_innocent, unless_refused},
    ledger::Ledger,
};
use crate::rig::{EventStream, TOKEN, http};

pub const PATH: &str = "/channels/shop/jobs";
const TOKENS: u64 = 30;
const PACE: Duration = Duration::from_millis(150);
/// A few faults in a row, and a lease.
const PATIENCE: Duration = Duration::from_secs(180);

#[derive(Debug, Default)]
struct Seen {
    tokens: Vec<u64>,
    gap: bool,
    end: String,
}

fn paced(lines: impl Iterator<Item = String> + Send + 'static) -> Body {
    Body::wrap_stream(stream::iter(lines).then(|line| async move {
        sleep(PACE).await;
        Ok::<_, std::io::Error>(line)
    }))
}

/// The answer's status, if there was one.
async fn upload(http: &Client, url: &str, topic: u64, tokens: u64) -> Option<u16> {
    let lines = (0..tokens).map(|token| format!("{token}\n"));
    let request = http.post(format!("{url}/runs?topic={topic}")).bearer_auth(TOKEN).body(paced(lines));
    let answer = request.send().await.ok()?;
    let status = answer.status().as_u16();
    unless_refused(answer).await;
    Some(status)
}

/// Writes a named run in requests of a few tokens, some of which stream, and repeats each until it is answered. Gives
/// the run's end, if the last answer has one.
async fn write_named(http: &Client, url: &str, id: u64) -> Value {
    let (mut offset, mut random) = (0, fastrand::Rng::with_seed(id));
    loop {
        let end = TOKENS.min(offset + random.u64(1..8));
        let lines = (offset..end).map(|token| format!("{token}\n"));
        let body = if random.bool() { paced(lines) } else { Body::from(String::from_iter(lines)) };
        let ending = if end == TOKENS { "&end=complete" } else { "" };
        let request = http.post(format!("{url}/runs/{id}?topic=named&offset={offset}{ending}"));
        let answer = request.bearer_auth(TOKEN).timeout(Duration::from_secs(10)).body(body).send().await;
        let mut run = async { answer?.json::<Value>().await }.await.unwrap_or_default();
        match run["conflict"].as_str() {
            _ if !run["end"].is_null() => return run["end"].take(),
            // A restore has taken events, or has brought an earlier run back.
            Some("offset") => offset = run["events"].as_u64().unwrap(),
            Some("topic-busy") => drop(http.delete(format!("{url}/runs?topic=named")).bearer_auth(TOKEN).send().await),
            Some("taken-over" | "expired") => {}
            Some(_) => panic!("run {id} got {run} at offset {offset}"),
            None if run["status"].is_null() && !run.is_null() => offset = end,
            None => expect_innocent(&run),
        }
        sleep(PACE).await;
    }
}

async fn read(http: &Client, url: &str, query: &str) -> Seen {
    let (mut seen, mut id) = (Seen::default(), String::new());
    loop {
        let answer = http.get(format!("{url}?{query}&lastEventId={id}")).send().await.ok();
        let answer = async { unless_refused(answer?).await }.await;
        let mut stream = answer.filter(|answer| answer.status() == 200).map(EventStream::read);
        while let Some(event) = async { stream.as_mut()?.try_next().await }.await {
            match &*event.name {
                "message" => seen.tokens.push(event.data.parse().unwrap()),
                "gap" => seen.gap = true,
                "reconnect" => expect_innocent(&event.json()),
                "close" => return Seen { end: event.json()["reason"].as_str().unwrap().to_owned(), ..seen },
                _ => {}
            }
            id = event.id.unwrap_or(id);
        }
        sleep(PACE).await;
    }
}

/// Returns at the end of the runs that are open at the last call.
pub async fn exercise(url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
    tokio::join!(unnamed(url, ledger, is_last_call), named(url, ledger, is_last_call));
}

/// All on one topic. Only a loss of NATS's data may cost such a run anything: no gateway's death does.
async fn named(url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
    let http = http();
    for id in (0..).take_while(|_| !is_last_call.get()) {
        let (query, is_read) = (format!("topic=named&run=id:{id}"), Cell::new(false));
        let (era, was_losing) = (ledger.era(), ledger.is_losing());
        let has_met_a_loss = || was_losing || ledger.is_losing() || ledger.era() != era;
        let writing = async {
            let end = write_named(&http, url, id).await;
            // The run may have been lost after its end. Its reader would then wait for the whole idleTimeout.
            while !is_read.get() {
                if has_met_a_loss() {
                    drop(http.delete(format!("{url}/runs/{id}?topic=named")).bearer_auth(TOKEN).send().await);
                }
                sleep(PACE).await;
            }
            end
        };
        let reading = async { (read(&http, url, &query).await, is_read.set(true)).0 };
        let both = timeout(PATIENCE, async { tokio::join!(writing, reading) });
        let (end, seen) = both.await.unwrap_or_else(|_| panic!("the named run {id} never ended"));
        let case = format!("the named run {id}, whose writer got {end}: {seen:?}");
        assert!(seen.gap || seen.tokens.iter().copied().eq(0..seen.tokens.len() as u64), "{case}");
        let is_whole = !seen.gap && seen.end == "complete" && seen.tokens.len() as u64 == TOKENS;
        assert!(is_whole && end == "complete" || has_met_a_loss(), "{case}");
        assert!(is_whole || seen.gap || seen.end != "complete", "{case}");
        ledger.count(format!("named runs {}", if is_whole { "whole" } else { "cut short by a loss" }), 1);
    }
}

async fn unnamed(url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
    let http = http();
    for topic in (0..).take_while(|_| !is_last_call.get()) {
        let (status, is_read) = (Cell::new(None), Cell::new(false));
        let writing = async {
            status.set(upload(&http, url, topic, TOKENS).await);
            for waited in (1..).take_while(|_| !is_read.get()) {
                // The run may never have started, or be lost. An empty one then lets its reader go.
                if waited % 20 == 0 && (status.get() != Some(201) || ledger.era() > 0) {
                    upload(&http, url, topic, 0).await;
                }
                sleep(PACE).await;
            }
        };
        let reading = async { (read(&http, url, &format!("topic={topic}&run=latest")).await, is_read.set(true)).0 };
        let both = timeout(PATIENCE, async { tokio::join!(writing, reading).1 });
        let seen = both.await.unwrap_or_else(|_| panic!("run {topic} never ended. Its upload got {:?}", status.get()));
        let case = format!("run {topic}, whose upload got {:?}: {seen:?}", status.get());
        assert!(!seen.gap || ledger.era() > 0, "a gap with no loss in {case}");
        assert!(seen.gap || seen.tokens.iter().copied().eq(0..seen.tokens.len() as u64), "{case}");
        let is_whole = seen.end == "complete" && seen.tokens.len() as u64 == TOKENS;
        let may_be_the_empty_one = seen.tokens.is_empty() && (status.get() != Some(201) || ledger.era() > 0);
        let is_rightly_aborted = seen.end == "aborted" && status.get() != Some(201);
        assert!(is_whole || seen.gap || may_be_the_empty_one || is_rightly_aborted, "{case}");
        ledger.count(format!("runs {}", if is_whole { "whole" } else { "cut short" }), 1);
    }
}
