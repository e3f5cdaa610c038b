//! Writes what each namespace uses into the status of its SseQuotas, as seldom as will do.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use kube::{
    Api, Resource,
    api::{Patch, PatchParams},
};
use serde_json::json;
use tidegate_core::names::ChannelId;
use tidegate_crds::{SseQuotaStatus, Used};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::{
    cause::with_cause,
    error::Error,
    leader::{Leader, NAME},
    ledger::Backoff,
    namespace,
    quotas::QuotaObject,
    status_writer::COUNT_INTERVAL,
};
use crate::{Tenant, quota::Streams};

/// However fast a namespace changes, it costs one list of its streams, and one write of each quota, in this time.
const ROUND: Duration = Duration::from_secs(2);
/// For the changes that NATS doesn't announce.
const RECOUNT: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(15);
const CONCURRENCY: usize = 4;

/// What is remembered of one namespace.
#[derive(Default)]
struct Record {
    /// With the time at which they are to be listed again.
    streams: Option<(Streams, Instant)>,
    written: Option<Instant>,
    retries: Backoff,
    /// Set after a failure.
    not_before: Option<Instant>,
    complaint: String,
}

/// Runs until dropped. `is_in_use` tells whether a channel of that name exists and has a stream of its own.
pub async fn keep(leader: &Leader, is_in_use: impl Fn(&ChannelId) -> bool) {
    let mut records = BTreeMap::<String, Record>::new();
    loop {
        let (changed, namespaces, busiest) =
            (leader.changed.take(), leader.quotas.namespaces(), leader.fleet.busiest());
        records.retain(|namespace, _| namespaces.contains(namespace));
        for namespace in namespaces {
            let has_changed = changed.contains(&namespace);
            records.entry(namespace).or_default().streams.take_if(|(_, due)| has_changed || *due <= Instant::now());
        }
        // Without the reports NATS is away, and the last figures are the best that there are.
        if let Some(busiest) = &busiest {
            let refreshes =
                records.iter_mut().map(|(namespace, record)| record.visit(leader, namespace, busiest, &is_in_use));
            stream::iter(refreshes).buffer_unordered(CONCURRENCY).collect::<()>().await;
        }
        sleep(ROUND).await;
    }
}

impl Record {
    async fn visit(
        &mut self,
        leader: &Leader,
        namespace: &str,
        busiest: &HashMap<String, u64>,
        is_in_use: impl Fn(&ChannelId) -> bool,
    ) {
        if self.not_before.is_some_and(|time| time > Instant::now()) {
            return;
        }
        let subscribers = busiest.get(namespace).map_or(0, |count| i64::try_from(*count).unwrap_or(i64::MAX));
        let refreshed = timeout(PATIENCE, self.refresh(leader, namespace, subscribers, is_in_use)).await;
        let Err(error) = refreshed.unwrap_or(Err(Error::TimedOut)) else {
            (self.retries, self.not_before, self.complaint) = Default::default();
            return;
        };
        self.not_before = Some(Instant::now() + self.retries.next());
        let error = with_cause(&error);
        if self.complaint != error {
            warn!(namespace, error, "can't update the status of an SseQuota; its limits still hold");
            self.complaint = error;
        }
    }

    async fn refresh(
        &mut self,
        leader: &Leader,
        namespace: &str,
        subscribers: i64,
        is_in_use: impl Fn(&ChannelId) -> bool,
    ) -> Result<(), Error> {
        let admitted = leader.provisioner.catalog.admitted(namespace).await?;
        let (streams, _) = match &mut self.streams {
            Some(listed) => listed,
            none => {
                let tenant = namespace::read(&leader.client, namespace).await?.unwrap_or(Tenant::Hidden);
                none.insert((leader.provisioner.streams(namespace, &tenant).await?, Instant::now() + RECOUNT))
            }
        };
        let status = streams.status(&leader.addresses.prefix, admitted, subscribers, is_in_use);
        let is_count_due = self.written.is_none_or(|written| written.elapsed() >= COUNT_INTERVAL);
        for (name, shown) in leader.quotas.statuses(namespace) {
            if shown != status && (is_count_due || !differs_only_in_subscribers(&shown, &status)) {
                write(leader, namespace, &name, &status).await?;
                self.written = Some(Instant::now());
            }
        }
        Ok(())
    }
}

fn differs_only_in_subscribers(old: &SseQuotaStatus, new: &SseQuotaStatus) -> bool {
    let rest = |status: &SseQuotaStatus| status.used.clone().map(|used| Used { subscribers: 0, ..used });
    old.retained == new.retained && rest(old) == rest(new)
}

async fn write(leader: &Leader, namespace: &str, name: &str, status: &SseQuotaStatus) -> kube::Result<()> {
    let patch = json!({"apiVersion": QuotaObject::api_version(&()), "kind": QuotaObject::kind(&()), "status": status});
    let api = Api::<QuotaObject>::namespaced(leader.client.clone(), namespace);
    match api.patch_status(name, &PatchParams::apply(NAME).force(), &Patch::Apply(patch)).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        written => written.map(drop),
    }
}
