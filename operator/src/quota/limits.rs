//! Decides which limits hold in a namespace, and what they refuse. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use tidegate_core::{channel::Quota, names::ChannelId};
use tidegate_crds::{SseChannelSpec, SseQuotaSpec, manifest::QuotaManifest};

use super::{
    flags::{SizeFlag, size_for},
    usage::{Reserved, size},
};
use crate::problem::Problem;

/// A namespace's SseQuotas, by name.
pub type Declared = BTreeMap<String, SseQuotaSpec>;

/// A namespace's quotas, out of those in manifest files. Of two with one name the later wins.
pub fn quotas_among<'a>(all: impl Iterator<Item = &'a QuotaManifest>, namespace: &str) -> Declared {
    all.filter(|quota| quota.namespace == namespace).map(|quota| (quota.name.clone(), quota.spec.clone())).collect()
}

/// What the operator's flags say.
#[derive(Default)]
pub struct Quotas {
    /// For a namespace that has no SseQuota.
    pub default: SseQuotaSpec,
    /// These two hold beside any SseQuota.
    pub storage: Vec<SizeFlag>,
    pub memory: Vec<SizeFlag>,
}

/// Ordered by its value first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Limit {
    value: u64,
    /// The SseQuota or flag that it comes from.
    set_by: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Limits {
    pub channels: Option<Limit>,
    storage: Option<Limit>,
    memory: Option<Limit>,
    /// What gateways enforce. `None` keeps it out of the catalog.
    pub on_gateways: Option<Quota>,
}

impl Quotas {
    pub(crate) fn limits(&self, namespace: &str, declared: &Declared) -> Limits {
        let mut specs: Vec<_> =
            declared.iter().map(|(name, spec)| (format!("SseQuota {namespace}/{name}"), spec)).collect();
        if specs.is_empty() {
            specs.push(("the operator's --default-quota".to_owned(), &self.default));
        }
        let lowest = |field: fn(&SseQuotaSpec) -> Option<u64>| {
            specs.iter().filter_map(|(set_by, spec)| Some(Limit { value: field(spec)?, set_by: set_by.clone() })).min()
        };
        let flag = |flags: &[SizeFlag], name: &str| {
            size_for(flags, namespace).map(|value| Limit { value, set_by: format!("the operator's {name}") })
        };
        let on_gateways = Quota {
            subscribers: lowest(|spec| Some(spec.subscribers?.get().into())).map(|limit| limit.value),
            events_per_second: lowest(|spec| Some(spec.events_per_second?.get().into())).map(|limit| limit.value),
            bytes_per_second: lowest(|spec| Some(spec.bytes_per_second.as_ref()?.bytes())).map(|limit| limit.value),
        };
        let storage = lowest(|spec| Some(spec.storage.as_ref()?.bytes()));
        Limits {
            channels: lowest(|spec| Some(spec.channels?.get().into())),
            storage: storage.into_iter().chain(flag(&self.storage, "--storage-quota")).min(),
            memory: flag(&self.memory, "--memory-quota"),
            on_gateways: Some(on_gateways).filter(|quota| *quota != Quota::default()),
        }
    }
}

impl Limits {
    /// Whether any limit applies to such a stream.
    pub(super) fn bound(&self, needs: Reserved) -> bool {
        self.storage.is_some() || self.memory.is_some() && needs.memory > 0
    }

    /// `counted` has the channels that count already, and those whose streams are retained.
    pub(super) fn refuse_channel(&self, channel: &ChannelId, counted: &BTreeSet<ChannelId>) -> Option<Problem> {
        let (Limit { value, set_by }, used) = (self.channels.as_ref()?, counted.len() as u64);
        (used >= *value && !counted.contains(channel)).then(|| Problem::TooManyChannels {
            namespace: channel.namespace().to_owned(),
            quota: *value,
            set_by: set_by.clone(),
            used,
        })
    }

