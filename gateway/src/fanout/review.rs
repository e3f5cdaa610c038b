//! Holds open streams to the channel's present terms. No event is written to a subscriber that
//! hasn't been reviewed since the last change.

use std::{sync::Arc, time::Instant};

use super::{
    audience::{Audience, WRITE},
    renewal::Renewal,
    subscriber::{Phase, Subscriber},
};
use crate::{
    admission::access::Admission,
    catalog::channel::Terms,
    process::clock,
    protocol::{
        control_event::{self, Ending, Reconnect},
        refusal::{Kind, Refusal},
        subscription::Subscription,
    },
    state::GatewayState,
};

impl Audience {
    /// Tells whether the subscriber may be given events now.
    pub fn review(&mut self, key: u32) -> Result<bool, Ending> {
        let subscriber = &self.subscribers[key as usize];
        let is_cleared = subscriber.reviewed == self.conditions.changes || self.review_afresh(key)?;
        if self.now >= self.subscribers[key as usize].deadline {
            self.meet_deadline(key)?;
        }
        Ok(is_cleared)
    }

    /// Finds those whom a revocation hits, with a look into a table for each subscriber. Once a tick is enough, since
    /// nothing is written to them meanwhile.
    pub fn enlist_revoked(&mut self) {
        if std::mem::take(&mut self.conditions.has_unswept_revocation) {
            let revoked = self.conditions.revoked.clone();
            let may_be_hit = revoked.sieve();
            self.enlist_if(|subscriber| subscriber.permit.pass.as_deref().is_some_and(&may_be_hit));
        }
    }

    /// Ends the stream, unless what has come is only the time to renew its grant.
    #[cold]
    fn meet_deadline(&mut self, key: u32) -> Result<(), Ending> {
        let subscriber = &mut self.subscribers[key as usize];
        let subscription = &self.groups.get(subscriber.membership).subscription;
        if subscriber.deadline_reason == Reconnect::TokenExpired
            && self.renewals.begin((key, subscriber), subscription, &self.state, &self.channel)
        {
            self.work += WRITE;
            set_deadline(subscriber, &self.state, self.now);
        }
        if self.now < subscriber.deadline { Ok(()) } else { Err(Ending::Reconnect(subscriber.deadline_reason)) }
    }

    pub fn renew(&mut self, Renewal { key, connection, answer }: Renewal) -> Result<(), Ending> {
        let is_awaited =
            |found: &Subscriber| found.connection == connection && !matches!(found.phase, Phase::Leaving(_));
        if !self.subscribers.get(key as usize).is_some_and(|found| is_awaited(found)) || !self.review(key)? {
            return Ok(());
        }
        // The channel may have come to need no grant.
        let Some(pass) = &mut self.subscribers[key as usize].permit.pass else { return Ok(()) };
        match answer {
            Ok(admission) if admission.pass.as_ref().is_some_and(|new| new.subject == pass.subject) => {
                // Else streams of one subject that differ in it would take turns at being shown.
                let has_new_info = admission.pass.as_ref().is_some_and(|new| new.info != pass.info);
                self.readmit(key, admission)?;
                if has_new_info {
                    self.take_part(key);
                }
                self.enlist(key);
            }
            Err(Refusal { kind: Kind::Passing(_), .. }) => {
                let expires = pass.expires;
                pass.lease().into_iter().for_each(|lease| lease.try_again(clock::unix_ms(), expires));
            }
            _ => return Err(Ending::Reconnect(Reconnect::AccessChanged)),
        }
        set_deadline(&mut self.subscribers[key as usize], &self.state, self.now);
        Ok(())
    }

    fn review_afresh(&mut self, key: u32) -> Result<bool, Ending> {
        self.conditions.terms.retired.map_or(Ok(()), Err)?;
        let subscriber = &mut self.subscribers[key as usize];
        let permit = &subscriber.permit;
        let admitted = || clock::unix_ms().saturating_sub(self.now - subscriber.opened);
        if permit.pass.as_ref().is_some_and(|pass| self.conditions.revoked.hits(pass, admitted)) {
            return Err(Ending::Revoked);
        }
        if self.conditions.has_only_revocations_since(subscriber.reviewed) {
            subscriber.reviewed = self.conditions.changes;
            return Ok(true);
        }
        let (terms, key_generation) = (self.conditions.terms.clone(), self.conditions.key_generation);
        if terms.config.maintenance_retry_ms.is_some() {
            return Err(Ending::Reconnect(Reconnect::Maintenance));
        }
        if subscriber.cursor.follows_run() && terms.config.runs.is_none() {
            return Err(Ending::Reconnect(Reconnect::AccessChanged));
        }
        if key_generation == 0 {
            // A new key set is on its first fetch.
            self.pause(key);
            return Ok(false);
        }
        let (subscription, was) = (&self.groups.get(subscriber.membership).subscription, &permit.terms.config);
        if permit.wants_presence && !subscription.rooms(was).eq(subscription.rooms(&terms.config)) {
            return Err(Ending::Reconnect(Reconnect::AccessChanged));
        }
        let has_new_gate = !Arc::ptr_eq(&permit.terms.gate, &terms.gate);
        if has_new_gate || permit.key_generation != key_generation {
            self.check_access(key, &terms)?;
        }

        let subscriber = &mut self.subscribers[key as usize];
        let before = std::mem::replace(&mut subscriber.permit.terms, terms.clone());
        (subscriber.permit.key_generation, subscriber.reviewed) = (key_generation, self.conditions.changes);
        set_deadline(subscriber, &self.state, self.now);
        let (before, config) = (&before.config, &terms.config);
        if (before.retry_ms, before.heartbeat_ms, before.heartbeat_mode)
            != (config.retry_ms, config.heartbeat_ms, config.heartbeat_mode)
        {
            let mut words = control_event::retry(control_event::retry_delay(Some(config)));
            if let Some(id) = subscriber.cursor.live_id() {
                let subscription = &self.groups.get(subscriber.membership).subscription;
                words += &control_event::ready(&id, subscription, config);
            }
            self.work += WRITE;
            subscriber.say(&words, &self.channel.metrics, self.now)?;
        }
        if has_new_gate || before.presence != config.presence {
            self.take_part(key);
        }
        Ok(true)
    }

