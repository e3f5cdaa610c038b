//! Requests to the hostile namespace's channels, each of which is counted with its answer.

use std::{cell::Cell, sync::Arc, time::Duration};

use anyhow::Result;
use futures_util::{StreamExt, future::join_all, stream};
use memchr::memmem;
use reqwest::{Client, RequestBuilder, Response};
use serde_json::Value;
use tokio::time::sleep;

use crate::{Abuse, NAMESPACE, Scale, Tally, Target, channels};

/// Before something that has failed is tried again.
pub const RETRY: Duration = Duration::from_millis(50);
const OPENING_AT_ONCE: usize = 64;

pub struct Caller {
    pub abuse: Abuse,
    pub scale: Scale,
    pub target: Target,
    pub tally: Arc<Tally>,
    http: Client,
}

impl Caller {
    pub fn new(abuse: Abuse, scale: Scale, target: Target) -> Result<Self> {
        let http = Client::builder().no_proxy().tls_certs_only([]).build()?;
        Ok(Self { abuse, scale, target, tally: Arc::default(), http })
    }

    /// `rest` follows the channel's name. Numbers go round the abuse's channels.
    pub fn url(&self, channel: usize, rest: &str) -> String {
        let name = channels::name(self.abuse, channel % channels::count(self.abuse, self.scale));
        format!("http://127.0.0.1:{}/channels/{NAMESPACE}/{name}{rest}", self.target.port)
    }

    pub fn get(&self, channel: usize, rest: &str) -> RequestBuilder {
        self.http.get(self.url(channel, rest))
    }

    /// With the publish token.
    pub fn post(&self, channel: usize, rest: &str) -> RequestBuilder {
        self.http.post(self.url(channel, rest)).bearer_auth(channels::TOKEN)
    }

    /// Gives a good answer with its body unread, or else the kind of the outcome.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Refused> {
        self.tally.add(Tally::SENT, 1);
        let Ok(answer) = request.send().await else {
            self.tally.add(Tally::FAILED, 1);
            sleep(RETRY).await;
            return Err(Refused::default());
        };
        let status = answer.status();
        if status.is_success() {
            self.tally.add(status.as_str(), 1);
            return Ok(answer);
        }
        let problem: Value = answer.json().await.unwrap_or_default();
        let reason = problem["reason"].as_str().filter(|_| matches!(status.as_u16(), 429 | 503));
        self.tally.add(reason.unwrap_or(status.as_str()), 1);
        Err(Refused { status: status.as_u16(), detail: problem["detail"].as_str().unwrap_or_default().to_owned() })
    }

    /// Reads the answer to its end.
    pub async fn ask(&self, request: RequestBuilder) {
        if let Ok(mut answer) = self.send(request).await {
            while let Ok(Some(_)) = answer.chunk().await {}
        }
    }

    /// Some callers each `act` again as soon as they have, for ever. Each act has a number of its own.
    pub async fn flood(&self, callers: usize, act: impl AsyncFn(usize)) {
        let next = Cell::new(0);
        let call = async |_| {
            loop {
                act(next.replace(next.get() + 1)).await;
            }
        };
        join_all((0..self.scale.of(callers).max(callers.min(2))).map(call)).await;
    }

    /// Asks for `count` streams, and gives those that were opened, unread.
    pub async fn open(&self, count: usize, request: impl Fn(usize) -> RequestBuilder) -> Vec<Response> {
        let answers = stream::iter(0..count).map(|number| self.send(request(number)));
        answers.buffer_unordered(OPENING_AT_ONCE).filter_map(async |answer| answer.ok()).collect().await
    }

    /// Reads a stream's replay, and leaves.
    pub async fn replay(&self, request: RequestBuilder) {
        let Ok(answer) = self.send(request).await else { return sleep(RETRY).await };
        self.tally.add(if reaches_ready(answer).await { Tally::SERVED } else { Tally::CUT_SHORT }, 1);
    }

    /// Follows a channel for ever.
    pub async fn follow(&self, channel: usize) {
        loop {
            if let Ok(mut answer) = self.send(self.get(channel, "")).await {
                while let Ok(Some(chunk)) = answer.chunk().await {
                    self.tally.add(Tally::DELIVERED, memmem::find(&chunk, b"data: x").is_some().into());
                }
            }
            sleep(RETRY).await;
        }
    }
}

/// Empty if there was no answer.
#[derive(Default)]
pub struct Refused {
    pub status: u16,
    pub detail: String,
}

/// Reads a stream up to its `ready`, if it has one.
pub async fn reaches_ready(mut stream: Response) -> bool {
    const READY: &[u8] = b"event: ready\n";
    let mut text = Vec::new();
    while let Ok(Some(chunk)) = stream.chunk().await {
        text.extend_from_slice(&chunk);
        if memmem::find(&text, READY).is_some() {
            return true;
        }
        text.drain(..text.len().saturating_sub(READY.len()));
    }
    false
}
