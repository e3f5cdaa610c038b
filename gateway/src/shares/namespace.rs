//! What one namespace holds, and what has been counted against it.

use std::{
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use super::resource::Resource;

pub struct Namespace {
    pub name: Box<str>,
    /// How many of its channels the gateway serves.
    pub(super) channels: AtomicUsize,
    usage: Box<[Usage]>,
    pub(super) worker_nanos: AtomicU64,
}

/// A namespace's use of one resource.
#[derive(Default)]
pub struct Usage {
    /// Changed only under the pool's lock.
    pub used: AtomicUsize,
    pub refusals: AtomicU64,
    pub waits: AtomicU64,
    pub evictions: AtomicU64,
}

impl Namespace {
    pub(super) fn new(name: &str) -> Self {
        let usage = Resource::ALL.iter().map(|_| Usage::default()).collect();
        Self { name: name.into(), channels: AtomicUsize::new(0), usage, worker_nanos: AtomicU64::new(0) }
    }

    pub fn usage(&self, resource: Resource) -> &Usage {
        &self.usage[resource as usize]
    }

    pub fn used(&self, resource: Resource) -> usize {
        self.usage(resource).used.load(Relaxed)
    }

    /// Whether it has ever taken any time here, or holds anything. Callers without a channel always count.
    pub fn is_active(&self) -> bool {
        self.name.is_empty()
            || !self.worker_time().is_zero()
            || self.usage.iter().any(|usage| usage.used.load(Relaxed) > 0)
    }

    pub fn worker_time(&self) -> Duration {
        Duration::from_nanos(self.worker_nanos.load(Relaxed))
    }
}
