//! One channel's log, as its readers use it. Each request waits for its channel's share of NATS's one API queue, and of
//! the bytes that may be on their way to us. None has an answer that is too long for a leaf node.
//!
//! A read takes what it needs in this order, so that none waits for one that waits for it: a turn in a lane, the right
//! to [count](ChannelLog::counting), bytes, a place in the API queue.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tidegate_core::nats::{DeliverPolicy, Error, Nats, Stored, StreamState};
use tokio::time::{Instant, sleep_until};

use super::{
    event_log::{EventLog, Lookup},
    format,
};
use crate::{
    metrics::ChannelMetrics,
    protocol::{
        event::Event,
        position::{Gap, Position},
    },
    shares::{Account, Held, Resource},
};

/// With more subjects than this, the server takes a noticeable time to go through them, under the stream's lock.
pub const MANY_SUBJECTS: u64 = 50_000;
/// A count that takes no longer than this is followed by no rest.
const QUICK: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(1);
/// NATS carries out a request whose caller has left, so it counts for this much longer.
const ABANDONED: Duration = Duration::from_millis(250);

pub struct ChannelLog {
    /// A request that is made of this directly waits for no share.
    pub raw: Arc<dyn EventLog>,
    pub subject_prefix: String,
    pub account: Arc<Account>,
    pub metrics: Arc<ChannelMetrics>,
    last_state: Mutex<Arc<StreamState>>,
    /// The last sequence known to hold a message that [breaks consumers](Stored::breaks_consumers).
    last_irregular: AtomicU64,
    /// The largest payload that has been read. The stream's limit may have been raised since we last asked.
    largest_met: AtomicU64,
    /// One past the sequence after which a probe last lost the connection, as an irregular message would cause.
    lost_at: AtomicU64,
    /// Held during a count, and has when the next may begin.
    counting: tokio::sync::Mutex<Option<Instant>>,
}

/// A share that is held for a request.
struct UnderWay(Option<Held>);

impl UnderWay {
    fn answered(mut self) {
        self.0 = None;
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        if let Some(held) = self.0.take() {
            held.keep_for(ABANDONED);
        }
    }
}

impl ChannelLog {
    pub fn new(
        raw: Arc<dyn EventLog>,
        subject_prefix: &str,
        account: &Arc<Account>,
        metrics: &Arc<ChannelMetrics>,
    ) -> Self {
        let (last_state, last_irregular, largest_met, lost_at, counting) = Default::default();
        let (subject_prefix, account, metrics) = (subject_prefix.to_owned(), account.clone(), metrics.clone());
        Self { raw, subject_prefix, account, metrics, last_state, last_irregular, largest_met, lost_at, counting }
    }

    /// The stream as it was at the last check. That is good for choosing how to read, and never for a verdict.
    pub fn last_state(&self) -> Arc<StreamState> {
        self.last_state.lock().clone()
    }

    pub fn remember(&self, stream: Arc<StreamState>) {
        *self.last_state.lock() = stream;
    }

    /// Learns from a message how the stream can be read.
    pub fn note(&self, message: &Stored) {
        if message.breaks_consumers {
            self.last_irregular.fetch_max(message.sequence, Relaxed);
        }
        let size = message.payload.len() as u64;
        if size > self.largest_met.load(Relaxed) {
            self.largest_met.fetch_max(size, Relaxed);
        }
    }

    /// Notes the message too. `None` if it is no part of the channel.
    pub fn event(&self, message: &Stored) -> Option<Event> {
        self.note(message);
        format::read_event(message, &self.subject_prefix)
    }

    /// Whether a consumer that starts past `after` is known to meet a message that breaks it.
    pub fn is_irregular_past(&self, after: u64) -> bool {
        after < self.last_irregular.load(Relaxed)
    }

    pub fn is_behind_leaf(&self) -> bool {
        self.raw.answer_limit().is_some()
    }

