//! What readers ask of JetStream. Each request waits for its channel's share of NATS's one API queue, and of the bytes
//! that may be on their way to us. None has an answer that is too long for a leaf node.
//!
//! A read takes what it needs in this order, so that none waits for one that waits for it: a turn in a lane, the right
//! to [count](Feed::counting), bytes, a place in the API queue.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tidegate_core::nats::{Error, Nats, Start, Stored, StreamState};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

use super::Feed;
use crate::shares::{Held, Resource};

/// With more subjects than this, the server takes a noticeable time to go through them, under the stream's lock.
pub const MANY_SUBJECTS: u64 = 50_000;
/// A count that takes no longer than this is followed by no rest.
const QUICK: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(1);
/// NATS carries out a request whose caller has left, so it counts for this much longer.
const ABANDONED: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Requests {
    /// The largest payload that the feed has met. The stream's limit may have been raised since we last asked.
    largest_met: AtomicU64,
    /// One past the sequence after which a probe last lost the connection, as an irregular message would cause.
    lost_at: AtomicU64,
    /// Held during a count, and has when the next may begin.
    counting: Mutex<Option<Instant>>,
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

impl Requests {
    pub fn note(&self, message: &Stored) {
        let size = message.payload.len() as u64;
        if size > self.largest_met.load(Relaxed) {
            self.largest_met.fetch_max(size, Relaxed);
        }
    }
}

impl Feed {
    /// No message of the stream is larger.
    pub(super) fn largest(&self, stream: &StreamState) -> u64 {
        stream.largest.max(self.requests.largest_met.load(Relaxed))
    }

    /// Makes a request of the API whose answer is short.
    pub(super) async fn call<T>(&self, request: impl Future<Output = T>) -> T {
        let request = Box::pin(request);
        let timed = async {
            let _timed = self.account.has_company_in_nats().then(|| self.account.small_request());
            request.await
        };
        self.holding(Resource::ApiRequests, 1, timed).await
    }

    /// Makes a request whose answers take up to this many bytes.
    pub(super) async fn receive<T>(&self, bytes: u64, request: impl Future<Output = T>) -> T {
        self.holding(Resource::ReadBytes, bytes as usize, Box::pin(request)).await
    }

    async fn holding<T>(&self, resource: Resource, amount: usize, request: impl Future<Output = T>) -> T {
        let under_way = UnderWay(Some(self.wait_for(resource, amount).await));
        let answer = request.await;
        under_way.answered();
        answer
    }

    /// More than half of a pool might never be free at once. So only that is waited for, and the rest is counted.
    pub(super) async fn wait_for(&self, resource: Resource, amount: usize) -> Held {
        let most = if amount > 1 { self.account.shares.capacity(resource) / 2 } else { amount };
        let mut held = self.account.wait_for(resource, amount.min(most)).await;
        held.resize(amount);
        held
    }

    /// Makes a request for which the server may go through all of the stream's subjects. Where those are many, such
    /// requests come one at a time, with a rest as long as each took. The server answers no `STREAM.INFO`, for any
    /// stream, while all its API's threads are busy.
    pub(super) async fn counting<T>(&self, request: impl Future<Output = T>) -> T {
        let request = Box::pin(request);
        if self.last_state().subjects <= MANY_SUBJECTS {
            return request.await;
        }
        let mut next = self.requests.counting.lock().await;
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
    pub(super) async fn match_after(
        &self,
        stream: &StreamState,
        (after, through): (u64, u64),
        filter: &str,
    ) -> Result<Option<Stored>, Error> {
        let (size, lost_at) = (self.largest(stream), &self.requests.lost_at);
        // Nothing but the leader's answer gets past an irregular message.
        if self.nats.may_ask_for(size) || lost_at.load(Relaxed) == after + 1 {
            let found = self.fetch(size, filter, self.nats.match_after(&self.stream, after, filter)).await?;
            if !found.as_ref().is_some_and(|message| message.breaks_consumers) {
                let _ = lost_at.compare_exchange(after + 1, 0, Relaxed, Relaxed);
            }
            return Ok(found);
        }
        let start = if filter == ">" { Start::After(after) } else { Start::Matching(after, filter) };
        let found = self.fetch(size, filter, self.nats.probe(&self.stream, start, through)).await;
        if matches!(found, Err(Error::ConnectionLost)) {
            lost_at.store(after + 1, Relaxed);
        }
        found
    }

    /// The message under a sequence that the leader has had. `size` is the most that it can take, if that is known.
    pub(super) async fn message_at(
        &self,
        stream: &StreamState,
        sequence: u64,
        size: Option<u64>,
    ) -> Result<Option<Stored>, Error> {
        let size = size.unwrap_or_else(|| self.largest(stream));
        if self.nats.may_ask_for(size) {
            return self.fetch(size, ">", self.nats.message_at(&self.stream, sequence)).await;
        }
        let next = self.match_after(stream, (sequence.saturating_sub(1), sequence), ">").await?;
        Ok(next.filter(|message| message.sequence == sequence))
    }

    /// The first message that was stored later than `time`. It may come without its payload.
    pub(super) async fn message_since(&self, stream: &StreamState, time: u64) -> Result<Option<Stored>, Error> {
        let size = self.largest(stream);
        match self.nats.may_ask_for(size) {
            true => self.fetch(size, ">", self.nats.message_since(&self.stream, time)).await,
            false => self.call(self.nats.probe_since(&self.stream, time, stream.last_sequence)).await,
        }
    }

    /// A subject's last message, as of now. It may come without its payload.
    pub(super) async fn last_message(&self, subject: &str) -> Result<Option<Stored>, Error> {
        let mut stream = self.last_state();
        // The feed may not have started yet.
        if self.nats.has_domain() && (stream.largest == 0 || !self.nats.may_ask_for(self.largest(&stream))) {
            stream = self.call(self.nats.stream_state(&self.stream)).await?.into();
        }
        self.last_message_in(&stream, subject).await
    }

    /// The same, as of `stream` or later.
    pub(super) async fn last_message_in(&self, stream: &StreamState, subject: &str) -> Result<Option<Stored>, Error> {
        let size = self.largest(stream);
        match self.nats.may_ask_for(size) {
            true => self.fetch(size, subject, self.nats.last_message(&self.stream, subject)).await,
            false => self.call(self.nats.probe_last(&self.stream, subject, stream.last_sequence)).await,
        }
    }
}
