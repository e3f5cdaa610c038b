//! Subscriptions with equal requests, and the live events that they are being given.
//!
//! An event is matched once a group and put on the group's log. A round then visits each member, and
//! takes off the log what was on it when the round began. A member that was blocked during the round
//! is left below the log's floor, and has to catch up from the feed.

use std::{
    collections::{HashMap, VecDeque},
    rc::Rc,
    sync::Arc,
};

use slab::Slab;

use crate::{
    feed::{Candidate, Index},
    protocol::{event::Event, request::ReadRequest},
};

pub struct Group<M> {
    pub request: Rc<ReadRequest>,
    /// Every wanted event past this sequence that has been routed is on the log.
    pub floor: u64,
    log: Vec<Arc<Event>>,
    members: Vec<M>,
}

/// Where a subscription stands among the groups.
#[derive(Clone, Copy)]
pub struct Membership {
    pub group: u32,
    place: u32,
}

struct Round {
    /// The members before this place are still to be visited. Going backwards, none is missed when
    /// the last one moves into the place of one that leaves.
    unvisited: usize,
    /// How much of the log every visit has included.
    events: usize,
}

/// `M` names a member.
#[derive(Default)]
pub struct Groups<M> {
    groups: Slab<Group<M>>,
    by_request: HashMap<Rc<ReadRequest>, u32>,
    index: Index,
    /// Exactly the groups whose logs aren't empty, in the order of their rounds.
    queue: VecDeque<u32>,
    /// Of the group at the front.
    round: Option<Round>,
    routing: Option<Routing>,
}

/// An event on its way to the logs. With very many groups, that takes more than one turn.
struct Routing {
    event: Arc<Event>,
    next: Candidate,
    members: usize,
}

pub enum Visit<M> {
    Member(M),
    RoundOver,
}

impl<M> Group<M> {
    /// Puts the event on the log if the group wants it and lacks it, and tells for how many members.
    fn offer(&mut self, key: u32, event: &Arc<Event>, queue: &mut VecDeque<u32>) -> usize {
        let last = self.log.last();
        if last.is_some_and(|last| Arc::ptr_eq(last, event)) || !self.request.filter.wants(event) {
            return 0;
        }
        queue.extend(last.is_none().then_some(key));
        self.log.push(event.clone());
        self.members.len()
    }

    pub fn log_after(&self, sequence: u64) -> &[Arc<Event>] {
        &self.log[self.log.partition_point(|event| event.position.sequence <= sequence)..]
    }
}

impl<M: Copy> Groups<M> {
    pub fn get(&self, membership: Membership) -> &Group<M> {
        &self.groups[membership.group as usize]
    }