    /// Whether a message of this size may be asked of the leader, or read directly.
    pub fn may_ask_for(&self, size: u64) -> bool {
        self.raw.answer_limit().is_none_or(|limit| Nats::answer_size(size) <= limit)
    }

    /// No message of the stream is larger.
    pub fn largest(&self, stream: &StreamState) -> u64 {
        stream.largest.max(self.largest_met.load(Relaxed))
    }

    /// Makes a request of the API whose answer is short.
    pub async fn call<T>(&self, request: impl Future<Output = T>) -> T {
        let request = Box::pin(request);
        let timed = async {
            let _timed = self.account.has_company_in_nats().then(|| self.account.small_request());
            request.await
        };
        self.holding(Resource::ApiRequests, 1, timed).await
    }

    /// Makes a request whose answers take up to this many bytes.
    pub async fn receive<T>(&self, bytes: u64, request: impl Future<Output = T>) -> T {
        self.holding(Resource::ReadBytes, bytes as usize, Box::pin(request)).await
    }

    async fn holding<T>(&self, resource: Resource, amount: usize, request: impl Future<Output = T>) -> T {
        let under_way = UnderWay(Some(self.wait_for(resource, amount).await));
        let answer = request.await;
        under_way.answered();
        answer
    }

    /// More than half of a pool might never be free at once. So only that is waited for, and the rest is counted.
    pub async fn wait_for(&self, resource: Resource, amount: usize) -> Held {
        let most = if amount > 1 { self.account.shares.capacity(resource) / 2 } else { amount };
        let mut held = self.account.wait_for(resource, amount.min(most)).await;
        held.resize(amount);
        held
    }

    /// Makes a request for which the server may go through all of the stream's subjects. Where those are many, such
    /// requests come one at a time, with a rest as long as each took. The server answers no `STREAM.INFO`, for any
    /// stream, while all its API's threads are busy.
    pub async fn counting<T>(&self, request: impl Future<Output = T>) -> T {
        let request = Box::pin(request);
        if self.last_state().subjects <= MANY_SUBJECTS {
            return request.await;
        }
        let mut next = self.counting.lock().await;
        if let Some(next) = next.filter(|next| *next > Instant::now()) {
            sleep_until(next).await;
        }
        let began = Instant::now();
        *next = Some(began + ABANDONED);
        let answer = request.await;
        *next = Some(Instant::now() + began.elapsed().saturating_sub(QUICK).min(LONGEST_REST));
        answer
    }

    /// Makes a request for one message of up to this size, which `filter` finds.
    async fn fetch<T>(&self, size: u64, filter: &str, request: impl Future<Output = T>) -> T {
        let request = self.receive(Nats::answer_size(size), self.call(Box::pin(request)));
        if filter != ">" && filter.contains(['*', '>']) { self.counting(request).await } else { request.await }
    }

    /// The first message past `after` that matches. `None` if there is none up to `through`, which the leader has.
    pub async fn match_after(
        &self,
        stream: &StreamState,
        (after, through): (u64, u64),
        filter: &str,
    ) -> Result<Option<Stored>, Error> {
        let (size, lost_at) = (self.largest(stream), &self.lost_at);
        // Nothing but the leader's answer gets past an irregular message.
        if self.may_ask_for(size) || lost_at.load(Relaxed) == after + 1 {
            let found = self.fetch(size, filter, self.raw.message(Lookup::After(after, filter))).await?;
            if !found.as_ref().is_some_and(|message| message.breaks_consumers) {
                let _ = lost_at.compare_exchange(after + 1, 0, Relaxed, Relaxed);
            }
            return Ok(found);
        }
        let policy = if filter == ">" { DeliverPolicy::After(after) } else { DeliverPolicy::Matching(after, filter) };
        let found = self.fetch(size, filter, self.probe(policy, through)).await;
        if matches!(found, Err(Error::ConnectionLost)) {
            lost_at.store(after + 1, Relaxed);
        }
        found
    }