    /// Whether the same request would be let in today, and to which topics.
    fn check_access(&mut self, key: u32, terms: &Terms) -> Result<(), Ending> {
        self.work += 2 * WRITE;
        let subscriber = &mut self.subscribers[key as usize];
        let (permit, subscription) = (&mut subscriber.permit, &self.groups.get(subscriber.membership).subscription);
        if let Some(app) = terms.gate.app() {
            let is_honoured = permit.pass.as_ref().is_some_and(|pass| app.honours(pass));
            return if is_honoured { Ok(()) } else { Err(Ending::Reconnect(Reconnect::AccessChanged)) };
        }
        let asked = if permit.wants_all { &[][..] } else { &subscription.topics };
        let has_expired = permit.pass.as_ref().is_some_and(|pass| pass.expires <= clock::unix_ms());
        let began = Instant::now();
        let admission = terms.gate.readmit(permit.pass.as_deref(), asked);
        // A token with thousands of grants takes as long as a whole turn.
        self.work += began.elapsed().as_micros() as usize;
        let admission = admission.ok_or({
            Ending::Reconnect(if has_expired { Reconnect::TokenExpired } else { Reconnect::AccessChanged })
        })?;
        self.readmit(key, admission)
    }

    fn readmit(&mut self, key: u32, admission: Admission) -> Result<(), Ending> {
        let subscriber = &mut self.subscribers[key as usize];
        let (permit, subscription) = (&mut subscriber.permit, &self.groups.get(subscriber.membership).subscription);
        permit.pass = admission.pass;
        // Another claim may name the subject now.
        if permit.pass.as_ref().is_some_and(|pass| self.conditions.revoked.hits(pass, || u64::MAX)) {
            return Err(Ending::Revoked);
        }
        if admission.topics != subscription.topics {
            let (subscription, old) =
                (Subscription { topics: admission.topics, ..Subscription::clone(subscription) }, subscriber.membership);
            self.pause(key);
            self.leave_group(old);
            self.subscribers[key as usize].membership =
                self.groups.join(subscription, key, self.progress.routed.sequence);
        }
        Ok(())
    }

    /// Takes the subscriber out of the rounds, and voids any read that is under way for it.
    fn pause(&mut self, key: u32) {
        let subscriber = &mut self.subscribers[key as usize];
        self.progress.settle(subscriber, self.groups.get(subscriber.membership));
        subscriber.phase = Phase::Paused;
    }
}

/// The first of its pass's renewal or expiry, its age limit and its turn in a drain.
fn set_deadline(subscriber: &mut Subscriber, state: &GatewayState, now: u64) {
    let Subscriber { permit, opened, connection, .. } = &*subscriber;
    let steady = |time: u64| now.saturating_add(time.saturating_sub(clock::unix_ms()));
    // Up to a fifth early, so that streams that came together don't come back together.
    let age =
        permit.terms.config.limits.max_stream_age_ms.map(|age| opened.saturating_add(age - connection % (age / 5 + 1)));
    let turn = match subscriber.deadline_reason {
        Reconnect::Draining => Some(subscriber.deadline),
        _ => state.drain.next_turn(),
    };
    let (expiry, turn) = match (&permit.pass, turn) {
        // A gateway that is leaving renews no grant, since the next one must ask the app anyway.
        (Some(pass), Some(turn)) if pass.token().is_none() => (None, Some(turn.min(steady(pass.expires)))),
        (pass, turn) => (pass.as_ref().map(|pass| steady(pass.due())), turn),
    };
    let deadlines = [(expiry, Reconnect::TokenExpired), (age, Reconnect::MaxAge), (turn, Reconnect::Draining)];
    let first = deadlines.into_iter().filter_map(|(time, reason)| Some((time?, reason))).min_by_key(|(time, _)| *time);
    (subscriber.deadline, subscriber.deadline_reason) = first.unwrap_or((u64::MAX, Reconnect::MaxAge));
}
