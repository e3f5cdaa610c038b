//! Each room's members from all gateways, and the news that its watchers are given. Times are on the steady clock.
//!
//! A watcher has no queue. It holds the version of the room that it was last told, and gets one change or else the
//! whole list. A room makes a version at most once a rest, which is longer for a larger room. So a crowd's arrival
//! costs writes in proportion to the time it takes, and not to the square of its size.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, HashMap},
    sync::Arc,
    task::Waker,
};

use serde_json::json;
use slab::Slab;

use super::entry::{self, Entry};
use crate::{
    protocol::refusal::Refusal,
    shares::{Account, Held, Resource, Shares},
};

/// A larger room tells only its count.
const MOST_NAMED: usize = 100;
const LEAST_REST_MS: u64 = 100;
const MOST_REST_MS: u64 = 2000;
const WATCHERS_A_MS: usize = 5;
const OVERHEAD: usize = 256;
/// How many rooms one call of `gather` sees to.
const ROOMS_AT_ONCE: usize = 32;

pub struct Rooms {
    rooms: Slab<Box<Room>>,
    by_name: HashMap<Arc<str>, u32>,
    due: BinaryHeap<Reverse<(u64, u32)>>,
    /// Of the channels that have members, whether or not this gateway serves them.
    channels: HashMap<Box<str>, ChannelUsage>,
    pools: Arc<Shares>,
}

/// What one channel's members take of its share.
struct ChannelUsage {
    account: Arc<Account>,
    memory: Held,
    own: usize,
}

#[derive(Default)]
struct Room {
    name: Arc<str>,
    /// A subject has an entry for each gateway that it is on.
    members: BTreeMap<Box<str>, Vec<Arc<Entry>>>,
    watchers: Slab<Waker>,
    version: u32,
    /// The room at that version. `None` while nobody watches.
    told: Option<Told>,
    is_due: bool,
    rests_until: u64,
}

struct Told {
    count: usize,
    named: Option<Vec<Arc<Entry>>>,
    change: Change,
}

/// From the version before.
enum Change {
    Nothing,
    /// The members `joined` and `left` of an event.
    Some(Box<str>),
    Whole,
}

pub struct Watch {
    room: u32,
    watcher: u32,
    version: u32,
    has_list: bool,
}

/// Every gateway picks the same.
fn latest(entries: &[Arc<Entry>]) -> Option<&Arc<Entry>> {
    entries.iter().max_by_key(|entry| (entry.since, &entry.shown))
}

fn weight(entry: &Entry) -> usize {
    OVERHEAD + entry.room.len() + 2 * entry.subject.len() + entry.shown.len()
}

impl Room {
    fn shown(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.members.values().filter_map(|entries| latest(entries).cloned())
    }

    fn make_version(&mut self, now: u64) {
        let count = self.members.len();
        let named: Option<Vec<_>> = (count <= MOST_NAMED).then(|| self.shown().collect());
        let change = match (self.told.take(), &named) {
            (Some(Told { named: Some(before), .. }), Some(after)) => change(&before, after),
            (Some(before), None) if before.count == count => Change::Nothing,
            _ => Change::Whole,
        };
        (self.version, self.told) = (self.version.wrapping_add(1), Some(Told { count, named, change }));
        self.rests_until = now + ((self.watchers.len() / WATCHERS_A_MS) as u64).clamp(LEAST_REST_MS, MOST_REST_MS);
        self.watchers.iter().for_each(|(_, watcher)| watcher.wake_by_ref());
    }
}

