//! What all reconciles of one term as leader share.

use std::sync::Arc;

use kube::{Api, Client, runtime::events::Reporter};
use tidegate_core::names::ChannelId;
use tokio::sync::Notify;

use super::{
    changed::Changed, fleet::Fleet, ledger::Ledger, metrics::Metrics, quotas::QuotaStore, resource::Channel,
    status::Addresses,
};
use crate::Provisioner;

/// As a field manager, and as the source of Events.
pub const NAME: &str = "tidegate-operator";

pub struct Leader {
    pub client: Client,
    pub reporter: Reporter,
    pub provisioner: Provisioner,
    pub addresses: Addresses,
    pub fleet: Fleet,
    pub ledger: Ledger,
    pub quotas: QuotaStore,
    pub changed: Changed,
    pub metrics: Arc<Metrics>,
    /// Asks for the catalog to be compared with the channels that exist.
    pub sweep: Notify,
}

impl Leader {
    pub fn api(&self, id: &ChannelId) -> Api<Channel> {
        Api::namespaced(self.client.clone(), id.namespace())
    }
}
