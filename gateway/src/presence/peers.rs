//! The other gateways' members, and whether those gateways live.
//!
//! A peer's silence is counted in this gateway's own beats, as they come back through the bucket. That clock stops
//! whenever NATS is away or this gateway can't follow it, so neither makes anybody leave.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tidegate_core::bucket::MEMBER_TTL;

use super::{
    entry::{Entry, StoredPage},
    rooms::Rooms,
};

/// A gateway writes this often that it lives.
pub const BEAT_MS: u64 = 2000;
/// The beats after which a silent peer is dead.
const LEASE: u64 = 8;
/// A peer that is first met with a last word this old is dead, or has yet to come back after an outage.
const DOUBT: u64 = 5;
/// How long one that comes back may take, and so how long a page that the bucket has lost is waited for.
const RETURN: u64 = 3;
/// By then the bucket has dropped all that it wrote.
const FORGOTTEN: u64 = MEMBER_TTL.as_millis() as u64 / BEAT_MS;

#[derive(Default)]
pub struct Peers {
    peers: HashMap<Box<str>, Peer>,
    /// Those of gateways that have exited, by when they go and in order of arrival, with the time that they were given.
    leaving: BTreeMap<(u64, u64), (u64, Arc<Entry>)>,
    arrivals: u64,
    beats: u64,
}

struct Peer {
    version: u64,
    silence: u64,
    /// A dead peer's are kept, out of the rooms, since it may only have been cut off.
    pages: HashMap<u32, Held>,
}

#[derive(Default)]
struct Held {
    version: u64,
    entries: Vec<Arc<Entry>>,
    /// The beat at which it goes, if the bucket has lost it.
    lost_until: Option<u64>,
}

impl Peer {
    fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.pages.values().flat_map(|page| &page.entries)
    }

    fn set_silence(&mut self, silence: u64, rooms: &mut Rooms) {
        match (std::mem::replace(&mut self.silence, silence) < LEASE, silence < LEASE) {
            (true, false) => self.entries().for_each(|entry| rooms.remove(entry)),
            (false, true) => self.entries().for_each(|entry| rooms.add(entry)),
            _ => {}
        }
    }
}

impl Peers {
    /// Whether the rooms have all who are in them. After a start, peers in doubt get time to show that they live.
    pub fn are_known(&self) -> bool {
        let is_in_doubt = |peer: &Peer| peer.silence >= LEASE && peer.entries().next().is_some();
        self.beats >= RETURN || self.beats > 0 && !self.peers.values().any(is_in_doubt)
    }

    /// Takes a page, or with no `number` a beat, that was written `age_ms` ago. A peer's newest must come first.
    pub fn take(
        &mut self,
        rooms: &mut Rooms,
        (name, number): (&str, Option<u32>),
        page: StoredPage,
        age_ms: u64,
        now: u64,
    ) {
        let peer = self.peers.entry(name.into()).or_insert_with(|| {
            let silence = Some(age_ms / BEAT_MS).filter(|beats| *beats < DOUBT).unwrap_or(LEASE);
            Peer { version: page.version, silence, pages: HashMap::new() }
        });
        if page.version > peer.version {
            peer.version = page.version;
            peer.set_silence(0, rooms);
        }
        let Some(held) = number.map(|number| peer.pages.entry(number).or_default()) else { return };
        held.lost_until = None;
        if page.version <= held.version {
            return;
        }
        held.version = page.version;
        let (before, is_alive) = (std::mem::take(&mut held.entries), peer.silence < LEASE);
        for member in page.members {
            let (left, entry) = (member.leaves_in_ms.map(|left| left.saturating_sub(age_ms)), Arc::from(member));
            match left {
                None if !is_alive => held.entries.push(entry),
                None => {
                    rooms.add(&entry);
                    held.entries.push(entry);
                }
                Some(0) => {}
                Some(left) => {
                    rooms.add(&entry);
                    self.arrivals += 1;
                    self.leaving.insert((now.saturating_add(left), self.arrivals), (left, entry));
                }
            }
        }
        // Last, so that one who stays is never gone.
        before.iter().filter(|_| is_alive).for_each(|entry| rooms.remove(entry));
    }

    /// The bucket lacks these pages. Their gateways write them again, if they still have members.
    pub fn lose(&mut self, is_lost: impl Fn(&str, u32) -> bool) {
        for (name, peer) in &mut self.peers {
            for (_, page) in peer.pages.iter_mut().filter(|(number, _)| is_lost(name, **number)) {
                page.lost_until.get_or_insert(self.beats + LEASE);
            }
        }
    }

