//! The finalizer: the only thing that deletes a stream.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{
    ResourceExt,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tidegate_core::{names::ChannelId, nats};
use tokio::time::timeout;
use tracing::{debug, info};

use super::{
    error::Error,
    leader::{Leader, NAME},
    namespace,
    resource::Channel,
    status::Verdict,
    status_writer,
};
use crate::tenant::Tenant;

const FINALIZER: &str = "tidegate.dev/channel";
/// A gateway that has just died counts as alive for a while, and mustn't hold a deletion up for that long.
const GATEWAY_WAIT: Duration = Duration::from_secs(2);
const NOTE_WAIT: Duration = Duration::from_secs(2);

pub fn is_on(channel: &Channel) -> bool {
    channel.finalizers().iter().any(|name| name == FINALIZER)
}

/// The version guards the other finalizers, since a merge patch replaces the whole list.
pub async fn set(leader: &Leader, id: &ChannelId, channel: &Channel, on: bool) -> kube::Result<()> {
    let others = channel.finalizers().iter().map(String::as_str).filter(|name| *name != FINALIZER);
    let finalizers: Vec<_> = others.chain(on.then_some(FINALIZER)).collect();
    let patch = json!({"metadata": {"resourceVersion": channel.metadata.resource_version, "finalizers": finalizers}});
    let params = PatchParams { field_manager: Some(NAME.to_owned()), ..PatchParams::default() };
    leader.api(id).patch_metadata(id.name(), &params, &Patch::Merge(patch)).await.map(drop)
}

/// Under `Retain` NATS is not needed: an entry that can't be removed now is pruned once NATS is back.
pub async fn finalize(leader: &Leader, id: &ChannelId, channel: &Channel) -> Result<(), Error> {
    if !is_on(channel) {
        return Ok(());
    }
    let deletes_stream = channel.takes_its_stream_along();
    let owner = if deletes_stream { Some(owner(leader, id, channel).await?) } else { None };
    let withdrawn = withdraw(leader, id, owner.as_ref()).await;
    if withdrawn.is_ok() && !deletes_stream && channel.has_own_stream() {
        note_retention(leader, id, channel).await;
    }
    if let Err(error) = withdrawn
        && deletes_stream
    {
        let verdict = Verdict::reconciling(
            "DeletionBlocked",
            "NATS can't delete the stream for now: bring it back, or set retention.deletionPolicy to Retain",
        );
        let status = leader.addresses.status(id, channel, &verdict, None);
        if status != channel.status {
            status_writer::write(leader, id, channel, &verdict, status).await?;
        }
        return Err(error.into());
    }
    set(leader, id, channel, false).await?;
    info!(channel = %id, "channel is deleted");
    Ok(())
}

/// Only a quota's status reads the note, and it can do without, so a failure holds no deletion up.
async fn note_retention(leader: &Leader, id: &ChannelId, channel: &Channel) {
    let Some(Time(since)) = channel.metadata.deletion_timestamp else { return };
    let noting = async { Ok(leader.provisioner.retain_stream(id, &owner(leader, id, channel).await?, since).await?) };
    if let Err(error) = timeout(NOTE_WAIT, noting).await.unwrap_or(Err(Error::TimedOut)) {
        debug!(channel = %id, %error, "can't note when the stream was retained");
    }
}

async fn owner(leader: &Leader, id: &ChannelId, channel: &Channel) -> kube::Result<Tenant> {
    // What is remembered may be of an earlier resource of this name.
    if leader.ledger.of(id).version.0 != channel.metadata.uid {
        leader.ledger.of(id).namespace_uid = None;
    }
    namespace::tenant(leader, id).await
}

/// Gateways hear first, so that subscribers get `close` rather than a feed that breaks.
/// With an `owner`, its stream goes too.
async fn withdraw(leader: &Leader, id: &ChannelId, owner: Option<&Tenant>) -> Result<(), nats::Error> {
    let place = leader.provisioner.catalog.remove(id).await?;
    let _ = timeout(GATEWAY_WAIT, leader.fleet.reached(&place)).await;
    match owner {
        Some(owner) => leader.provisioner.delete_stream(id, owner).await,
        None => Ok(()),
    }
}
