//! This gateway's members: their streams, their leaving, and the pages that they are written on.
//!
//! Times are on the steady clock. A member keeps its page, and newcomers fill the same one, so few are ever rewritten.

use std::{collections::BTreeSet, sync::Arc};

use slab::Slab;
use tidegate_core::bucket::MEMBER_TTL;

use super::{
    entry::{self, Entry},
    rooms::Rooms,
};
use crate::process::clock;

/// A member stays this long after its last stream, so that a reload shows nothing.
const GRACE_MS: u64 = 5000;
/// How much longer one stays while NATS is away, when nobody can connect.
const LONGEST_HOLD_MS: u64 = 600_000;
const PAGE: usize = 32;
const REFRESH_MS: u64 = MEMBER_TTL.as_millis() as u64 / 3;

#[derive(Default)]
pub struct Own {
    members: Slab<OwnMember>,
    /// The members with no stream, by when they go.
    leaving: BTreeSet<(u64, u32)>,
    pages: Vec<PageWrite>,
    unwritten: BTreeSet<u32>,
    version: u64,
}

struct OwnMember {
    entry: Arc<Entry>,
    streams: u32,
    grace: u32,
    /// When the last of the streams that have ended may be expected back.
    until: u64,
}

/// The last write of it that NATS took.
#[derive(Clone, Copy, Default)]
struct PageWrite {
    version: u64,
    revision: u64,
    refresh_at: u64,
}

pub struct Draft {
    pub page: u32,
    pub version: u64,
    pub text: String,
}

impl Own {
    pub fn is_idle(&self) -> bool {
        self.members.is_empty() && self.unwritten.is_empty()
    }

    /// One more stream of the subject's. Gives its key.
    pub fn join(&mut self, rooms: &mut Rooms, room: &str, subject: &str, info: Option<&str>) -> u32 {
        let (found, shown) = (rooms.own_key(room, subject), entry::shown(subject, info));
        let key = found.unwrap_or(self.members.vacant_key() as u32);
        if found.is_none() || self.members[key as usize].entry.shown != shown {
            let since = clock::unix_ms();
            let entry =
                Arc::new(Entry { room: room.into(), subject: subject.into(), shown, since, own_key: Some(key) });
            rooms.add(&entry);
            match self.members.get_mut(key as usize) {
                Some(member) => rooms.remove(&std::mem::replace(&mut member.entry, entry)),
                None => drop(self.members.insert(OwnMember { entry, streams: 0, grace: 0, until: 0 })),
            }
            self.rewrite(key / PAGE as u32);
        }
        let member = &mut self.members[key as usize];
        self.leaving.remove(&(member.until, key));
        (member.streams, member.until) = (member.streams + 1, 0);
        key
    }

    /// `away_ms` is how long the stream was told to stay away.
    pub fn leave(&mut self, key: u32, away_ms: u32, now: u64) {
        let (member, grace) = (&mut self.members[key as usize], away_ms.saturating_add(GRACE_MS as u32));
        if now + u64::from(grace) > member.until {
            (member.grace, member.until) = (grace, now + u64::from(grace));
        }
        member.streams -= 1;
        if member.streams == 0 {
            self.leaving.insert((member.until, key));
        }
    }

    /// Removes those whose time is up, and tells when the next one's is.
    pub fn expire(&mut self, rooms: &mut Rooms, now: u64, is_up: bool) -> Option<u64> {
        loop {
            let (until, key) = *self.leaving.first()?;
            let until = if is_up { until } else { until + LONGEST_HOLD_MS };
            if until > now {
                return Some(until);
            }
            self.leaving.pop_first();
            rooms.remove(&self.members.remove(key as usize).entry);
            self.rewrite(key / PAGE as u32);
        }
    }

    /// NATS is back, and those who couldn't connect meanwhile get their time afresh.
    pub fn restart_clocks(&mut self, now: u64) {
        for (_, key) in std::mem::take(&mut self.leaving) {
            let member = &mut self.members[key as usize];
            member.until = now + u64::from(member.grace);
            self.leaving.insert((member.until, key));
        }
    }

