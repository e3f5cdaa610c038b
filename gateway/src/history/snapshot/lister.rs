//! Makes one snapshot's list, in turns. It first counts what each filter matches, which tells the
//! [way](super::plan::Way) to list it and the memory that this takes.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use tidegate_core::topic::Pattern;
use tokio::time::{Instant, timeout};

use super::{
    fetched::Fetched,
    latest::Latest,
    list::List,
    plan::{self, FEW, Way},
};
use crate::{
    history::{
        lanes::{Lane, ReadTurn},
        scan::Scanner,
        subjects,
    },
    log::{ChannelLog, DeliverPolicy, Error, MANY_SUBJECTS, Stored, StreamState},
    shares::{Held, Resource, pace},
};

/// How long one consumer is read. Each has a turn of its own, and costs the server a count.
const CONSUMER_TURN: Duration = Duration::from_secs(4);
/// A listing fails once this many consumers in a row have brought nothing.
const TRIES: u32 = 3;
/// A list of up to this many topics waits for no memory, and is sorted by the worker.
const SHORT: usize = 4096;
const MEMORY_PATIENCE: Duration = Duration::from_secs(120);

/// The last consumer lost the connection, as an irregular message would cause.
#[derive(Default)]
pub struct Suspicion(AtomicBool);

struct Lister<'a> {
    scanner: &'a Scanner,
    log: &'a ChannelLog,
    suspicion: &'a Suspicion,
    stream: &'a StreamState,
    latest: Latest,
    fetched: Fetched,
    memory: Held,
    oversized: Vec<u64>,
    largest: u64,
}

/// Has each topic's last sequence up to the end of `stream`, or a later one.
pub async fn list(
    scanner: &Scanner,
    suspicion: &Suspicion,
    topics: &[Pattern],
    epoch: u32,
    stream: &StreamState,
) -> Result<List, Error> {
    let (log, mut filters) = (&*scanner.log, Vec::new());
    for filter in subjects::filters(&log.subject_prefix, topics) {
        filters.push((most_topics(scanner, &filter, stream).await?, filter));
        pace().await;
    }
    let most = filters.iter().fold(0, |sum: u64, (most, _)| sum.saturating_add(*most)).min(stream.subjects);
    let is_wide = most > MANY_SUBJECTS;
    if plan::needs_no_list(most, stream) {
        return Ok(List { sequences: None, is_wide, events: None, oversized: Vec::new(), largest: 0, _memory: None });
    }
    let memory = reserve(log, most as usize).await?;
    let (latest, fetched) = (Latest::new(most as usize, stream.first_sequence), Fetched::default());
    let mut lister =
        Lister { scanner, log, suspicion, stream, latest, fetched, memory, oversized: Vec::new(), largest: 0 };
    for (most, filter) in &filters {
        lister.list(filter, *most).await?;
    }
    let Lister { latest, fetched, mut memory, mut oversized, largest, .. } = lister;
    let sequences = match latest.entries() {
        ..=SHORT => latest.into_sequences(),
        _ => log.account.offload(move || latest.into_sequences()).await,
    };
    oversized.sort_unstable();
    let events = fetched.into_page(scanner, epoch, &sequences).await;
    memory.resize(size_of_val(&*sequences) + size_of_val(&*oversized) + events.as_ref().map_or(0, |page| page.weight));
    Ok(List { sequences: Some(sequences), is_wide, events, oversized, largest, _memory: Some(memory) })
}

fn is_wildcard(filter: &str) -> bool {
    filter.contains(['*', '>'])
}

/// JetStream counts a filter's subjects only by listing them. It does count their messages, which are no fewer.
async fn most_topics(scanner: &Scanner, filter: &str, stream: &StreamState) -> Result<u64, Error> {
    let log = &scanner.log;
    if !is_wildcard(filter) {
        return Ok(1);
    }
    if stream.subjects <= FEW || filter.strip_prefix(&log.subject_prefix) == Some(".>") {
        return Ok(stream.subjects);
    }
    let _turn = ReadTurn::take(&log.account, Lane::Short).await;
    match scanner.count(filter, stream).await {
        Ok(messages) => Ok(messages.unwrap_or(u64::MAX).min(stream.subjects)),
        Err(Error::TimedOut) => Ok(stream.subjects),
        Err(error) => Err(error),
    }
}

async fn reserve(log: &ChannelLog, topics: usize) -> Result<Held, Error> {
    let (bytes, capacity) = (Latest::bytes_for(topics), log.account.shares.capacity(Resource::Lists));
    if topics <= SHORT {
        return Ok(log.account.hold(Resource::Lists, bytes));
    }
    if bytes > capacity {
        let limit = capacity >> 20;
        return Err(Error::Interrupted(format!(
            "a snapshot of up to {topics} topics needs more than the {limit} MiB for lists: ask for fewer topics, or \
             set retention.maxEventsPerTopic to 1"
        )));
    }
    let memory = timeout(MEMORY_PATIENCE, log.wait_for(Resource::Lists, bytes)).await;
    memory.map_err(|_| Error::Interrupted("other snapshots hold the memory for lists".to_owned()))
}