    /// One of this gateway's beats has come back.
    pub fn beat(&mut self, rooms: &mut Rooms) {
        self.beats += 1;
        self.peers.retain(|_, peer| {
            peer.set_silence(peer.silence + 1, rooms);
            let lost = peer.pages.extract_if(|_, page| page.lost_until.is_some_and(|beat| beat <= self.beats));
            lost.flat_map(|(_, page)| page.entries)
                .filter(|_| peer.silence < LEASE)
                .for_each(|entry| rooms.remove(&entry));
            peer.silence < FORGOTTEN
        });
    }

    /// Removes the leavers whose time is up, and tells when the next one's is.
    pub fn expire(&mut self, rooms: &mut Rooms, now: u64) -> Option<u64> {
        loop {
            let first = self.leaving.first_entry()?;
            if first.key().0 > now {
                return Some(first.key().0);
            }
            rooms.remove(&first.remove().1);
        }
    }

    /// NATS is back, and those who couldn't connect meanwhile get their time afresh.
    pub fn restart_clocks(&mut self, now: u64) {
        let leaving = std::mem::take(&mut self.leaving).into_iter();
        self.leaving =
            leaving.map(|((_, order), (left, entry))| ((now.saturating_add(left), order), (left, entry))).collect();
    }

    pub fn clear(&mut self, rooms: &mut Rooms) {
        self.expire(rooms, u64::MAX);
        std::mem::take(self).peers.values_mut().for_each(|peer| peer.set_silence(LEASE, rooms));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const ROOM: &str = "shop/chat room.1";

    #[derive(Default)]
    struct Observer(Peers, Rooms);

    impl Observer {
        fn read(&mut self, number: Option<u32>, version: u64, subjects: &[&str], age_ms: u64, leaves: Option<u64>) {
            let member = |subject| json!({"room": ROOM, "since": 1, "subject": subject, "leavesInMs": leaves});
            let page = json!({"version": version, "members": subjects.iter().map(member).collect::<Vec<_>>()});
            self.0.take(&mut self.1, ("peer", number), serde_json::from_value(page).unwrap(), age_ms, 0);
        }

        fn after(&mut self, beats: u64) -> usize {
            (0..beats).for_each(|_| self.0.beat(&mut self.1));
            self.1.list(ROOM, 0).0
        }
    }

    #[test]
    fn a_silent_peers_members_go_and_are_back_with_its_next_beat() {
        let mut observer = Observer::default();
        observer.read(Some(0), 1, &["ann", "bo"], 0, None);
        assert_eq!(observer.after(LEASE - 1), 2);
        observer.read(Some(0), 1, &["ann", "bo"], 0, None);
        assert_eq!(observer.after(1), 0);
        observer.read(None, 2, &[], 0, None);
        assert_eq!(observer.after(0), 2);
    }

    #[test]
    fn a_gateway_that_starts_shows_nobody_of_one_long_dead_and_waits_to_be_sure() {
        let mut observer = Observer::default();
        observer.read(Some(0), 1, &["ann"], 60_000, None);
        assert_eq!((observer.after(1), observer.0.are_known()), (0, false));
        assert_eq!((observer.after(RETURN - 1), observer.0.are_known()), (0, true));
    }

    #[test]
    fn a_bucket_that_lost_a_page_or_has_an_older_one_changes_nothing_while_its_gateway_may_write_it_again() {
        let mut observer = Observer::default();
        observer.read(Some(0), 5, &["ann", "bo"], 0, None);
        observer.read(Some(1), 6, &["cy"], 0, None);
        observer.0.lose(|_, _| true);
        observer.read(Some(0), 4, &["ann"], 0, None);
        assert_eq!(observer.after(LEASE - 1), 3);
        observer.read(None, 7, &[], 0, None);
        assert_eq!(observer.after(1), 2);
    }

    #[test]
    fn the_members_of_a_gateway_that_exited_go_at_their_own_time() {
        let mut observer = Observer::default();
        observer.read(Some(0), 1, &["ann"], 0, None);
        observer.read(Some(0), 2, &["ann"], 1000, Some(61_000));
        assert_eq!((observer.0.expire(&mut observer.1, 59_999), observer.after(30)), (Some(60_000), 1));
        assert_eq!((observer.0.expire(&mut observer.1, 60_000), observer.after(0)), (None, 0));
    }
}