    /// The message under a sequence that the leader has had. `size` is the most that it can take, if that is known.
    pub async fn message_at(
        &self,
        stream: &StreamState,
        sequence: u64,
        size: Option<u64>,
    ) -> Result<Option<Stored>, Error> {
        let size = size.unwrap_or_else(|| self.largest(stream));
        if self.may_ask_for(size) {
            return self.fetch(size, ">", self.raw.message(Lookup::At(sequence))).await;
        }
        let next = self.match_after(stream, (sequence.saturating_sub(1), sequence), ">").await?;
        Ok(next.filter(|message| message.sequence == sequence))
    }

    /// The first message that was stored later than `time`. It may come without its payload.
    async fn message_since(&self, stream: &StreamState, time: u64) -> Result<Option<Stored>, Error> {
        let size = self.largest(stream);
        match self.may_ask_for(size) {
            true => self.fetch(size, ">", self.raw.message(Lookup::Since(time))).await,
            false => self.call(self.probe(DeliverPolicy::Since(time), stream.last_sequence)).await,
        }
    }

    /// A subject's last message, as of now. It may come without its payload.
    pub async fn last_message(&self, subject: &str) -> Result<Option<Stored>, Error> {
        let mut stream = self.last_state();
        // The feed may not have started yet.
        if self.is_behind_leaf() && (stream.largest == 0 || !self.may_ask_for(self.largest(&stream))) {
            stream = self.call(self.raw.state()).await?.into();
        }
        self.last_message_in(&stream, subject).await
    }

    /// The same, as of `stream` or later.
    pub async fn last_message_in(&self, stream: &StreamState, subject: &str) -> Result<Option<Stored>, Error> {
        let size = self.largest(stream);
        match self.may_ask_for(size) {
            true => self.fetch(size, subject, self.raw.message(Lookup::Last(subject))).await,
            false => self.call(self.probe_last(subject, stream.last_sequence)).await,
        }
    }

    /// The time of the event under this position's sequence. If that is gone, one that contradicts the position stands
    /// in for it: it shows just as well that the sequences were used again.
    pub async fn stored_time(&self, position: Position, stream: &StreamState) -> Result<Option<u64>, Error> {
        if position.time == 0 || !(stream.first_sequence.max(1)..=stream.last_sequence).contains(&position.sequence) {
            return Ok(None);
        }
        let next = self.match_after(stream, (position.sequence - 1, stream.last_sequence), ">").await?;
        let next = next.as_ref().map(format::position);
        if let Some(next) = next.filter(|next| next.sequence == position.sequence || position.is_contradicted_by(*next))
        {
            return Ok(Some(next.time));
        }
        let newer = self.message_since(stream, position.time).await?;
        // A consumer on a replica that lags starts at that replica's end, and so may deliver an older message.
        let newer = newer.filter(|newer| newer.time > position.time && newer.sequence <= position.sequence);
        Ok(newer.map(|newer| newer.time))
    }

    /// Whether this position is from before a reset of `stream`.
    pub async fn shows_reset(&self, position: Position, stream: &StreamState) -> Result<bool, Error> {
        Ok(position.judge(stream, self.stored_time(position, stream).await?) == Err(Gap::Reset))
    }

    /// Finds a message with a consumer, whose answer is no longer than the message. `None` if there is none up to
    /// `through`, which the leader has.
    async fn probe(&self, policy: DeliverPolicy<'_>, through: u64) -> Result<Option<Stored>, Error> {
        self.raw.consume(policy).await?.probe(through).await
    }

    /// The same for the last message that matches, without its payload. It may be later than `through`.
    async fn probe_last(&self, filter: &str, through: u64) -> Result<Option<Stored>, Error> {
        let (mut consumer, mut last) = (self.raw.consume(DeliverPolicy::Last(filter)).await?, None::<Stored>);
        consumer.hurry_heartbeats();
        while last.as_ref().is_none_or(|last| last.sequence < through)
            && let Some(message) = consumer.next_through(through).await?
        {
            last = Some(message);
        }
        Ok(last)
    }
}