impl Lister<'_> {
    async fn list(&mut self, filter: &str, most: u64) -> Result<(), Error> {
        let log = self.log;
        if !is_wildcard(filter) {
            return self.ask_for_each(&[filter.to_owned()], ReadTurn::take(&log.account, Lane::Short).await).await;
        }
        let Suspicion(suspicion) = self.suspicion;
        let mut has_consumers = !log.is_irregular_past(self.stream.first_sequence.saturating_sub(1));
        let (mut reached, mut failures) = (0, 0);
        loop {
            let way = Way::choose(most, has_consumers, log.is_behind_leaf());
            let lane = if most <= FEW { Lane::Short } else { Lane::Listing };
            let (turn, before) = (ReadTurn::take(&log.account, lane).await, reached);
            let policy = match way {
                Way::Subjects => {
                    let subjects = log.counting(log.call(log.raw.subjects(filter))).await?;
                    return self.ask_for_each(&subjects, turn).await;
                }
                Way::Requests => return self.ask_for_all(filter, reached, turn).await,
                _ if suspicion.swap(false, Relaxed) => {
                    has_consumers = false;
                    continue;
                }
                // It delivers in order, so every header past its last is all that it has left out.
                Way::LastOfEach if reached == 0 => DeliverPolicy::LastOfEach(filter),
                Way::LastOfEach | Way::Headers => DeliverPolicy::Headers(reached, filter),
            };
            match self.consume(policy, &mut reached).await {
                Ok(Consumed::All) => return Ok(()),
                Ok(Consumed::Part) => failures = 0,
                Ok(Consumed::Refused) => has_consumers = false,
                Err(error @ (Error::TimedOut | Error::Interrupted(_))) => {
                    failures = if reached > before { 0 } else { failures + 1 };
                    if failures == TRIES {
                        return Err(error);
                    }
                }
                Err(error) => {
                    suspicion.store(matches!(error, Error::ConnectionLost), Relaxed);
                    return Err(error);
                }
            }
        }
    }

    async fn ask_for_each(&mut self, subjects: &[String], mut turn: ReadTurn<'_>) -> Result<(), Error> {
        for subject in subjects {
            if turn.is_over() {
                turn.renew().await;
            }
            if let Some(message) = self.log.last_message_in(self.stream, subject).await? {
                self.take(&message).await;
                self.fetched.keep(message);
            }
        }
        Ok(())
    }

    async fn ask_for_all(&mut self, filter: &str, mut reached: u64, mut turn: ReadTurn<'_>) -> Result<(), Error> {
        let end = self.stream.last_sequence;
        while reached < end
            && let Some(message) = self.log.match_after(self.stream, (reached, end), filter).await?
        {
            reached = message.sequence;
            self.take(&message).await;
            if turn.is_over() {
                turn.renew().await;
            }
        }
        Ok(())
    }

    /// Reads one consumer for one turn. A replica that lags is waited for: the list must reach the leader's end.
    async fn consume(&mut self, policy: DeliverPolicy<'_>, reached: &mut u64) -> Result<Consumed, Error> {
        let Some(mut reader) = self.scanner.consumer(policy).await? else { return Ok(Consumed::Refused) };
        reader.hurry_heartbeats();
        let (end, began) = (self.stream.last_sequence, Instant::now());
        // A topic that has changed since the end is listed with its newer event.
        let mut owed = if matches!(policy, DeliverPolicy::LastOfEach(_)) { reader.pending() } else { 0 };
        while (*reached < end || owed > 0)
            && let Some(message) = reader.next_through(end).await?
        {
            (*reached, owed) = (message.sequence.max(*reached), owed.saturating_sub(1));
            self.take(&message).await;
            if *reached < end && began.elapsed() >= CONSUMER_TURN {
                return Ok(Consumed::Part);
            }
        }
        Ok(Consumed::All)
    }

    async fn take(&mut self, message: &Stored) {
        self.log.note(message);
        match message.size() {
            size if self.log.may_ask_for(size) => self.largest = self.largest.max(size),
            _ => self.oversized.push(message.sequence),
        }
        self.latest.push(&message.subject, message.sequence);
        if self.latest.is_full() {
            let mut latest = std::mem::take(&mut self.latest);
            let is_short = latest.entries() <= SHORT;
            let compacted = move || {
                latest.compact();
                latest
            };
            self.latest = if is_short { compacted() } else { self.log.account.offload(compacted).await };
            self.memory.resize(self.latest.bytes());
        }
        pace().await;
    }
}

enum Consumed {
    All,
    /// The turn is over.
    Part,
    /// JetStream gave no consumer.
    Refused,
}
