//! Holds what one subscriber is told to what the stream really had: every event once and in order, or a gap that has
//! a cause. It shares no code with the gateway's own verdicts, and knows why each message went.
//!
//! A recreation or a restore begins a new era of the stream. The judge keeps the eras whose history the subscriber may
//! be following, and the subscriber is wronged when none is left.

use std::cmp::Ordering;

use super::{client::Told, setup::PREFIX};
use crate::{
    log::{
        Stored,
        format::NAME_HEADER,
        simulated::{Conditions, Record, Removal, Store},
    },
    process::clock,
    protocol::{position::Position, request::Start},
};

/// A gateway may notice a reset this late, in microseconds, and tell those too who have come since.
const LATE_NOTICE: u64 = 90_000_000;

/// What the stream sent before a reset may reach a gateway this much later, in microseconds.
const IN_FLIGHT: u64 = 2_000_000;

/// Gateways allow for servers whose clocks are this far apart.
const SKEW: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Interest {
    /// `a.3`, `a.*`, `*.3` or `>`.
    pub topics: &'static [&'static str],
    pub name: Option<&'static str>,
    pub start: Start,
}

pub struct Judge {
    interest: Interest,
    place: Place,
    /// Where it was before a gap that no id has followed yet.
    before_gap: Option<Place>,
    /// How often it has gone on into an era that had no trace left of the reset.
    pub traceless_resets: u64,
    /// That has happened in its present request, which may then have mixed the two eras.
    is_adrift: bool,
    /// The server's time at its last gap.
    pub last_gap: u64,
}

#[derive(Clone)]
struct Place {
    /// Empty from a fresh start until the next id.
    eras: Vec<usize>,
    id: Position,
    /// The server's time at its last fresh start.
    started: u64,
    /// It is in the replay that followed its last fresh start.
    is_replaying: bool,
    /// What it had before an `expired` gap needn't come again.
    had_through: u64,
}

impl Interest {
    fn wants(&self, record: &Record) -> bool {
        let topic = record.message.subject.strip_prefix(PREFIX).and_then(|rest| rest.strip_prefix('.'));
        let matches = |pattern: &&str, topic: &str| {
            *pattern == ">"
                || pattern.split('.').zip(topic.split('.')).all(|(wanted, token)| wanted == "*" || wanted == token)
        };
        topic.is_some_and(|topic| self.topics.iter().any(|pattern| matches(pattern, topic)))
            && self.name.is_none_or(|name| record.message.header(NAME_HEADER) == Some(name))
    }
}

/// How many sequences, from the first, mean the same message in both.
fn common(earlier: &Store, later: &Store) -> u64 {
    let is_same = |record: &Record| {
        earlier.record(record.message.sequence).is_some_and(|same| same.message.time == record.message.time)
    };
    later.records_after(0).partition_point(is_same) as u64
}

impl Place {
    fn fresh(started: u64, had_through: u64) -> Self {
        Self { eras: Vec::new(), id: Position::default(), started, is_replaying: true, had_through }
    }

    /// Whether all that the subscriber has had is also the start of this era's history.
    fn leads_into(&self, server: &Conditions, era: usize) -> bool {
        let leads = |own: &usize| {
            *own == era || *own < era && common(server.store_of(*own), server.store_of(era)) >= self.id.sequence
        };
        self.eras.is_empty() || self.eras.iter().any(leads)
    }
}

/// Whether a stream that has been reset has grown past an id from before, and no longer holds any message whose time
/// tells that. Nothing then shows the reset. docs/concepts.md admits this.
fn has_no_trace(id: Position, store: &Store) -> bool {
    let is_trace = |message: &Stored| match message.sequence.cmp(&id.sequence) {
        Ordering::Less => message.time > id.time,
        Ordering::Equal => true,
        Ordering::Greater => message.time + SKEW < id.time,
    };
    let mut held = store.records_after(0).iter().filter(|record| record.removed.is_none() && !record.has_returned);
    id.time != 0
        && store.created <= id.time
        && store.last_sequence() >= id.sequence
        && !held.any(|record| is_trace(&record.message))
}

fn has_deletion(store: &Store) -> bool {
    store.records_after(0).iter().any(|record| record.removed == Some(Removal::ByHand))
}

impl Judge {
    pub fn awaits_snapshot(&self) -> bool {
        self.place.is_replaying && self.interest.start == Start::Snapshot
    }

    pub fn new(interest: Interest, now: u64) -> Self {
        Self {
            interest,
            place: Place::fresh(now, 0),
            before_gap: None,
            traceless_resets: 0,
            is_adrift: false,
            last_gap: 0,
        }
    }

