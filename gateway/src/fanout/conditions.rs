//! Notices when an audience's subscriptions must be reviewed.

use std::sync::Arc;

use crate::{
    admission::{Admission, Present, Settings, access::Revoked},
    catalog::channel::Channel,
};

/// All that can change whether a subscription may go on.
pub struct Conditions {
    pub settings: Arc<Settings>,
    key_generation: u32,
    pub revoked: Arc<Revoked>,
    revocations: u32,
    draining: bool,
    /// Never zero, which is what a new subscription has been reviewed at.
    pub changes: u32,
    /// How many of the latest changes were nothing but revocations.
    only_revocations: u32,
    /// A revocation has come since the audience last looked for those whom it hits.
    pub has_unswept_revocation: bool,
}

impl Conditions {
    pub fn new(admission: &Admission, channel: &Channel) -> Self {
        Self {
            settings: channel.settings.load_full(),
            key_generation: 0,
            revoked: admission.revocations.of(&channel.id),
            revocations: 0,
            draining: false,
            changes: 1,
            only_revocations: 0,
            has_unswept_revocation: false,
        }
    }

    /// Tells whether anything has changed that concerns every subscription.
    pub fn update(&mut self, admission: &Admission, channel: &Channel) -> bool {
        let (settings, revocations) = (channel.settings.load(), self.revoked.generation());
        let present = (settings.gate.key_generation(), admission.drain.has_begun());
        let changed = !Arc::ptr_eq(&settings, &self.settings) || present != (self.key_generation, self.draining);
        if changed || revocations != self.revocations {
            ((self.key_generation, self.draining), self.revocations) = (present, revocations);
            (self.settings, self.changes) = (settings.clone(), self.changes.wrapping_add(1).max(1));
            self.only_revocations = if changed { 0 } else { self.only_revocations.saturating_add(1) };
            self.has_unswept_revocation = !changed;
        }
        changed
    }

    pub fn present(&self) -> Present<'_> {
        Present { settings: &self.settings, key_generation: self.key_generation, revoked: Some(&self.revoked) }
    }

    /// Whether nothing else has changed since a review at this count.
    pub fn has_only_revocations_since(&self, reviewed: u32) -> bool {
        reviewed != 0 && self.changes.wrapping_sub(reviewed) <= self.only_revocations
    }
}
