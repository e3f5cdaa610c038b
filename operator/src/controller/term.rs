//! One term as leader: the loops that call for reconciles.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use kube::{Client, runtime::events::Reporter};
use tidegate_core::{names::ChannelId, nats::Nats};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tracing::debug;

use super::{
    changed::Changed,
    fleet::Fleet,
    leader::{Leader, NAME},
    ledger::{Ledger, Record},
    metrics::Metrics,
    options::Options,
    quota_status,
    quotas::QuotaStore,
    status::Addresses,
    watch::Scope,
};
use crate::{Callbacks, Notice, Notices, Provisioner, Quotas, Settings, Sources, Writer};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// Both loops go over every channel, so a burst of changes shares one pass.
const SWEEP_REST: Duration = Duration::from_millis(100);
const TALLY_REST: Duration = Duration::from_millis(10);

struct Term<'a> {
    leader: &'a Leader,
    scopes: Vec<Scope>,
}

/// Runs until dropped.
pub async fn lead(options: &Options, client: &Client, nats: &Nats, metrics: &Arc<Metrics>, identity: &str) {
    let namespaces: BTreeSet<_> = options.namespaces.iter().cloned().map(Some).collect();
    let (scopes, ends): (Vec<_>, Vec<_>) =
        if namespaces.is_empty() { [None].into() } else { namespaces }.into_iter().map(Scope::new).unzip();
    let settings = Settings {
        writer: Writer::Operator,
        default_replicas: options.default_replicas.into(),
        sources: Sources::Only(options.allow_source.clone()),
        callbacks: Callbacks::Only(options.allow_callbacks.clone()),
        quotas: Quotas {
            default: options.default_quota.clone().unwrap_or_default(),
            storage: options.storage_quota.clone(),
            memory: options.memory_quota.clone(),
        },
    };
    let (provisioner, notices) = Provisioner::start(nats, settings);
    let leader = Arc::new(Leader {
        client: client.clone(),
        reporter: Reporter { controller: NAME.to_owned(), instance: Some(identity.to_owned()) },
        provisioner,
        addresses: Addresses { prefix: nats.prefix().clone(), public_url: options.public_url.clone() },
        fleet: Fleet::default(),
        ledger: Ledger::default(),
        quotas: QuotaStore::default(),
        changed: Changed::default(),
        metrics: metrics.clone(),
        sweep: Notify::new(),
    });
    let term = Term { leader: &leader, scopes };
    tokio::join!(
        join_all(term.scopes.iter().zip(ends).map(|(scope, ends)| scope.run(
            ends,
            leader.clone(),
            options.hold_binding.as_deref()
        ))),
        leader.fleet.follow(nats),
        term.follow_tallies(),
        term.follow_notices(notices),
        term.keep_sweeping(),
        quota_status::keep(&leader, |id| term.has_own_stream(id)),
    );
}

impl Term<'_> {
    fn scope(&self, id: &ChannelId) -> Option<&Scope> {
        self.scopes.iter().find(|scope| scope.covers(id))
    }

    fn has_own_stream(&self, id: &ChannelId) -> bool {
        self.scope(id).and_then(|scope| scope.get(id)).is_some_and(|channel| channel.has_own_stream())
    }

    fn wake(&self, channels: impl IntoIterator<Item = ChannelId>) {
        for id in channels {
            self.scope(&id).inspect(|scope| scope.wake(&id));
        }
    }

    async fn follow_tallies(&self) {
        let mut changes = self.leader.fleet.changes();
        while changes.changed().await.is_ok() {
            self.wake(self.leader.ledger.select(|id, record| {
                matches!(&record.outcome, Some(Ok(outcome)) if self.leader.fleet.tally(id, outcome) != record.tally)
            }));
            sleep(TALLY_REST).await;
        }
    }

    async fn follow_notices(&self, mut notices: Notices) {
        loop {
            let notice = notices.next().await;
            self.leader.changed.note(&self.leader.addresses.prefix, &notice);
            match notice {
                Notice::Entry(id) => self.wake([id]),
                Notice::Marker => {}
                // Most often our own doing, and then no news.
                Notice::StreamCreated(stream) => self.provision_again(|record| {
                    record.stream == stream && record.outcome.is_some() && !record.is_sound()
                }),
                Notice::StreamChanged(stream) => self.provision_again(|record| record.stream == stream),
                Notice::Everything => self.provision_again(|_| true),
            }
            self.leader.sweep.notify_one();
        }
    }

    fn provision_again(&self, concerns: impl Fn(&Record) -> bool) {
        self.wake(self.leader.ledger.select(|_, record| {
            let concerned = concerns(record);
            record.stale |= concerned;
            concerned
        }));
    }

    /// Prunes the entries of channels that went while we or NATS were away, and marks the catalog complete.
    async fn keep_sweeping(&self) {
        join_all(self.scopes.iter().map(Scope::settled)).await;
        let find = |id: &ChannelId| self.scope(id)?.get(id);
        let may_exist = |id: &ChannelId| {
            self.scope(id).is_some_and(|scope| !scope.is_listed())
                || find(id).is_some_and(|channel| !channel.is_deleting())
        };
        let wanted = || self.scopes.iter().flat_map(|scope| scope.channels(|channel| !channel.is_deleting())).collect();
        loop {
            self.leader.ledger.retain(|id| find(id).is_some());
            self.leader.metrics.retain(|id| find(id).is_some());
            let pruned = self.leader.provisioner.prune(may_exist).await;
            if let Err(error) = pruned.and(self.leader.provisioner.complete(wanted).await) {
                debug!(%error, "can't sweep the catalog");
            }
            sleep(SWEEP_REST).await;
            let _ = timeout(SWEEP_INTERVAL, self.leader.sweep.notified()).await;
        }
    }
}
