//! Runs, one after another on a channel of their own, with every token checked.

use std::{cell::Cell, time::Duration};

use futures_util::{StreamExt, stream};
use reqwest::{Body, Client};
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

/// The answer's status, if there was one.
async fn upload(http: &Client, url: &str, topic: u64, tokens: u64) -> Option<u16> {
    let lines = stream::iter(0..tokens).then(|token| async move {
        sleep(PACE).await;
        Ok::<_, std::io::Error>(format!("{token}\n"))
    });
    let request = http.post(format!("{url}/runs?topic={topic}")).bearer_auth(TOKEN).body(Body::wrap_stream(lines));
    let answer = request.send().await.ok()?;
    let status = answer.status().as_u16();
    unless_refused(answer).await;
    Some(status)
}

async fn read(http: &Client, url: &str, topic: u64) -> Seen {
    let (mut seen, mut id) = (Seen::default(), String::new());
    loop {
        let answer = http.get(format!("{url}?topic={topic}&run=latest&lastEventId={id}")).send().await.ok();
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

/// Returns at the end of the run that is open at the last call.
pub async fn exercise(url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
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
        let reading = async { (read(&http, url, topic).await, is_read.set(true)).0 };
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