    pub fn hear(&mut self, told: Told<'_>, server: &mut Conditions) -> Result<(), String> {
        match told {
            // A gap has no id, so the new request goes on from before it. It must be told again, or else miss nothing.
            Told::Connected => {
                self.is_adrift = false;
                self.place = self.before_gap.take().unwrap_or_else(|| self.place.clone());
                self.place.is_replaying = self.place.eras.is_empty();
            }
            Told::Event { id, data } => self.move_to(id, Some(data), server)?,
            Told::Ping(id) => self.move_to(id, None, server)?,
            Told::Ready(id) => {
                self.move_to(id, None, server)?;
                self.place.is_replaying = false;
            }
            Told::Gap(reason) => {
                if !self.has_cause(reason, server) {
                    return Err(format!("a gap `{reason}` has no cause"));
                }
                let had_through =
                    if reason == "expired" { self.place.id.sequence.max(self.place.had_through) } else { 0 };
                let before = std::mem::replace(&mut self.place, Place::fresh(server.now(), had_through));
                self.last_gap = server.now();
                self.before_gap.get_or_insert(before);
            }
            Told::Forgot => (self.place, self.before_gap) = (Place::fresh(server.now(), 0), None),
            Told::Close(reason) => return Err(format!("it was told to close: {reason}")),
            Told::Listening | Told::Stalled => {}
        }
        Ok(())
    }

    /// What the subscriber should be given next, if there is anything.
    pub fn owed(&self, server: &Conditions) -> Option<String> {
        let place = &self.place;
        if place.eras.is_empty() {
            return Some("a first id".to_owned());
        }
        if !place.leads_into(server, server.era()) && !has_no_trace(place.id, &server.store) {
            return Some("a gap".to_owned());
        }
        let (store, is_live) = (&server.store, !place.is_replaying && place.eras.contains(&server.era()));
        let gone = store.records_after(place.id.sequence).iter().map_while(|record| Some((record, record.removed?)));
        let mut evicted = gone.filter(|(record, why)| *why == Removal::Evicted && self.interest.wants(record));
        if is_live && evicted.any(|(record, _)| !self.is_excused(record, place.id, store)) {
            return Some("a gap for what retention has taken".to_owned());
        }
        let mut later = server.store.records_after(place.id.sequence.max(server.store.first_sequence() - 1)).iter();
        later
            .find(|record| record.removed.is_none() && self.interest.wants(record))
            .map(|record| format!("the event at {}", record.message.sequence))
    }

    fn move_to(&mut self, id: Position, data: Option<&str>, server: &Conditions) -> Result<(), String> {
        let (place, mut eras, mut faults) = (&self.place, Vec::new(), Vec::new());
        if id.time == 0 {
            return Err(format!("the id {id} has no tag, and so would hide a reset"));
        }
        if id.sequence < place.id.sequence + u64::from(data.is_some()) {
            return Err(format!("{id} came after {}", place.id));
        }
        let first = place.eras.first().filter(|_| !self.is_adrift).copied().unwrap_or(0);
        // A gateway may still be serving the era before, where the subscriber's id is also one of that. And where a
        // reset has left no trace, it may give out that era's last id, though none of its events.
        let is_stale = |era| is_id_of(place.id, server, era) || data.is_none() && has_no_trace(id, &server.store);
        let is_in_flight = |era: usize| server.earlier[era].1 + IN_FLIGHT > clock::unix().as_micros() as u64;
        let goes_back = |era| is_stale(era) || is_in_flight(era) && !is_id_of(id, server, era + 1);
        let first = first - usize::from(first > 0 && goes_back(first - 1));
        let named = Vec::from_iter((first..=server.era()).filter(|era| is_id_of(id, server, *era)));
        // The gateway was overtaken by a reset, and the id that it gave will get the subscriber a gap.
        let is_overtaken = named.last().is_some_and(|era| *era < server.era());
        let mut is_traceless = true;
        for era in named {
            let verdict = match place.leads_into(server, era) {
                _ if is_overtaken => data.map_or(Ok(()), |data| self.is_intact(id, data, server.store_of(era))),
                true => self.follows(place.id, (id, data), server.store_of(era)),
                false => Err(format!("the stream was reset between {} and {id}, and it got no gap", place.id)),
            };
            is_traceless &= verdict.is_err();
            match verdict {
                Err(fault) if !self.crosses_unnoticed((id, data), server, era) => faults.push(fault),
                _ => eras.push(era),
            }
        }
        if eras.is_empty() {
            return Err(faults.pop().unwrap_or_else(|| format!("{id} is no id of the stream that it was reading")));
        }
        self.traceless_resets += u64::from(is_traceless);
        self.is_adrift |= is_traceless;
        (self.place.eras, self.place.id, self.before_gap) = (eras, id, None);
        Ok(())
    }