    /// The request and the members of the group that has this key now.
    pub fn find(&self, key: u32) -> Option<(&Rc<ReadRequest>, &[M])> {
        self.groups.get(key as usize).map(|group| (&group.request, &*group.members))
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn members(&self) -> impl Iterator<Item = M> {
        self.groups.iter().flat_map(|(_, group)| group.members.iter().copied())
    }

    /// How many groups wait for a round.
    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    /// `routed` is the last sequence that has been.
    pub fn join(&mut self, request: ReadRequest, member: M, routed: u64) -> Membership {
        let group = self.by_request.get(&request).copied().unwrap_or_else(|| {
            let (key, request) = (self.groups.vacant_key() as u32, Rc::new(request));
            self.index.insert(&request.filter.topics, key);
            self.by_request.insert(request.clone(), key);
            self.groups.insert(Group { request, floor: routed, log: Vec::new(), members: Vec::with_capacity(1) }) as u32
        });
        if let Some(Routing { event, .. }) = &self.routing {
            // Routing may have passed its place already.
            self.groups[group as usize].offer(group, event, &mut self.queue);
        }
        let members = &mut self.groups[group as usize].members;
        members.push(member);
        Membership { group, place: members.len() as u32 - 1 }
    }

    /// Gives the member that takes over the membership, if one does.
    pub fn leave(&mut self, membership: Membership) -> Option<M> {
        let members = &mut self.groups[membership.group as usize].members;
        members.swap_remove(membership.place as usize);
        let moved = members.get(membership.place as usize).copied();
        self.drop_if_unused(membership.group);
        moved
    }

    pub fn is_routing(&self) -> bool {
        self.routing.is_some()
    }

    /// No round may be made until [`route`](Self::route) is done with the event.
    pub fn begin_routing(&mut self, event: Arc<Event>) {
        self.routing = Some(Routing { event, next: Default::default(), members: 0 });
    }

    /// Puts the event on the log of each group that wants it, and gives it back with the count of their members.
    /// `None` if it has used up its `matches` first, and must be called again.
    pub fn route(&mut self, matches: &mut usize) -> Option<(Arc<Event>, usize)> {
        let Routing { event, next, members } = self.routing.as_mut()?;
        let cost = 1 + event.topic.len() / 32;
        *matches = matches.saturating_sub(2 * cost * self.index.shapes().max(1));
        for (looked, (shape, key)) in self.index.candidates_from(&event.topic, *next).enumerate() {
            if *matches == 0 && looked > 0 {
                *next = (shape, key);
                return None;
            }
            let group = &mut self.groups[key as usize];
            *matches = matches.saturating_sub(cost * group.request.filter.topics.len());
            *members += group.offer(key, event, &mut self.queue);
        }
        self.routing.take().map(|routing| (routing.event, routing.members))
    }

    /// After events were lost on the way here. The logs must be empty.
    pub fn set_floors(&mut self, sequence: u64) {
        self.groups.iter_mut().for_each(|(_, group)| group.floor = sequence);
    }

    pub fn next_visit(&mut self) -> Option<Visit<M>> {
        let key = *self.queue.front()?;
        let group = &mut self.groups[key as usize];
        let round = self.round.get_or_insert(Round { unvisited: group.members.len(), events: group.log.len() });
        if let Some(place) = round.unvisited.min(group.members.len()).checked_sub(1) {
            round.unvisited = place;
            return Some(Visit::Member(group.members[place]));
        }
        group.floor = group.log[round.events - 1].position.sequence;
        group.log = group.log.split_off(round.events);
        self.round = None;
        self.queue.pop_front();
        self.queue.extend((!group.log.is_empty()).then_some(key));
        self.drop_if_unused(key);
        Some(Visit::RoundOver)
    }

    fn drop_if_unused(&mut self, key: u32) {
        let group = &self.groups[key as usize];
        if group.members.is_empty() && group.log.is_empty() {
            let request = self.groups.remove(key as usize).request;
            self.index.remove(&request.filter.topics, key);
            self.by_request.remove(&request);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::position::Position;

    fn request(topic: &str) -> ReadRequest {
        ReadRequest::default().with_topics([topic.parse().expect("a pattern")].into())
    }

    fn event(sequence: u64, topic: &str) -> Arc<Event> {
        Arc::new(Event::new(Position::bare(sequence), topic, None, b""))
    }

    fn route(groups: &mut Groups<u32>, event: Arc<Event>) -> usize {
        groups.begin_routing(event);
        groups.route(&mut 1000).expect("enough matches").1
    }

    #[test]
    fn an_event_that_is_routed_in_several_turns_reaches_each_group_once_and_a_newcomer_too() {
        let mut groups = Groups::default();
        let mut memberships = ["a.b", "a.*", "*.b", "*.*", ">"].map(|topic| groups.join(request(topic), 0, 0));
        groups.begin_routing(event(1, "a.b"));
        assert!((0..3).all(|_| groups.route(&mut 0).is_none()));
        groups.leave(memberships[0]);
        memberships[0] = groups.join(request("*.>"), 0, 0);
        while groups.route(&mut 0).is_none() {}
        assert_eq!(memberships.map(|membership| groups.get(membership).log_after(0).len()), [1; 5]);
    }

    fn visits(groups: &mut Groups<u32>, count: usize) -> Vec<Option<u32>> {
        let visits = std::iter::from_fn(|| groups.next_visit()).take(count);
        visits.map(|visit| if let Visit::Member(member) = visit { Some(member) } else { None }).collect()
    }

    #[test]
    fn an_event_that_comes_during_a_round_gets_a_round_after_the_other_groups() {
        let mut groups = Groups::default();
        let first = groups.join(request("a"), 1, 0);
        groups.join(request("a"), 2, 0);
        groups.join(request("b"), 3, 0);
        assert_eq!(route(&mut groups, event(1, "a")), 2);
        assert_eq!(visits(&mut groups, 1), [Some(2)]);
        route(&mut groups, event(2, "a"));
        route(&mut groups, event(3, "b"));
        assert_eq!(visits(&mut groups, 2), [Some(1), None]);
        assert_eq!((groups.get(first).floor, groups.get(first).log_after(0).len()), (1, 1));
        assert_eq!(visits(&mut groups, 99), [Some(3), None, Some(2), Some(1), None]);
    }

    #[test]
    fn a_member_that_leaves_during_a_round_costs_no_other_its_visit() {
        let mut groups = Groups::default();
        let memberships = [1, 2, 3].map(|member| groups.join(request("a"), member, 0));
        route(&mut groups, event(1, "a"));
        assert_eq!(visits(&mut groups, 1), [Some(3)]);
        assert_eq!(groups.leave(memberships[0]), Some(3));
        assert_eq!(visits(&mut groups, 99), [Some(2), Some(3), None]);
        assert_eq!((groups.leave(memberships[1]), groups.leave(memberships[0])), (None, None));
        assert!(groups.groups.is_empty() && groups.by_request.is_empty());
    }
}
