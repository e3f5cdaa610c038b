//! The connection to NATS, and requests to JetStream that fail fast.

mod account;
mod batch;
mod broadcast;
mod budget;
mod connect;
mod connection;
mod connections;
mod consumer;
mod continuity;
mod creds;
mod deadline;
mod direct;
mod domain;
mod election;
mod headroom_writer;
mod majority;
mod message;
mod probe;
mod pull;
mod reader;
mod repeat;
mod rotation;
mod standing;
mod stream;
mod tls;

use std::{
    fmt,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use async_nats::{Client, HeaderMap, Request, RequestErrorKind};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};

pub use self::{
    batch::Outgoing,
    broadcast::{Broadcast, BroadcastEnd},
    budget::{Budget, Load, Permit},
    connect::{ConnectError, NatsOptions},
    connections::Connections,
    consumer::{Consumer, DeliverPolicy, Item},
    direct::DirectRead,
    headroom_writer::HeadroomWriter,
    message::Stored,
    reader::Reader,
    stream::StreamState,
};
use crate::names::Prefix;

const API_TIMEOUT: Duration = Duration::from_secs(2);
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was sent.
    #[error("NATS is not connected")]
    Disconnected,
    /// The request may or may not have been carried out.
    #[error("the connection to NATS was lost")]
    ConnectionLost,
    /// The request may or may not have been carried out.
    #[error("NATS did not answer in time")]
    TimedOut,
    /// Nothing was sent.
    #[error("too many publishes are waiting for NATS")]
    Congested,
    #[error("no JetStream stream answers: it is missing or has no leader")]
    NoAnswer,
    #[error("the message is larger than the max_payload of NATS")]
    TooLarge,
    #[error("JetStream refused: {description} (code {code})")]
    Refused { code: u32, description: String },
    #[error("{0}")]
    Interrupted(String),
}

impl Error {
    /// JetStream's code for a stream that doesn't exist.
    pub const STREAM_NOT_FOUND: u32 = 10059;
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Ack {
    #[serde(rename = "seq")]
    pub sequence: u64,
    #[serde(default)]
    pub duplicate: bool,
}

/// A way to NATS. A namespace's may [move](Connections) from one connection to another.
#[derive(Clone)]
pub struct Nats {
    route: Arc<connection::Route>,
    common: Arc<Common>,
    budget: Option<Arc<dyn Budget>>,
}

/// What all connections of a process have in common.
struct Common {
    prefix: Prefix,
    domain: Option<domain::Domain>,
    dialer: connect::Dialer,
    elections: election::Elections,
    standing_pulls: pull::Allowance,
    /// Turns to pull a message that is larger than a full pull.
    oversized_pulls: Arc<Semaphore>,
    /// Turns to delete a consumer.
    deletions: Semaphore,
}

impl fmt::Debug for Nats {
    fn fmt(&self, output: &mut fmt::Formatter<'_>) -> fmt::Result {
        output.debug_struct("Nats").field("prefix", self.prefix()).finish_non_exhaustive()
    }
}

impl Nats {
    pub fn client(&self) -> Client {
        self.route.connection.load().client.clone()
    }

    pub fn prefix(&self) -> &Prefix {
        &self.common.prefix
    }

    /// A server that is too old counts as none.
    pub fn is_connected(&self) -> bool {
        self.route.connection.load().is_connected()
    }

    /// How many times the connection has been made. What was learnt under another count may be stale.
    pub fn connects(&self) -> u64 {
        self.route.connection.load().connects()
    }

    /// Changes each time the connection is lost or made, from now on.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.route.connection.load().standing.changes()
    }

    /// Calls `$JS.API.<call>`, in the domain if there is one. A null body is sent as none.
    pub async fn api<T: DeserializeOwned>(&self, call: &str, body: serde_json::Value) -> Result<T, Error> {
        let payload = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        let answer =
            self.request(self.api_subject(call), Request::new().payload(payload), Instant::now() + API_TIMEOUT).await;
        answer.inspect_err(|error| self.suspect(error))
    }

    /// Publishes a message and waits until its stream has it.
    pub async fn store(&self, subject: String, headers: Option<HeaderMap>, payload: Bytes) -> Result<Ack, Error> {
        let message = Outgoing { subject, headers, payload };
        let deadline = Instant::now() + STORE_TIMEOUT;
        let Some(copy) = message.copy_if_keyed() else { return self.send(message, deadline).await };
        let mut outcome = [self.send(message, deadline).await];
        if repeat::is_early(&outcome[0]) {
            Box::pin(self.settle_repeats(vec![(0, copy)], &mut outcome, deadline)).await;
        }
        let [outcome] = outcome;
        outcome
    }

    async fn send(&self, message: Outgoing, deadline: Instant) -> Result<Ack, Error> {
        let permit = timeout_at(deadline, self.reserve(Load::Publish(message.weight()))).await;
        let mut unanswered = batch::Unanswered::new(permit.map_err(|_| Error::Congested)?, deadline);
        let mut request = Request::new().payload(message.payload);
        request.headers = message.headers;
        let outcome = self.request(message.subject, request, deadline).await;
        unanswered.release();
        outcome
    }

    async fn request<T: DeserializeOwned>(
        &self,
        subject: String,
        request: Request,
        deadline: Instant,
    ) -> Result<T, Error> {
        parse_answer(&self.exchange(subject, request, deadline).await?)
    }

    async fn exchange(&self, subject: String, request: Request, deadline: Instant) -> Result<Bytes, Error> {
        let connection = self.connection();
        connection.within(deadline, pin!(ask(&connection.client, subject, request))).await?
    }
}

impl connection::Connection {
    /// Gives up on `requests` at the deadline, or when the connection is lost. Taken by value, they would be held
    /// twice in every publish's future.
    async fn within<T>(&self, deadline: Instant, requests: Pin<&mut impl Future<Output = T>>) -> Result<T, Error> {
        // The client would queue a request and send it after a reconnect, long after we reported failure.
        if !self.is_connected() {
            return Err(Error::Disconnected);
        }
        let mut changes = self.standing.changes();
        tokio::select! {
            biased;
            answers = requests => Ok(answers),
            _ = changes.changed() => Err(Error::ConnectionLost),
            () = deadline::overdue(deadline) => Err(Error::TimedOut),
        }
    }
}

async fn ask(client: &Client, subject: String, request: Request) -> Result<Bytes, Error> {
    let answer = client.send_request(subject, request.timeout(None)).await.map_err(|error| match error.kind() {
        RequestErrorKind::NoResponders => Error::NoAnswer,
        RequestErrorKind::MaxPayloadExceeded => Error::TooLarge,
        _ => Error::Interrupted(error.to_string()),
    })?;
    Ok(answer.payload)
}

fn parse_answer<T: DeserializeOwned>(json: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Outcome {
        error: Option<Refusal>,
    }
    #[derive(Deserialize)]
    struct Refusal {
        #[serde(default)]
        err_code: u32,
        #[serde(default)]
        description: String,
    }
    let unreadable = |error| Error::Interrupted(format!("JetStream's answer is unreadable: {error}"));
    match serde_json::from_slice::<Outcome>(json).map_err(unreadable)?.error {
        Some(Refusal { err_code, description }) => Err(Error::Refused { code: err_code, description }),
        None => serde_json::from_slice(json).map_err(unreadable),
    }
}