    /// Whether it may have gone on into `era` from a position of which that has no trace. The gateway may have moved it
    /// past others' events first, without telling it.
    fn crosses_unnoticed(&self, to: (Position, Option<&str>), server: &Conditions, era: usize) -> bool {
        let (from, store) = (self.place.id, server.store_of(era));
        (self.place.eras.first().copied().unwrap_or(era)..era)
            .filter(|old| self.place.leads_into(server, *old))
            .map(|old| server.store_of(old))
            .any(|old| {
                let passed = old
                    .records_after(from.sequence)
                    .iter()
                    .take_while(|record| !self.interest.wants(record) || self.is_excused(record, from, old));
                let passed =
                    passed.map(|record| Position { sequence: record.message.sequence, time: record.message.time });
                let mut positions = [from]
                    .into_iter()
                    .chain(passed)
                    .take_while(|at| at.sequence + u64::from(to.1.is_some()) <= to.0.sequence);
                positions.any(|at| {
                    at.sequence > common(old, store) && has_no_trace(at, store) && self.follows(at, to, store).is_ok()
                })
            })
    }

    /// Whether the event is the one that was stored under this id, and the subscriber asked for it.
    fn is_intact(&self, id: Position, data: &str, store: &Store) -> Result<(), String> {
        match store.record(id.sequence) {
            Some(record) if record.message.payload == data && self.interest.wants(record) => Ok(()),
            _ => Err(format!("the event at {id} has changed, or was not asked for")),
        }
    }

    /// Whether a step is right, by the history of one era.
    fn follows(&self, from: Position, (id, data): (Position, Option<&str>), store: &Store) -> Result<(), String> {
        let mut passed = &store.records_after(from.sequence)[..(id.sequence - from.sequence) as usize];
        if let Some(data) = data {
            self.is_intact(id, data, store)?;
            passed = &passed[..passed.len() - 1];
        }
        match passed.iter().find(|record| self.interest.wants(record) && !self.is_excused(record, from, store)) {
            Some(Record { message, removed, .. }) => Err(format!(
                "the event at {} was skipped between {} and {id}, with no gap. Removed: {removed:?}",
                message.sequence, self.place.id
            )),
            None => Ok(()),
        }
    }

    fn is_excused(
        &self,
        Record { message, removed, has_returned, .. }: &Record,
        from: Position,
        store: &Store,
    ) -> bool {
        let (place, is_first) = (&self.place, self.place.eras.is_empty());
        match (removed, self.interest.start) {
            (Some(Removal::Superseded), _) => true,
            _ if *has_returned && (store.has_superseded || store.limits.is_partial_mirror) => true,
            // Where holes are normal, nothing tells one that was made by hand. docs/concepts.md admits this.
            (Some(why), _)
                if (store.has_superseded || store.limits.is_partial_mirror)
                    && (*why == Removal::ByHand || message.sequence < store.purged_below) =>
            {
                true
            }
            (Some(_), _) if store.limits.is_partial_mirror && !store.has_superseded && has_deletion(store) => true,
            // Only a reset that left no trace puts an older message past the subscriber.
            (Some(_), _) if message.time < from.time && store.first_sequence() > message.sequence => true,
            _ if !place.is_replaying => false,
            _ if *has_returned => true,
            (_, Start::Latest) => is_first,
            (Some(_), Start::Snapshot) => true,
            (None, Start::Snapshot) => {
                store.records_after(message.sequence).iter().any(|later| later.message.subject == message.subject)
            }
            (Some(Removal::ByHand | Removal::OwnTtl), _) => true,
            _ => is_first && removed.is_some() || message.sequence <= place.had_through,
        }
    }

    fn has_cause(&self, reason: &str, server: &mut Conditions) -> bool {
        let (place, now) = (&self.place, server.now());
        let was_reset = place.eras.first().is_some_and(|era| *era < server.era())
            || server.earlier.last().is_some_and(|(_, ended)| ended + LATE_NOTICE > place.started.min(place.id.time));
        // The gateway can't know why a message is gone, and errs toward a gap where a limit could have taken it.
        let limits = server.store.limits;
        let could_be_lost = server.store.edited > 0
            || limits.messages.is_some()
            || limits.has_ttls
            || limits.is_partial_mirror && server.store.first_sequence() > place.id.sequence
            || limits.age.is_some_and(|age| place.id.time + age < now);
        let mut gone = server.store.records_after(place.id.sequence).iter().filter_map(|record| record.removed);
        let has_loss = gone.any(|why| could_be_lost || !matches!(why, Removal::Superseded | Removal::LeftOut));
        reason == "reset" && was_reset || reason == "expired" && (was_reset || has_loss)
    }
}

/// An id has its message's time. One that was given out while the stream was empty has that moment's, and one at the
/// stream's start has the first message's.
fn is_id_of(id: Position, server: &Conditions, era: usize) -> bool {
    let store = server.store_of(era);
    let (began, ended) = (
        era.checked_sub(1).map_or(0, |before| server.earlier[before].1),
        server.earlier.get(era).map_or(u64::MAX, |(_, ended)| *ended),
    );
    let is_of_empty = store.first_sequence() > id.sequence && (began..ended).contains(&id.time);
    let has_its_time = |sequence| store.record(sequence).is_some_and(|record| record.message.time == id.time);
    let is_of_start = store.first_sequence() > id.sequence && has_its_time(id.sequence + 1);
    id.sequence <= store.last_sequence() && (is_of_empty || is_of_start || has_its_time(id.sequence))
}