    pub fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }

    pub fn rewrite(&mut self, page: u32) {
        self.pages.resize(self.pages.len().max(page as usize + 1), PageWrite::default());
        self.unwritten.insert(page);
    }

    pub fn has_unwritten(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub fn drafts(&mut self, most: usize) -> Vec<Draft> {
        let pages: Vec<_> = std::iter::from_fn(|| self.unwritten.pop_first()).take(most).collect();
        pages.into_iter().map(|page| self.draft(page, |_| None)).collect()
    }

    /// Every page, with how long each member has left, for the other gateways to see them out.
    pub fn last_drafts(&mut self, now: u64, is_up: bool) -> Vec<Draft> {
        let left = |member: &OwnMember| match member.streams {
            0 if is_up => member.until.saturating_sub(now),
            _ => GRACE_MS.max(member.grace.into()),
        };
        (0..self.pages.len() as u32).map(|page| self.draft(page, |member| Some(left(member)))).collect()
    }

    pub fn written(&mut self, draft: &Draft, revision: u64, now: u64) {
        let refresh_at = now + fastrand::u64(REFRESH_MS / 2..REFRESH_MS);
        self.pages[draft.page as usize] = PageWrite { version: draft.version, revision, refresh_at };
    }

    /// The bucket has this for one of our pages. A write that timed out may have landed after a later one.
    pub fn seen(&mut self, page: u32, version: u64, revision: u64) {
        if self.pages.get(page as usize).is_some_and(|ours| version < ours.version && revision > ours.revision) {
            self.rewrite(page);
        }
    }

    /// The bucket has been read whole, and has these versions. It may be a new one, or an older copy.
    pub fn compare(&mut self, stored: impl Fn(u32) -> Option<u64>) {
        self.rewrite_if(|page, ours, is_empty| stored(page).map_or(!is_empty, |version| version < ours.version));
    }

    /// Writes again what would soon expire, and what a purge has taken.
    pub fn refresh(&mut self, now: u64, first_revision: u64) {
        self.rewrite_if(|_, ours, is_empty| !is_empty && (ours.refresh_at <= now || ours.revision < first_revision));
    }

    fn rewrite_if(&mut self, is_due: impl Fn(u32, &PageWrite, bool) -> bool) {
        let pages = (0..).zip(&self.pages).filter(|(page, ours)| is_due(*page, ours, self.on(*page).next().is_none()));
        let pages: Vec<_> = pages.map(|(page, _)| page).collect();
        self.unwritten.extend(pages);
    }

    fn on(&self, page: u32) -> impl Iterator<Item = &OwnMember> {
        (page as usize * PAGE..).take(PAGE).filter_map(|key| self.members.get(key))
    }

    fn draft(&mut self, page: u32, leaves_in: impl Fn(&OwnMember) -> Option<u64>) -> Draft {
        let version = self.next_version();
        Draft {
            page,
            version,
            text: entry::write_page(version, self.on(page).map(|member| (&*member.entry, leaves_in(member)))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOM: &str = "shop/chat room.1";

    #[test]
    fn a_member_stays_for_its_grace_and_its_retry_and_while_nats_is_away() {
        let (mut own, mut rooms) = (Own::default(), Rooms::default());
        let tabs = [(); 2].map(|()| own.join(&mut rooms, ROOM, "ann", None));
        own.leave(tabs[0], 3000, 0);
        assert_eq!(own.expire(&mut rooms, 1000, true), None);
        own.leave(tabs[1], 0, 1000);
        assert_eq!(own.expire(&mut rooms, 7999, true), Some(8000));
        own.expire(&mut rooms, 60_000, false);
        own.restart_clocks(60_000);
        assert_eq!((own.expire(&mut rooms, 67_999, true), rooms.list(ROOM, 9).0), (Some(68_000), 1));
        assert_eq!((own.expire(&mut rooms, 68_000, true), rooms.list(ROOM, 9).0), (None, 0));
    }

    #[test]
    fn a_crowd_fills_few_pages_and_only_what_the_bucket_lacks_is_written_again() {
        let (mut own, mut rooms) = (Own::default(), Rooms::default());
        for subject in 0..3 * PAGE {
            own.join(&mut rooms, ROOM, &subject.to_string(), None);
        }
        let write = |own: &mut Own| -> Vec<u32> {
            let drafts = own.drafts(99);
            drafts.iter().for_each(|draft| own.written(draft, draft.version, 0));
            drafts.iter().map(|draft| draft.page).collect()
        };
        assert_eq!(write(&mut own), [0, 1, 2]);
        own.join(&mut rooms, ROOM, "0", None);
        own.refresh(1000, 1);
        own.compare(|page| Some(u64::from(page) + 1));
        assert_eq!(write(&mut own), [0; 0]);
        own.refresh(1000, 2);
        own.seen(2, 1, 9);
        assert_eq!(write(&mut own), [0, 2]);
        own.compare(|page| (page != 1).then_some(9));
        assert_eq!(write(&mut own), [1]);
        own.refresh(REFRESH_MS, 1);
        assert_eq!(write(&mut own), [0, 1, 2]);
    }
}