/// Both lists are in order.
fn change(before: &[Arc<Entry>], after: &[Arc<Entry>]) -> Change {
    fn find<'a>(list: &'a [Arc<Entry>], wanted: &Entry) -> Option<&'a str> {
        list.binary_search_by(|entry| entry.subject.cmp(&wanted.subject)).ok().map(|place| &*list[place].shown)
    }
    let joined: Vec<_> = after.iter().filter(|entry| find(before, entry) != Some(&entry.shown)).collect();
    let left: Vec<_> = before.iter().filter(|entry| find(after, entry).is_none()).map(|entry| &entry.subject).collect();
    match joined.is_empty() && left.is_empty() {
        true => Change::Nothing,
        false => Change::Some(format!(r#","joined":{},"left":{}"#, entry::list(joined), json!(left)).into()),
    }
}

impl Rooms {
    pub fn new(pools: &Arc<Shares>) -> Self {
        let (rooms, by_name, due, channels) = Default::default();
        Self { rooms, by_name, due, channels, pools: pools.clone() }
    }

    pub fn own_members(&self, channel: &str) -> usize {
        self.channels.get(channel).map_or(0, |usage| usage.own)
    }

    /// `account` stands in for a channel that has no members yet.
    pub fn check_capacity(&self, channel: &str, account: &Account, rooms: usize) -> Result<(), Refusal> {
        self.channels.get(channel).map_or(account, |usage| &usage.account).check(Resource::Members, rooms * OVERHEAD)
    }

    /// The count, and the first members by subject.
    pub fn list(&self, room: &str, most: usize) -> (usize, Vec<Arc<Entry>>) {
        self.find(room).map(|room| (room.members.len(), room.shown().take(most).collect())).unwrap_or_default()
    }

    pub fn own_key(&self, room: &str, subject: &str) -> Option<u32> {
        self.find(room)?.members.get(subject)?.iter().find_map(|entry| entry.own_key)
    }

    pub fn add(&mut self, entry: &Arc<Entry>) {
        let channel = entry::channel_and_topic(&entry.room).0;
        let usage = self.channels.entry(channel.into()).or_insert_with(|| {
            let account = self.pools.unlisted(channel.split_once('/').map_or(channel, |(namespace, _)| namespace));
            ChannelUsage { memory: account.hold(Resource::Members, 0), account, own: 0 }
        });
        usage.memory.resize(usage.memory.amount() + weight(entry));
        usage.own += entry.own_key.iter().len();
        self.edit(entry, |entries| {
            entries.reserve_exact(1);
            entries.push(entry.clone());
        });
    }

    /// It must have been added.
    pub fn remove(&mut self, entry: &Arc<Entry>) {
        let channel = entry::channel_and_topic(&entry.room).0;
        if let Some(usage) = self.channels.get_mut(channel) {
            usage.memory.resize(usage.memory.amount() - weight(entry));
            usage.own -= entry.own_key.iter().len();
            if usage.memory.amount() == 0 {
                self.channels.remove(channel);
            }
        }
        self.edit(entry, |entries| entries.retain(|other| !Arc::ptr_eq(other, entry)));
    }

    /// Its first news is the room with all changes up to now, and so with the watcher's own arrival.
    pub fn watch(&mut self, room: &str, waker: Waker) -> Watch {
        let key = self.open(room);
        let watcher = self.rooms[key as usize].watchers.insert(waker) as u32;
        if self.rooms[key as usize].told.is_none() {
            self.mark_due(key);
        }
        let room = &self.rooms[key as usize];
        Watch { room: key, watcher, version: room.version.wrapping_sub((!room.is_due).into()), has_list: false }
    }

    pub fn unwatch(&mut self, watch: &Watch) {
        let room = &mut self.rooms[watch.room as usize];
        room.watchers.remove(watch.watcher as usize);
        if room.watchers.is_empty() {
            room.told = None;
        }
        self.close_if_unused(watch.room);
    }

    /// The data of the event that the watcher lacks, if any.
    pub fn news(&self, watch: &mut Watch) -> Option<String> {
        let room = &self.rooms[watch.room as usize];
        let told = room.told.as_ref().filter(|_| room.version != watch.version)?;
        let is_next = watch.has_list && room.version == watch.version.wrapping_add(1);
        (watch.version, watch.has_list) = (room.version, true);
        let rest = match &told.change {
            Change::Nothing if is_next => return None,
            Change::Some(change) if is_next => change.to_string(),
            _ => told.named.as_ref().map(|named| format!(r#","members":{}"#, entry::list(named))).unwrap_or_default(),
        };
        Some(format!(r#"{{"topic":{},"count":{}{rest}}}"#, json!(entry::channel_and_topic(&room.name).1), told.count))
    }

    /// Makes a version of some rooms that have changed and have rested. Tells when the next is due, which may be now.
    pub fn gather(&mut self, now: u64) -> Option<u64> {
        for _ in 0..ROOMS_AT_ONCE {
            let Reverse((time, key)) = *self.due.peek()?;
            if time > now {
                return Some(time);
            }
            self.due.pop();
            let room = &mut self.rooms[key as usize];
            room.is_due = false;
            if !room.watchers.is_empty() {
                room.make_version(now);
            }
            self.close_if_unused(key);
        }
        Some(now)
    }

    fn find(&self, name: &str) -> Option<&Room> {
        Some(&self.rooms[*self.by_name.get(name)? as usize])
    }

    fn open(&mut self, name: &str) -> u32 {
        self.by_name.get(name).copied().unwrap_or_else(|| {
            let name: Arc<str> = name.into();
            let key = self.rooms.insert(Box::new(Room { name: name.clone(), ..Room::default() })) as u32;
            self.by_name.insert(name, key);
            key
        })
    }

    fn edit(&mut self, entry: &Entry, edit: impl FnOnce(&mut Vec<Arc<Entry>>)) {
        let key = self.open(&entry.room);
        let members = &mut self.rooms[key as usize].members;
        let entries = members.entry(entry.subject.clone()).or_default();
        let before = latest(entries).cloned();
        edit(entries);
        let shows = before.as_ref().map(|entry| &entry.shown) != latest(entries).map(|entry| &entry.shown);
        if entries.is_empty() {
            members.remove(&entry.subject);
        }
        if shows {
            self.mark_due(key);
        }
        self.close_if_unused(key);
    }

    fn mark_due(&mut self, key: u32) {
        let room = &mut self.rooms[key as usize];
        if !room.watchers.is_empty() && !std::mem::replace(&mut room.is_due, true) {
            self.due.push(Reverse((room.rests_until, key)));
        }
    }

    fn close_if_unused(&mut self, key: u32) {
        let room = &self.rooms[key as usize];
        if room.members.is_empty() && room.watchers.is_empty() && !room.is_due {
            self.by_name.remove(&self.rooms.remove(key as usize).name);
        }
    }
}

#[cfg(test)]
impl Default for Rooms {
    fn default() -> Self {
        Self::new(&Shares::new())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::Value;

    use super::*;

    const ROOM: &str = "shop/chat room.1";

    fn member(subject: usize, info: u64) -> Arc<Entry> {
        let subject = subject.to_string();
        let shown = entry::shown(&subject, Some(&info.to_string()));
        Arc::new(Entry { room: ROOM.into(), subject: subject.into(), shown, since: info, own_key: None })
    }

    /// What a client keeps.
    #[derive(Default)]
    struct Kept(u64, Option<BTreeMap<String, Value>>);

    impl Kept {
        fn take(&mut self, news: &str) {
            let news: Value = serde_json::from_str(news).unwrap();
            let pairs = |list: &Value| -> Vec<_> {
                let pair = |member: &Value| (member["subject"].as_str().unwrap().to_owned(), member["info"].clone());
                list.as_array().unwrap().iter().map(pair).collect()
            };
            self.0 = news["count"].as_u64().unwrap();
            if let Some(left) = news["left"].as_array() {
                let list = self.1.as_mut().expect("a change follows a list");
                left.iter().for_each(|subject| drop(list.remove(subject.as_str().unwrap()).expect("a member")));
                list.extend(pairs(&news["joined"]));
            } else {
                self.1 = news.get("members").map(|members| pairs(members).into_iter().collect());
            }
        }
    }

    #[test]
    fn a_crowd_that_comes_in_five_seconds_is_told_a_few_times_and_not_once_a_member() {
        let (mut rooms, mut watches, mut told) = (Rooms::default(), Vec::new(), 0);
        for now in 0..7000 {
            if now < 5000 {
                rooms.add(&member(now, 0));
                watches.push(rooms.watch(ROOM, Waker::noop().clone()));
            }
            rooms.gather(now as u64);
            if now % 100 == 0 {
                told += watches.iter_mut().filter_map(|watch| rooms.news(watch)).count();
            }
        }
        assert!((5000..40_000).contains(&told), "{told}");
        let mut newcomer = rooms.watch(ROOM, Waker::noop().clone());
        assert_eq!(rooms.news(&mut newcomer).unwrap(), r#"{"topic":"room.1","count":5000}"#);
    }

    #[test]
    fn a_namespace_that_has_its_share_of_members_gets_no_more_in_any_channel_and_another_does() {
        let pools = Shares::new();
        pools.set_capacity(Resource::Members, 600_000);
        let (shop, blog, mut rooms) = (pools.open("shop"), pools.open("blog"), Rooms::new(&pools));
        let mut members = Vec::new();
        while rooms.check_capacity("shop/chat", &shop, 1).is_ok() {
            members.push(member(members.len(), 0));
            rooms.add(&members[members.len() - 1]);
        }
        assert!((499_000..501_000).contains(&pools.used(Resource::Members)));
        assert!(
            rooms.check_capacity("shop/other", &shop, 1).is_err()
                && rooms.check_capacity("blog/chat", &blog, 64).is_ok()
        );
        members.iter().for_each(|member| rooms.remove(member));
        assert_eq!(pools.used(Resource::Members), 0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, cases: 100, ..Default::default() })]

        #[test]
        fn a_watcher_ends_with_the_true_list_however_much_it_missed(
            crowd in prop::sample::select(vec![0, 97]),
            steps in prop::collection::vec((0..5_u8, 0..6_usize, 0..3_u64), 0..80),
        ) {
            let (mut rooms, mut kept, mut now) = (Rooms::default(), Kept::default(), 0);
            let mut entries: Vec<_> = (0..crowd).map(|subject| member(subject + 10, 0)).collect();
            entries.iter().for_each(|entry| rooms.add(entry));
            let mut watch = rooms.watch(ROOM, Waker::noop().clone());
            for (step, subject, info) in steps.into_iter().chain([(3, 0, 0), (4, 0, 0)]) {
                match step {
                    0 | 1 => {
                        entries.push(member(subject, info));
                        rooms.add(&entries[entries.len() - 1]);
                    }
                    2 if subject < entries.len() => rooms.remove(&entries.remove(entries.len() - 1 - subject)),
                    3 => {
                        now += LEAST_REST_MS;
                        rooms.gather(now);
                    }
                    _ => rooms.news(&mut watch).iter().for_each(|news| kept.take(news)),
                }
            }
            entries.sort_by_key(|entry| entry.since);
            let truth: BTreeMap<_, _> = entries.iter().map(|entry| (entry.subject.to_string(), json!(entry.since))).collect();
            prop_assert_eq!((kept.0 as usize, kept.1), (truth.len(), (truth.len() <= MOST_NAMED).then_some(truth)));

            entries.iter().for_each(|entry| rooms.remove(entry));
            rooms.unwatch(&watch);
            rooms.gather(u64::MAX / 2);
            prop_assert!(rooms.rooms.is_empty() && rooms.by_name.is_empty() && rooms.channels.is_empty());
        }
    }
}
