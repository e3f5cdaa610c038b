//! Writes a channel's status and Events, as seldom as will do.

use std::time::Duration;

use kube::{
    Resource,
    api::{Patch, PatchParams},
    runtime::events::{Event, EventType, Recorder},
};
use serde_json::json;
use tidegate_core::{names::ChannelId, telemetry};
use tidegate_crds::SseChannelStatus;
use tokio::time::Instant;
use tracing::{Span, info, warn};

use super::{
    leader::{Leader, NAME},
    ledger::Record,
    resource::Channel,
    status::{State, Verdict},
};

/// Bad news waits, since most of it passes: a Secret follows its channel in the same `kubectl apply`, and gateways
/// take a moment to report. A new channel then costs one write of its status, and tools that stop at Stalled go on.
const STALLED_AFTER: Duration = Duration::from_secs(1);
const RECONCILING_AFTER: Duration = Duration::from_secs(3);
/// The least time between writes that change nothing but the subscriber count.
pub const COUNT_INTERVAL: Duration = Duration::from_secs(10);

/// Brings the status up to date if it is time to, and tells when to look again.
pub async fn refresh(leader: &Leader, id: &ChannelId, channel: &Channel) -> kube::Result<Instant> {
    let now = Instant::now();
    let (verdict, status, due) = {
        // The tally is taken under the ledger's lock, so that a later report is sure to be seen to differ from it.
        let mut record = leader.ledger.of(id);
        let (verdict, tally) = match &record.outcome {
            Some(Ok(outcome)) => {
                let tally = leader.fleet.tally(id, outcome);
                (Verdict::of(&outcome.problems, tally).unless_limited(|| leader.fleet.limit()), tally)
            }
            Some(Err(verdict)) => (verdict.clone(), None),
            None => return Ok(now),
        };
        record.tally = tally;
        record.unready_since = (verdict.state != State::Ready).then(|| record.unready_since.unwrap_or(now));
        let (status, due) = (leader.addresses.status(id, channel, &verdict, tally), record.due.unwrap_or(now));
        if status == channel.status {
            leader.metrics.set_state(id, verdict.state);
            return Ok(due);
        }
        if let Some(later) = not_before(&record, verdict.state, &channel.status, &status).filter(|time| *time > now) {
            return Ok(later.min(due));
        }
        (verdict, status, due)
    };
    write(leader, id, channel, &verdict, status).await?;
    Ok(due)
}

fn not_before(record: &Record, state: State, old: &SseChannelStatus, new: &SseChannelStatus) -> Option<Instant> {
    if *old == (SseChannelStatus { subscribers: old.subscribers, ..new.clone() }) {
        return Some(record.status_written? + COUNT_INTERVAL);
    }
    Some(record.unready_since? + if state == State::Stalled { STALLED_AFTER } else { RECONCILING_AFTER })
}

pub async fn write(
    leader: &Leader,
    id: &ChannelId,
    channel: &Channel,
    verdict: &Verdict,
    status: SseChannelStatus,
) -> kube::Result<()> {
    let is_news =
        !verdict.is_shown_by(&channel.status) || status.observed_generation != channel.status.observed_generation;
    let patch = json!({
        "apiVersion": Channel::api_version(&()),
        "kind": Channel::kind(&()),
        "metadata": {"resourceVersion": channel.metadata.resource_version},
        "status": status,
    });
    leader.api(id).patch_status(id.name(), &PatchParams::apply(NAME).force(), &Patch::Apply(patch)).await?;
    leader.ledger.of(id).status_written = Some(Instant::now());
    leader.metrics.set_state(id, verdict.state);
    if is_news {
        announce(leader, id, channel, verdict).await;
    }
    Ok(())
}

async fn announce(leader: &Leader, id: &ChannelId, channel: &Channel, verdict: &Verdict) {
    let (Verdict { state, reason, message }, trace_id) = (verdict, telemetry::trace_id(&Span::current()));
    let type_ = if *state == State::Ready {
        info!(channel = %id, generation = channel.metadata.generation, trace_id, "channel is ready");
        EventType::Normal
    } else {
        warn!(channel = %id, reason, detail = message, trace_id, "channel is not ready");
        EventType::Warning
    };
    let (reason, note, action) = (reason.to_string(), Some(message.clone()), "Reconcile".to_owned());
    // A recorder that is kept would fold this into an earlier Event of the same reason, and keep the old note.
    let recorder = Recorder::new(leader.client.clone(), leader.reporter.clone());
    let event = Event { type_, reason, note, action, secondary: None };
    if let Err(error) = recorder.publish(&event, &channel.object_ref(&())).await {
        warn!(channel = %id, %error, "can't record an Event");
    }
}
