//! Writes this gateway's beats and pages, reads everybody's, and keeps the time for the rest of presence.

use std::{cmp::Reverse, collections::HashMap, future::pending, time::Duration};

use futures_util::{StreamExt, stream};
use tidegate_core::bucket::{Change, Record};
use tokio::{
    sync::{Notify, watch},
    task::yield_now,
    time::{sleep, sleep_until, timeout},
};
use tracing::{info, warn};

use super::{
    Presence,
    entry::{self, BEAT, StoredPage},
    own::Draft,
    peers::BEAT_MS,
    roster::{DEAF_MS, State},
};
use crate::process::{clock, log_allowance};

/// Between writes of pages, so that a crowd shares them.
const PAUSE: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(250);
const WRITES_AT_ONCE: usize = 32;
const LAST_WORDS: Duration = Duration::from_secs(3);

/// A gateway's name, and a page's number or else its beat.
fn parse_key(key: &str) -> Option<(&str, Option<u32>)> {
    let (gateway, rest) = key.split_once('.')?;
    Some((gateway, if rest == BEAT { None } else { Some(rest.parse().ok()?) }))
}

fn parse(record: &Record) -> Option<StoredPage> {
    let page = serde_json::from_slice(&record.value).ok();
    if page.is_none()
        && let Some(line) = log_allowance::APP_FAULTS.take("", "members", ())
    {
        warn!(
            revision = record.revision,
            skipped = line.skipped,
            "a page of members can't be read, and is passed over"
        );
    }
    page
}

impl Presence {
    /// Never ends. `is_wanted` says whether a channel has presence, and `channels` changes when that may have.
    pub async fn run(&self, is_wanted: impl Fn() -> bool, mut channels: watch::Receiver<()>) {
        let exchange = async {
            loop {
                while !is_wanted() {
                    drop(channels.changed().await);
                    sleep(PAUSE).await;
                }
                let has_read = Notify::new();
                tokio::select! {
                    () = self.beat(&is_wanted, &has_read) => {}
                    () = self.follow(&has_read) => {}
                    () = self.write_pages() => {}
                }
                let State { peers, rooms, heard, fault, .. } = &mut *self.roster.state.lock();
                peers.clear(rooms);
                (*heard, *fault) = (None, None);
            }
        };
        tokio::join!(exchange, self.keep_time());
    }

    /// Hands the members that are yet to leave to the other gateways. Call it once [`run`](Self::run) has stopped.
    pub async fn withdraw(&self) {
        let drafts = {
            let (mut state, now) = (self.roster.state.lock(), clock::steady_ms());
            let is_up = state.is_up(now);
            if state.own.is_idle() { Vec::new() } else { state.own.last_drafts(now, is_up) }
        };
        drop(timeout(LAST_WORDS, self.write(drafts)).await);
    }

    async fn keep_time(&self) {
        loop {
            let next = {
                let (state, now) = (&mut *self.roster.state.lock(), clock::steady_ms());
                let is_up = state.is_up(now) && self.nats.is_connected();
                let own = state.own.expire(&mut state.rooms, now, is_up);
                let peers = is_up.then(|| state.peers.expire(&mut state.rooms, now)).flatten();
                if state.own.has_unwritten() {
                    self.changed.notify_one();
                }
                [own, peers, state.rooms.gather(now)].into_iter().flatten().min()
            };
            let due = async {
                match next {
                    Some(time) if time <= clock::steady_ms() => yield_now().await,
                    Some(time) => sleep_until(clock::instant(time.min(clock::steady_ms() + BEAT_MS))).await,
                    None => pending().await,
                }
            };
            tokio::select! {
                () = self.roster.stirred.notified() => {}
                () = due => {}
            }
        }
    }

    /// Ends when presence is no longer needed.
    async fn beat(&self, is_wanted: impl Fn() -> bool, has_read: &Notify) {
        let (key, mut excused) = (format!("{}.{BEAT}", self.name), clock::steady_ms());
        while is_wanted() || !self.roster.state.lock().own.is_idle() {
            let (next, version) =
                (clock::instant(clock::steady_ms() + BEAT_MS), self.roster.state.lock().own.next_version());
            let written = self.bucket.put(&key, entry::write_page(version, std::iter::empty()).into()).await;
            self.note_fault(&mut excused, written.as_ref().err());
            if written.is_err() {
                sleep(RETRY).await;
                continue;
            }
            if !self.roster.state.lock().own.is_idle() {
                let first = self.nats.stream_state(self.bucket.stream()).await.map_or(0, |state| state.first_sequence);
                self.roster.state.lock().own.refresh(clock::steady_ms(), first);
                self.roster.stirred.notify_one();
            }
            tokio::select! {
                () = sleep_until(next) => {}
                () = has_read.notified() => {}
            }
        }
    }

