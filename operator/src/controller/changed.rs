//! Collects the namespaces whose quotas' status must be counted again.

use std::collections::HashSet;

use parking_lot::Mutex;
use tidegate_core::names::Prefix;

use crate::Notice;

/// The namespaces whose streams may have changed since the last round.
#[derive(Default)]
pub struct Changed(Mutex<Namespaces>);

enum Namespaces {
    These(HashSet<String>),
    All,
}

impl Default for Namespaces {
    fn default() -> Self {
        Self::These(HashSet::new())
    }
}

impl Changed {
    pub fn note(&self, prefix: &Prefix, notice: &Notice) {
        let mut changed = self.0.lock();
        let namespace = match notice {
            Notice::Entry(id) => Some(id.namespace()),
            Notice::StreamCreated(stream) | Notice::StreamChanged(stream) => {
                stream.strip_prefix(&format!("{prefix}_")).and_then(|rest| rest.split('_').next())
            }
            Notice::Marker => None,
            Notice::Everything => {
                *changed = Namespaces::All;
                None
            }
        };
        if let Namespaces::These(namespaces) = &mut *changed {
            namespaces.extend(namespace.map(str::to_owned));
        }
    }

    pub fn contains(&self, namespace: &str) -> bool {
        match &*self.0.lock() {
            Namespaces::These(namespaces) => namespaces.contains(namespace),
            Namespaces::All => true,
        }
    }

    pub fn take(&self) -> Self {
        Self(Mutex::new(std::mem::take(&mut *self.0.lock())))
    }
}
