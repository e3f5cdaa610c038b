//! Each namespace's use of what the gateway shares out, as metrics.

use std::{
    collections::HashSet,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use prometheus_client::{
    encoding::{DescriptorEncoder, EncodeMetric},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
};

use crate::{
    shares::{Namespace, Resource, Usage},
    state::GatewayState,
};

/// Not `namespace`, which Prometheus adds to say where Tidegate is installed.
const LABEL: &str = "channel_namespace";

type Count = (&'static str, &'static str, fn(&Usage) -> &AtomicU64);

const COUNTS: [Count; 3] = [
    ("share_refusals", "Times that a namespace was refused more of a shared resource", |usage| &usage.refusals),
    ("share_waits", "Times that a namespace waited for a shared resource", |usage| &usage.waits),
    ("share_evictions", "Streams and connections ended to free a shared resource", |usage| &usage.evictions),
];

/// What stands for a namespace among the names that a scraper has seen. No channel's name looks like it.
pub fn scrape_name(namespace: &Namespace) -> String {
    format!("{}/", namespace.name)
}

/// Counters of the namespaces in `at_zero` are shown as zero, since the scraper hasn't seen them yet.
pub fn encode(
    out: &mut DescriptorEncoder<'_>,
    state: &GatewayState,
    namespaces: &[Arc<Namespace>],
    at_zero: &HashSet<String>,
) -> fmt::Result {
    let shares = &state.shares;
    let each =
        || namespaces.iter().flat_map(|namespace| Resource::ALL.iter().map(move |resource| (namespace, *resource)));
    let is_new = |namespace: &Namespace| at_zero.contains(&scrape_name(namespace));

    let help = "How much there is of a shared resource, in the unit of share_used. Absent if it has no fixed bound";
    let mut family = out.encode_descriptor("share_capacity", help, None, MetricType::Gauge)?;
    for resource in Resource::ALL {
        if let Ok(capacity) = i64::try_from(shares.capacity(*resource)) {
            ConstGauge::new(capacity).encode(family.encode_family(&[("resource", resource.label())])?)?;
        }
    }
    let help = "How much of a shared resource a namespace holds";
    let mut family = out.encode_descriptor("share_used", help, None, MetricType::Gauge)?;
    for (namespace, resource) in each() {
        let labels = [(LABEL, &*namespace.name), ("resource", resource.label())];
        ConstGauge::new(namespace.used(resource) as i64).encode(family.encode_family(&labels)?)?;
    }
    for (name, help, get) in COUNTS {
        let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (namespace, resource) in each() {
            let labels = [(LABEL, &*namespace.name), ("resource", resource.label())];
            let count = if is_new(namespace) { 0 } else { get(namespace.usage(resource)).load(Relaxed) };
            ConstCounter::new(count).encode(family.encode_family(&labels)?)?;
        }
    }
    let help = "Time that workers and helper threads spent on a namespace";
    let mut family = out.encode_descriptor("worker_seconds", help, None, MetricType::Counter)?;
    for namespace in namespaces {
        let seconds = if is_new(namespace) { 0.0 } else { namespace.worker_time().as_secs_f64() };
        ConstCounter::new(seconds).encode(family.encode_family(&[(LABEL, &*namespace.name)])?)?;
    }
    let help = "Requests that a namespace's quota refused";
    let mut family = out.encode_descriptor("quota_refusals", help, None, MetricType::Counter)?;
    for quota in state.catalog.quotas().iter().filter(|quota| quota.namespace.is_active()) {
        for (field, count) in quota.refusals.counts() {
            let labels = [(LABEL, &*quota.namespace.name), ("quota", field)];
            let count = if is_new(&quota.namespace) { 0 } else { count };
            ConstCounter::new(count).encode(family.encode_family(&labels)?)?;
        }
    }
    Ok(())
}