    /// `excused` is when the bucket last answered, or NATS as a whole was last away, which others report.
    fn note_fault(&self, excused: &mut u64, error: Option<&impl ToString>) {
        let (mut state, now) = (self.roster.state.lock(), clock::steady_ms());
        *excused = if self.nats.is_connected() { state.heard.unwrap_or(0).max(*excused) } else { now };
        if state.fault.is_some() || now < *excused + DEAF_MS {
            return;
        }
        let cause = self.nats.complaint().or(error.map(ToString::to_string));
        let fault = format!(
            "gateways must be able to read the stream {} and to publish to {} ({})",
            self.bucket.stream(),
            self.bucket.subjects(),
            cause.as_deref().unwrap_or("what this one writes doesn't come back")
        );
        warn!(fault, "can't exchange members with other gateways; the lists stay as they are");
        state.fault = Some(fault);
        self.heard.notify_waiters();
    }

    async fn write_pages(&self) {
        loop {
            let drafts = self.roster.state.lock().own.drafts(16 * WRITES_AT_ONCE);
            match drafts.is_empty() {
                true => self.changed.notified().await,
                false => sleep(if self.write(drafts).await { PAUSE } else { RETRY }).await,
            }
        }
    }

    /// Tells whether all were written.
    async fn write(&self, drafts: Vec<Draft>) -> bool {
        let write = async |mut draft: Draft| {
            let text = std::mem::take(&mut draft.text);
            let written = self.bucket.put(&format!("{}.{}", self.name, draft.page), text.into()).await;
            let own = &mut self.roster.state.lock().own;
            match written {
                Ok(revision) => own.written(&draft, revision, clock::steady_ms()),
                Err(_) => own.rewrite(draft.page),
            }
            written.is_ok()
        };
        let writes = stream::iter(drafts).map(write).buffer_unordered(WRITES_AT_ONCE);
        writes.fold(true, async |all, written| all && written).await
    }

    async fn follow(&self, has_read: &Notify) {
        let (mut follower, mut counted) = (self.bucket.follow(), None);
        loop {
            match follower.next().await {
                Change::Snapshot { records, .. } => {
                    self.read_whole(records.iter());
                    has_read.notify_one();
                }
                Change::Put { key, record } => match parse_key(&key).zip(parse(&record)) {
                    Some(((name, None), _)) if name == self.name => self.hear(&mut counted),
                    Some(((name, Some(number)), page)) if name == self.name => {
                        self.roster.state.lock().own.seen(number, page.version, record.revision);
                    }
                    Some((key, page)) => {
                        let State { peers, rooms, .. } = &mut *self.roster.state.lock();
                        peers.take(rooms, key, page, 0, clock::steady_ms());
                    }
                    None => {}
                },
                Change::Delete { key, revision } => match parse_key(&key) {
                    Some((name, Some(number))) if name == self.name => {
                        self.roster.state.lock().own.seen(number, 0, revision)
                    }
                    lost => self.roster.state.lock().peers.lose(|name, number| lost == Some((name, Some(number)))),
                },
                Change::Lost => self.roster.state.lock().heard = None,
            }
            self.roster.stirred.notify_one();
        }
    }

    fn read_whole<'a>(&self, records: impl Iterator<Item = (&'a String, &'a Record)>) {
        let read = records.filter_map(|(key, record)| Some((parse_key(key)?, parse(record)?, record.age)));
        let mut read: Vec<_> = read.collect();
        read.sort_by_key(|(_, page, _)| Reverse(page.version));
        let versions: HashMap<_, _> = read.iter().map(|(key, page, _)| (*key, page.version)).collect();
        let State { own, peers, rooms, .. } = &mut *self.roster.state.lock();
        own.compare(|number| versions.get(&(&self.name, Some(number))).copied());
        peers.lose(|name, number| !versions.contains_key(&(name, Some(number))));
        for (key, page, age) in read.into_iter().filter(|((name, _), ..)| *name != self.name) {
            peers.take(rooms, key, page, age.as_millis() as u64, clock::steady_ms());
        }
    }

    /// This gateway's beat has come back. Several that were held up count as one.
    fn hear(&self, counted: &mut Option<u64>) {
        let (state, now) = (&mut *self.roster.state.lock(), clock::steady_ms());
        if !state.is_up(now) {
            state.own.restart_clocks(now);
            state.peers.restart_clocks(now);
        }
        if state.fault.take().is_some() {
            info!("members are exchanged with other gateways again");
        }
        state.heard = Some(now);
        if counted.is_none_or(|counted| now >= counted + BEAT_MS / 2) {
            *counted = Some(now);
            state.peers.beat(&mut state.rooms);
        }
        self.heard.notify_waiters();
    }
}
