//! What a simulated stream holds, and has held. No clock: times are microseconds, and are passed in.

use std::{collections::BTreeMap, sync::Arc};

use async_nats::Subject;
use tidegate_core::nats::{Ack, Error, Outgoing, Stored, StreamState};

use crate::log::format::{EXPECTED_HEADER, EXPECTED_KEY_HEADER, EXPECTED_SUBJECT_HEADER, KEY_HEADER, WRONG_LAST_KEY};

const DUPLICATE_WINDOW: u64 = 120_000_000;
const WRONG_LAST_SEQUENCE: u32 = 10071;

/// A stream's configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    /// Past this, the oldest message goes.
    pub messages: Option<u64>,
    pub per_subject: Option<u64>,
    pub age: Option<u64>,
    /// A message may have the header `Nats-TTL`, in seconds.
    pub has_ttls: bool,
    pub is_partial_mirror: bool,
    pub allows_direct: bool,
    pub is_replicated: bool,
}

/// JetStream tells nobody this. Only the simulation's judge may look at it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Removal {
    Superseded,
    /// By the limit of messages, or of age.
    Evicted,
    OwnTtl,
    ByHand,
    /// The mirror never had it.
    LeftOut,
}

#[derive(Clone)]
pub struct Record {
    pub message: Arc<Stored>,
    pub removed: Option<Removal>,
    /// It had been removed, and a restore brought it back.
    pub has_returned: bool,
    expires: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Store {
    pub limits: Limits,
    pub created: u64,
    /// When its limits were last changed, and when the operator last noted a change in its metadata.
    pub edited: u64,
    noted_edit: u64,
    /// It has had a limit for each subject, at some time.
    pub has_superseded: bool,
    /// Every sequence below this has been purged, or was gone by then.
    pub purged_below: u64,
    /// One for each sequence that has been used, from 1.
    records: Vec<Record>,
    /// How many of those, from the first, are gone.
    gone: usize,
    messages: u64,
    bytes: u64,
    subjects: BTreeMap<Subject, u64>,
}

pub fn matches(filter: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in filter.split('.') {
        match tokens.next() {
            Some(_) if wanted == ">" => return true,
            Some(token) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

impl Store {
    pub fn new(limits: Limits, created: u64) -> Self {
        Self { limits, created, has_superseded: limits.per_subject.is_some(), ..Self::default() }
    }

    pub fn last_sequence(&self) -> u64 {
        self.records.len() as u64
    }

    /// One past the last if it holds nothing.
    pub fn first_sequence(&self) -> u64 {
        self.gone as u64 + 1
    }

    /// Those of the sequences past `after`, whether or not it still holds them.
    pub fn records_after(&self, after: u64) -> &[Record] {
        self.records.get(after as usize..).unwrap_or_default()
    }

    pub fn record(&self, sequence: u64) -> Option<&Record> {
        self.records_after(sequence.checked_sub(1)?).first()
    }

    /// The messages that it holds past `after`, and that match.
    pub fn matching<'a>(&'a self, after: u64, filter: &'a str) -> impl DoubleEndedIterator<Item = &'a Stored> {
        let held = self.records_after(after.max(self.gone as u64)).iter().filter(|record| record.removed.is_none());
        held.map(|record| &*record.message).filter(move |message| filter == ">" || matches(filter, &message.subject))
    }

    pub fn subjects(&self, filter: &str) -> Vec<String> {
        self.subjects.keys().filter(|subject| matches(filter, subject)).map(ToString::to_string).collect()
    }

    pub fn holes(&self) -> Vec<u64> {
        let holes = self.records[self.gone..].iter().filter(|record| record.removed.is_some());
        holes.map(|record| record.message.sequence).collect()
    }

    pub fn state(&self, now: u64) -> StreamState {
        let Limits { messages, per_subject, age, has_ttls, is_partial_mirror, allows_direct, is_replicated } =
            self.limits;
        StreamState {
            now,
            created: self.created,
            messages: self.messages,
            bytes: self.bytes,
            subjects: self.subjects.len() as u64,
            largest: 1 << 20,
            first_sequence: if self.records.is_empty() { 0 } else { self.first_sequence() },
            last_sequence: self.last_sequence(),
            first_time: self.records.get(self.gone).map_or(0, |record| record.message.time),
            retention_edited: self.noted_edit,
            last_time: self.records.last().map_or(0, |record| record.message.time),
            max_age: age.unwrap_or(0),
            compacted: per_subject.is_some(),
            partial_mirror: is_partial_mirror,
            evicts_from: messages,
            has_ttls,
            allows_direct,
            replicated: is_replicated,
            ..StreamState::default()
        }
    }

    pub fn append(&mut self, Outgoing { subject, headers, payload }: Outgoing, now: u64) -> Result<Ack, Error> {
        let sequence = self.last_sequence() + 1;
        let message =
            Stored { sequence, time: now, subject: subject.into(), headers, payload, breaks_consumers: false };
        if let Some(key) = message.header(KEY_HEADER) {
            let recent = self.records.iter().rev().map(|record| &record.message);
            let mut recent = recent.take_while(|earlier| earlier.time + DUPLICATE_WINDOW > now);
            if let Some(earlier) = recent.find(|earlier| earlier.header(KEY_HEADER) == Some(key)) {
                return Ok(Ack { sequence: earlier.sequence, duplicate: true });
            }
        }
        if let Some(expected) = message.header(EXPECTED_HEADER) {
            let subject = message.header(EXPECTED_SUBJECT_HEADER).unwrap_or(&message.subject);
            let last = self.matching(0, subject).next_back().map_or(0, |last| last.sequence);
            if expected != last.to_string() {
                return Err(Error::Refused {
                    code: WRONG_LAST_SEQUENCE,
                    description: "wrong last sequence".to_owned(),
                });
            }
        }
        let last_key = self.records.last().and_then(|last| last.message.header(KEY_HEADER));
        if message.header(EXPECTED_KEY_HEADER).is_some_and(|expected| Some(expected) != last_key) {
            return Err(Error::Refused { code: WRONG_LAST_KEY, description: "wrong last msg ID".to_owned() });
        }
        let ttl = message.header("Nats-TTL").and_then(|seconds| seconds.parse::<u64>().ok());
        (self.messages, self.bytes) = (self.messages + 1, self.bytes + message.payload.len() as u64);
        *self.subjects.entry(message.subject.clone()).or_default() += 1;
        let message = Arc::new(message);
        self.records.push(Record {
            message: message.clone(),
            removed: None,
            has_returned: false,
            expires: ttl.map(|ttl| now + ttl * 1_000_000),
        });
        self.supersede(&message.subject);
        self.evict();
        Ok(Ack { sequence, duplicate: false })
    }

    /// Uses up a sequence, as a mirror does for a message that its filter leaves out.
    pub fn leave_out(&mut self, now: u64) {
        let (sequence, subject, payload) =
            (self.last_sequence() + 1, Subject::from_static("left.out"), Default::default());
        let message =
            Arc::new(Stored { sequence, time: now, subject, headers: None, payload, breaks_consumers: false });
        self.records.push(Record { has_returned: false, message, removed: Some(Removal::LeftOut), expires: None });
        self.pass_the_gone();
    }

    /// As the operator does it. New limits apply to what it holds at once.
    pub fn configure(&mut self, limits: Limits, now: u64) {
        let (old, age) = (std::mem::replace(&mut self.limits, limits), |limits: Limits| limits.age.unwrap_or(u64::MAX));
        let hides_losses = limits.per_subject.is_some() && (old.per_subject.is_none() || age(old) < age(limits));
        self.has_superseded |= limits.per_subject.is_some();
        (self.edited, self.noted_edit) = (now, if hides_losses { now } else { self.noted_edit });
        Vec::from_iter(self.subjects.keys().cloned()).iter().for_each(|subject| self.supersede(subject));
        self.evict();
    }

    pub fn expire(&mut self, now: u64) {
        while let Some(first) = self.records.get(self.gone)
            && self.limits.age.is_some_and(|age| first.message.time + age <= now)
        {
            self.remove(self.first_sequence(), Removal::Evicted);
        }
        if self.limits.has_ttls {
            for place in self.gone..self.records.len() {
                if self.records[place].expires.is_some_and(|expires| expires <= now) {
                    self.remove(place as u64 + 1, Removal::OwnTtl);
                }
            }
        }
    }

    /// Ages the copy of a server that is cut off. If the others have raised the limit since, it keeps what they keep.
    pub fn expire_beside(&mut self, others: &Self, now: u64) {
        let kept = others.records.get(others.gone).zip(self.limits.age).filter(|_| others.edited != self.edited);
        self.expire(kept.map_or(now, |(first, age)| now.min(first.message.time + age - 1)));
    }

    /// Call on a backup that is about to take the place of `present`.
    pub fn note_what_returns(&mut self, present: &Self) {
        for (own, other) in self.records.iter_mut().zip(&present.records) {
            own.has_returned |= other.removed.is_some() && own.message.time == other.message.time;
        }
    }

    /// Removes every message below this sequence.
    pub fn purge(&mut self, below: u64) {
        self.purged_below = self.purged_below.max(below.min(self.last_sequence() + 1));
        (self.first_sequence()..below.min(self.last_sequence() + 1))
            .for_each(|sequence| self.remove(sequence, Removal::ByHand));
    }

    pub fn remove(&mut self, sequence: u64, why: Removal) {
        let Some(record) = self.records.get_mut(sequence as usize - 1).filter(|record| record.removed.is_none()) else {
            return;
        };
        record.removed = Some(why);
        (self.messages, self.bytes) = (self.messages - 1, self.bytes - record.message.payload.len() as u64);
        let subject = &record.message.subject;
        if self.subjects.get_mut(subject).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
            self.subjects.remove(subject);
        }
        self.pass_the_gone();
    }

    fn pass_the_gone(&mut self) {
        self.gone += self.records[self.gone..].iter().take_while(|record| record.removed.is_some()).count();
    }

    fn supersede(&mut self, subject: &Subject) {
        while self.limits.per_subject.is_some_and(|most| self.subjects.get(subject).is_some_and(|count| *count > most))
        {
            let oldest =
                self.matching(0, ">").find(|message| message.subject == *subject).map(|message| message.sequence);
            oldest.into_iter().for_each(|sequence| self.remove(sequence, Removal::Superseded));
        }
    }

    fn evict(&mut self) {
        while self.limits.messages.is_some_and(|most| self.messages > most) {
            self.remove(self.first_sequence(), Removal::Evicted);
        }
    }
}
