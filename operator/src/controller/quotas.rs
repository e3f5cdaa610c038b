//! The SseQuotas that the leader knows of, and the watch that keeps them current.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    pin::pin,
};

use futures_util::StreamExt;
use kube::{
    Api, Resource, ResourceExt,
    api::ObjectMeta,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_crds::{SseQuota, SseQuotaSpec, SseQuotaStatus};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::cause::with_cause;
use crate::{Declared, Provisioner};

/// An SseQuota as the controller reads it. Any object can be read, since one that couldn't would fail the whole list.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = SseQuota)]
pub struct QuotaObject {
    metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

impl QuotaObject {
    /// A field that can't be read, as under a newer CRD, lifts no other.
    fn readable_spec(&self) -> SseQuotaSpec {
        let mut fields = self.spec.as_object().cloned().unwrap_or_default();
        fields.retain(|field, value| {
            let complain = |error: &_| {
                let (namespace, name) = (self.namespace(), self.name_any());
                warn!(namespace, name, %error, "passing over a field of an SseQuota: are the CRD and the operator of one version?");
            };
            SseQuotaSpec::parse(&json!({ field: value })).inspect_err(complain).is_ok()
        });
        SseQuotaSpec::parse(&fields.into()).unwrap_or_default()
    }
}

struct Stored {
    spec: SseQuotaSpec,
    status: SseQuotaStatus,
}

/// By namespace and name. No namespace is empty.
type Quotas = BTreeMap<String, BTreeMap<String, Stored>>;

fn insert(quotas: &mut Quotas, object: &QuotaObject) {
    let status = SseQuotaStatus::deserialize(&object.status).unwrap_or_default();
    let stored = Stored { spec: object.readable_spec(), status };
    quotas.entry(object.namespace().unwrap_or_default()).or_default().insert(object.name_any(), stored);
}

fn remove(quotas: &mut Quotas, object: &QuotaObject) {
    let namespace = object.namespace().unwrap_or_default();
    let mut rest = quotas.remove(&namespace).unwrap_or_default();
    rest.remove(&object.name_any());
    quotas.extend((!rest.is_empty()).then_some((namespace, rest)));
}

#[derive(Default)]
pub struct QuotaStore(Mutex<Quotas>);

impl QuotaStore {
    pub fn declared(&self, namespace: &str) -> Declared {
        self.each(namespace, |stored| stored.spec.clone())
    }

    pub fn statuses(&self, namespace: &str) -> BTreeMap<String, SseQuotaStatus> {
        self.each(namespace, |stored| stored.status.clone())
    }

    /// Those that have a quota.
    pub fn namespaces(&self) -> BTreeSet<String> {
        self.0.lock().keys().cloned().collect()
    }

    fn each<T>(&self, namespace: &str, part: impl Fn(&Stored) -> T) -> BTreeMap<String, T> {
        self.0.lock().get(namespace).into_iter().flatten().map(|(name, stored)| (name.clone(), part(stored))).collect()
    }
}

/// Runs until dropped. It tells `changed` of each namespace whose limits change, and cancels `known` once the quotas
/// have been listed, or are known to be unavailable. Quotas that were read stay in force while they can't be.
pub async fn follow(
    store: &QuotaStore,
    provisioner: &Provisioner,
    api: Api<QuotaObject>,
    known: &CancellationToken,
    changed: impl Fn(&str),
) {
    let scope = api.namespace().map(str::to_owned);
    let update = |namespaces: BTreeSet<String>, edit: &mut dyn FnMut(&mut Quotas)| {
        let limits = |namespace: &String| provisioner.limits(namespace, &store.declared(namespace));
        let before: Vec<_> = namespaces.iter().map(limits).collect();
        edit(&mut store.0.lock());
        let differing = namespaces.iter().zip(before).filter(|(namespace, before)| limits(namespace) != *before);
        differing.for_each(|(namespace, _)| changed(namespace));
    };
    let (mut listed, mut complaint) = (Quotas::new(), None);
    let mut events = pin!(watcher(api, watcher::Config::default()).default_backoff());
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => listed.clear(),
            Ok(Event::InitApply(object)) => insert(&mut listed, &object),
            Ok(Event::InitDone) => {
                let is_ours = |namespace: &String| scope.as_ref().is_none_or(|scope| scope == namespace);
                let namespaces = store.namespaces().into_iter().filter(is_ours).chain(listed.keys().cloned());
                update(namespaces.collect(), &mut |quotas| {
                    quotas.retain(|namespace, _| !is_ours(namespace));
                    quotas.extend(mem::take(&mut listed));
                });
                known.cancel();
                if complaint.take().is_some() {
                    info!(namespace = scope, "SseQuotas can be read now");
                }
            }
            Ok(Event::Apply(object)) => {
                update(object.namespace().into_iter().collect(), &mut |quotas| insert(quotas, &object));
            }
            Ok(Event::Delete(object)) => {
                update(object.namespace().into_iter().collect(), &mut |quotas| remove(quotas, &object));
            }
            Err(error) => match what_is_missing(&error) {
                Some(advice) => {
                    known.cancel();
                    if complaint.replace(advice) != Some(advice) {
                        warn!(namespace = scope, "SseQuotas are unavailable, and all else goes on: {advice}");
                    }
                }
                None => warn!(error = with_cause(&error), "can't watch SseQuotas"),
            },
        }
    }
}

fn what_is_missing(error: &watcher::Error) -> Option<&'static str> {
    let (watcher::Error::InitialListFailed(kube::Error::Api(status))
    | watcher::Error::WatchStartFailed(kube::Error::Api(status))
    | watcher::Error::WatchFailed(kube::Error::Api(status))) = error
    else {
        return None;
    };
    match status.code {
        403 => Some("let the operator's service account list and watch ssequotas.tidegate.dev"),
        404 => Some("install the CRD ssequotas.tidegate.dev"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_that_cannot_be_read_lifts_no_other() {
        let object = json!({"metadata": {}, "spec": {"channels": 3, "storage": "lots", "future": 1}});
        assert_eq!(json!(QuotaObject::deserialize(object).unwrap().readable_spec()), json!({"channels": 3}));
    }
}
