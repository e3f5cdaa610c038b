//! Holds subscriptions to their channel as it is now. No event is written to one that hasn't been reviewed since the
//! last change.

use std::sync::Arc;

use tokio::time::Instant;

use super::{
    audience::{Audience, WRITE},
    connection::Connection,
    connections::{Connections, Key},
    presence,
    renewal::Renewal,
    subscription::{Phase, Subscription},
};
use crate::{
    admission::{Lapse, Need, Recheck, access::Authorization, drain::Drain},
    process::clock,
    protocol::{
        control_event::{ControlEvent, retry_delay},
        ending::Ending,
        refusal::{Kind, Reconnect, Refusal},
        request::ReadRequest,
    },
};

/// Tells whether the subscription may be given events now.
#[inline]
pub fn review(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<bool, Ending> {
    let is_cleared =
        connections.get(key).1.reviewed == audience.conditions.changes || review_afresh(audience, connections, key)?;
    if audience.turn.now >= connections.get(key).1.deadline {
        meet_deadline(audience, connections, key)?;
    }
    Ok(is_cleared)
}

/// Finds those whom a revocation hits, with a look into a table for each subscription. Once a tick is enough, since
/// nothing is written to them meanwhile.
pub fn enlist_revoked(audience: &mut Audience, connections: &mut Connections) {
    if std::mem::take(&mut audience.conditions.has_unswept_revocation) {
        let revoked = audience.conditions.revoked.clone();
        let may_be_hit = revoked.sieve();
        audience
            .enlist_if(connections, |subscription| subscription.permit.principal.as_deref().is_some_and(&may_be_hit));
    }
}

/// Ends the subscription, unless what has come is only the time to renew its grant.
#[cold]
fn meet_deadline(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<(), Ending> {
    let ((connection, subscription), now) = (connections.get(key), audience.turn.now);
    let Audience { groups, renewals, admission, channel, .. } = audience;
    let filter = &groups.get(subscription.membership).request.filter;
    if subscription.deadline_reason == Reconnect::TokenExpired
        && renewals.begin((key, connection.id), &mut subscription.permit, filter, admission, channel)
    {
        set_deadline(connection, subscription, &admission.drain, now);
        audience.turn.work += WRITE;
    }
    if now < subscription.deadline { Ok(()) } else { Err(Ending::Reconnect(subscription.deadline_reason)) }
}

/// Takes the app's answer to a renewal.
pub fn renew(audience: &mut Audience, connections: &mut Connections, renewal: Renewal) -> Result<(), Ending> {
    let Renewal { key, connection: id, answer } = renewal;
    let is_awaited =
        connections.find(audience.key, key).is_some_and(|(found, _)| found.id == id && found.ending.is_none());
    if !is_awaited || !review(audience, connections, key)? {
        return Ok(());
    }
    // The channel may have come to need no grant.
    let Some(principal) = &mut connections.get(key).1.permit.principal else { return Ok(()) };
    match answer {
        Ok(new) if new.principal.as_ref().is_some_and(|new| new.subject == principal.subject) => {
            // Else streams of one subject that differ in it would take turns at being shown.
            let has_new_info = new.principal.as_ref().is_some_and(|new| new.info != principal.info);
            audience
                .conditions
                .present()
                .check_revocations(new.principal.as_deref(), || u64::MAX)
                .map_err(Lapse::ending)?;
            adopt(audience, connections, key, new);
            if has_new_info {
                presence::take_part(audience, connections, key);
            }
            audience.attention.enlist(key, connections.get(key).0);
        }
        Err(Refusal { kind: Kind::Passing(_), .. }) => {
            let expires = principal.expires;
            principal.lease().into_iter().for_each(|lease| lease.try_again(clock::unix_ms(), expires));
        }
        _ => return Err(Ending::Reconnect(Reconnect::AccessChanged)),
    }
    let (connection, subscription) = connections.get(key);
    set_deadline(connection, subscription, &audience.admission.drain, audience.turn.now);
    Ok(())
}

#[inline(never)]
fn review_afresh(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<bool, Ending> {
    let ((connection, subscription), now) = (connections.get(key), audience.turn.now);
    let (permit, filter) = (&subscription.permit, &audience.groups.get(subscription.membership).request.filter);
    let need = Need::Read { asked: if permit.wants_all { &[] } else { &filter.topics }, filter };
    let (began, admitted) = (Instant::now(), || clock::unix_ms().saturating_sub(now - connection.opened));
    match permit.recheck(&audience.conditions.present(), need, admitted).map_err(Lapse::ending)? {
        Recheck::Stands if audience.conditions.has_only_revocations_since(subscription.reviewed) => {
            subscription.reviewed = audience.conditions.changes;
            return Ok(true);
        }
        Recheck::Stands => {}
        Recheck::Readmitted(authorization) => {
            // A token with thousands of grants takes as long as a whole turn.
            audience.turn.work += 2 * WRITE + began.elapsed().as_micros() as usize;
            adopt(audience, connections, key, authorization);
        }
        Recheck::AwaitsKeys => {
            pause(audience, subscription);
            return Ok(false);
        }
    }

    let (connection, subscription) = connections.get(key);
    let (before, settings) =
        (subscription.permit.update(&audience.conditions.present()), &audience.conditions.settings);
    subscription.reviewed = audience.conditions.changes;
    set_deadline(connection, subscription, &audience.admission.drain, now);
    let (was, config) = (&before.config, &settings.config);
    if (was.retry_ms, was.heartbeat_ms, was.heartbeat_mode)
        != (config.retry_ms, config.heartbeat_ms, config.heartbeat_mode)
    {
        let filter = &audience.groups.get(subscription.membership).request.filter;
        let ready = subscription.cursor.live_id().map(|id| ControlEvent::Ready { id, filter, config });
        audience.turn.work += WRITE;
        connection.say(
            [ControlEvent::Retry(retry_delay(Some(config)))].into_iter().chain(ready),
            &audience.channel.metrics,
            now,
        )?;
    }
    if !Arc::ptr_eq(&before.gate, &settings.gate) || was.presence != config.presence {
        presence::take_part(audience, connections, key);
    }
    Ok(true)
}

/// Gives the subscription its new principal, and moves it to another group if its topics have changed.
fn adopt(
    audience: &mut Audience,
    connections: &mut Connections,
    key: Key,
    Authorization { topics, principal, .. }: Authorization,
) {
    let (_, subscription) = connections.get(key);
    subscription.permit.principal = principal;
    let (request, old) = (&audience.groups.get(subscription.membership).request, subscription.membership);
    if topics != request.filter.topics {
        let request = ReadRequest::clone(request).with_topics(topics);
        pause(audience, subscription);
        audience.leave_group(connections, old);
        connections.get(key).1.membership = audience.groups.join(request, key, audience.progress.routed.sequence);
    }
}

/// Takes the subscription out of the rounds, and voids any read that is under way for it.
fn pause(audience: &Audience, subscription: &mut Subscription) {
    audience.progress.settle(subscription, audience.groups.get(subscription.membership));
    subscription.phase = Phase::Paused;
}

/// The first of its principal's renewal or expiry, its age limit and its turn in a drain.
fn set_deadline(connection: &Connection, subscription: &mut Subscription, drain: &Drain, now: u64) {
    let (permit, steady) =
        (&subscription.permit, |time: u64| now.saturating_add(time.saturating_sub(clock::unix_ms())));
    // Up to a fifth early, so that streams that came together don't come back together.
    let age = permit.settings.config.limits.max_stream_age_ms;
    let age = age.map(|age| connection.opened.saturating_add(age - connection.id % (age / 5 + 1)));
    let turn = match subscription.deadline_reason {
        Reconnect::Draining => Some(subscription.deadline),
        _ => drain.next_turn(),
    };
    let (expiry, turn) = match (&permit.principal, turn) {
        // A gateway that is leaving renews no grant, since the next one must ask the app anyway.
        (Some(principal), Some(turn)) if principal.token().is_none() => {
            (None, Some(turn.min(steady(principal.expires))))
        }
        (principal, turn) => (principal.as_ref().map(|principal| steady(principal.due())), turn),
    };
    let deadlines = [(expiry, Reconnect::TokenExpired), (age, Reconnect::MaxAge), (turn, Reconnect::Draining)];
    let first = deadlines.into_iter().filter_map(|(time, reason)| Some((time?, reason))).min_by_key(|(time, _)| *time);
    (subscription.deadline, subscription.deadline_reason) = first.unwrap_or((u64::MAX, Reconnect::MaxAge));
}
