//! One channel's reconcile.

use std::{sync::Arc, time::Duration};

use kube::runtime::controller::Action;
use tidegate_core::{names::ChannelId, telemetry};
use tokio::time::{Instant, timeout};
use tracing::{Instrument, Span, info_span, warn};

use super::{
    cause::with_cause, error::Error, finalizer, leader::Leader, namespace, resource::Channel, secrets, status::Verdict,
    status_writer,
};
use crate::{problem::Problem, provisioner::Outcome};

/// The client has no time-out of its own, and a request that hung would hold its channel for good.
const LONGEST: Duration = Duration::from_secs(60);

/// Failures are logged and become a later retry here, where the channel's id and trace are known.
pub async fn reconcile(channel: Arc<Channel>, leader: Arc<Leader>) -> Action {
    let Some(id) = channel.id() else {
        warn!(name = channel.metadata.name, "passing over a channel whose name isn't a DNS label");
        return Action::await_change();
    };
    let (started, span) = (Instant::now(), info_span!(parent: None, "reconcile", channel = %id));
    let result = timeout(LONGEST, steps(&leader, &id, &channel)).instrument(span.clone()).await;
    let (action, succeeded) = match result.unwrap_or(Err(Error::TimedOut)) {
        Ok(action) => {
            let mut record = leader.ledger.of(&id);
            record.requests = Default::default();
            (action, !matches!(record.outcome, Some(Err(_))))
        }
        // Every write names the version that it is based on. A newer one is on its way through the watch.
        Err(Error::Kube(kube::Error::Api(status))) if status.is_conflict() || status.is_not_found() => {
            (Action::requeue(leader.ledger.of(&id).requests.next()), true)
        }
        Err(error) => {
            let error = with_cause(&error);
            warn!(channel = %id, error, trace_id = telemetry::trace_id(&span), "can't reconcile; will try again");
            (Action::requeue(leader.ledger.of(&id).requests.next()), false)
        }
    };
    leader.metrics.reconciled(succeeded, started.elapsed());
    action
}

async fn steps(leader: &Leader, id: &ChannelId, channel: &Channel) -> Result<Action, Error> {
    if channel.is_deleting() {
        finalizer::finalize(leader, id, channel).await?;
        return Ok(Action::await_change());
    }
    if !finalizer::is_on(channel) {
        finalizer::set(leader, id, channel, true).await?;
        return Ok(Action::await_change());
    }
    if begin_provisioning(leader, id, channel) {
        let outcome = provision(leader, id, channel).await;
        leader.ledger.of(id).provisioned(outcome);
    }
    let next = status_writer::refresh(leader, id, channel).await?;
    Ok(Action::requeue(next.saturating_duration_since(Instant::now())))
}

/// False if the last provisioning still stands.
fn begin_provisioning(leader: &Leader, id: &ChannelId, channel: &Channel) -> bool {
    let version = (channel.metadata.uid.clone(), channel.metadata.generation);
    let place = leader.provisioner.catalog.place(id);
    let mut record = leader.ledger.of(id);
    let moved = matches!(&record.outcome, Some(Ok(outcome)) if place.as_ref() != Some(&outcome.place));
    if record.version == version && !record.stale && !moved && record.due.is_some_and(|due| due > Instant::now()) {
        return false;
    }
    if record.version != version {
        *record = Default::default();
    }
    let source = channel.spec.as_ref().ok().and_then(|spec| spec.source.as_ref());
    record.stream = source.map_or_else(|| leader.addresses.prefix.stream(id), |source| source.stream.to_string());
    (record.version, record.stale, record.due) = (version, false, None);
    true
}

async fn provision(leader: &Leader, id: &ChannelId, channel: &Channel) -> Result<Outcome, Verdict> {
    let unavailable = |error| Verdict::nats_unavailable(leader.provisioner.explain(&error));
    let quotas = || leader.quotas.declared(id.namespace());
    let outcome = match &channel.spec {
        Ok(spec) => {
            // Asked first, so that an outage of NATS doesn't become load on the API server.
            leader.provisioner.catalog.available().await.map_err(unavailable)?;
            let secrets = secrets::fetch(&leader.client, id.namespace(), channel).await.map_err(|error| {
                let error = with_cause(&error);
                warn!(channel = %id, error, trace_id = telemetry::trace_id(&Span::current()), "can't read a Secret");
                Verdict::reconciling("ApiServerUnavailable", "can't read the channel's Secret: see the operator's log")
            })?;
            let tenant = namespace::tenant(leader, id).await.map_err(|error| {
                warn!(channel = %id, error = with_cause(&error), "can't read a namespace");
                Verdict::reconciling(
                    "ApiServerUnavailable",
                    "can't read the channel's namespace: see the operator's log",
                )
            })?;
            leader.provisioner.apply(id, &tenant, spec, &secrets, &quotas()).await
        }
        Err(cause) => leader.provisioner.shut(id, Problem::InvalidSpec(cause.clone()), &quotas()).await,
    };
    outcome.map_err(unavailable)
}