    pub(super) fn refuse_stream(&self, namespace: &str, others: Reserved, needs: Reserved) -> Option<Problem> {
        let kinds =
            [("storage", &self.storage, others.all, needs.all), ("memory", &self.memory, others.memory, needs.memory)];
        kinds.into_iter().find_map(|(kind, limit, used, needs)| {
            let limit = limit.as_ref().filter(|limit| needs > 0 && used.saturating_add(needs) > limit.value)?;
            let (namespace, set_by) = (namespace.to_owned(), limit.set_by.clone());
            let [quota, used, needs] = [limit.value, used, needs].map(size);
            Some(Problem::QuotaExceeded {
                namespace,
                kind,
                quota,
                set_by: set_by.into(),
                used: used.into(),
                needs: needs.into(),
            })
        })
    }
}

/// The channels of one namespace that its quotas would refuse, even if it were empty and streams had one replica by
/// default. They are let in in the order given.
pub fn foresee_excess<'a>(
    declared: &Declared,
    channels: impl IntoIterator<Item = (&'a ChannelId, &'a SseChannelSpec)>,
) -> Vec<(&'a ChannelId, Problem)> {
    let (mut counted, mut used, mut refused) = (BTreeSet::new(), Reserved::default(), Vec::new());
    for (id, spec) in channels {
        let limits = Quotas::default().limits(id.namespace(), declared);
        let all = spec.own_retention().map_or(0, |retention| {
            retention.max_bytes.bytes() * retention.replicas.map_or(1, |replicas| u64::from(replicas.get()))
        });
        let needs = Reserved { all, memory: 0 };
        match limits.refuse_channel(id, &counted).or_else(|| limits.refuse_stream(id.namespace(), used, needs)) {
            Some(problem) => refused.push((id, problem)),
            None => {
                counted.insert(id.clone());
                used = used.plus(needs);
            }
        }
    }
    refused
}

#[cfg(test)]
mod tests {
    use super::{super::default_quota, *};

    fn limits(default: &str, storage_flag: &str, declared: &[(&str, &str)]) -> Limits {
        let storage = storage_flag.split_terminator(',').map(|flag| flag.parse().unwrap()).collect();
        let declared = declared.iter().map(|(name, spec)| ((*name).to_owned(), default_quota(spec).unwrap())).collect();
        Quotas { default: default_quota(default).unwrap(), storage, memory: Vec::new() }.limits("shop", &declared)
    }

    fn limit(value: u64, set_by: &str) -> Option<Limit> {
        Some(Limit { value, set_by: set_by.to_owned() })
    }

    #[test]
    fn the_lowest_value_of_each_field_counts() {
        let both = [("a", "channels=3,storage=2Ki,subscribers=0"), ("b", "channels=5,storage=1Ki,bytesPerSecond=1k")];
        let found = limits("", "", &both);
        assert_eq!((found.channels, found.storage), (limit(3, "SseQuota shop/a"), limit(1024, "SseQuota shop/b")));
        let expected = Quota { subscribers: Some(0), events_per_second: None, bytes_per_second: Some(1000) };
        assert_eq!(found.on_gateways, Some(expected));
    }

    #[test]
    fn any_quota_replaces_the_whole_default_but_not_the_storage_flag() {
        assert_eq!(limits("channels=1", "", &[]).channels, limit(1, "the operator's --default-quota"));
        let found = limits("channels=1,subscribers=1", "9,shop=7", &[("a", "storage=8")]);
        assert_eq!((found.channels, found.on_gateways), (None, None));
        assert_eq!(found.storage, limit(7, "the operator's --storage-quota"));
        assert_eq!(limits("", "9", &[("a", "storage=8")]).storage, limit(8, "SseQuota shop/a"));
    }

    #[test]
    fn a_channel_that_counts_already_is_never_refused() {
        let [old, new] = ["shop/old", "shop/new"].map(|id| id.parse::<ChannelId>().unwrap());
        for (quota, channel, is_refused) in [(0, &old, false), (0, &new, true), (1, &new, true), (2, &new, false)] {
            let refusal = limits(&format!("channels={quota}"), "", &[]).refuse_channel(channel, &[old.clone()].into());
            assert_eq!(refusal.is_some(), is_refused, "{channel} under {quota}");
        }
    }
}
