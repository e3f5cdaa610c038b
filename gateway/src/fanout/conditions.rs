//! Notices when an audience's subscribers must be reviewed.

use std::sync::Arc;

use crate::{
    admission::access::Revoked,
    catalog::channel::{Channel, Terms},
    state::GatewayState,
};

/// All that can change a subscriber's standing.
pub struct Conditions {
    pub terms: Arc<Terms>,
    pub key_generation: u32,
    pub revoked: Arc<Revoked>,
    revocations: u32,
    draining: bool,
    /// Never zero, which is what a new subscriber has been reviewed at.
    pub changes: u32,
    /// How many of the latest changes were nothing but revocations.
    only_revocations: u32,
    /// A revocation has come since the audience last looked for those whom it hits.
    pub has_unswept_revocation: bool,
}

impl Conditions {
    pub fn new(state: &GatewayState, channel: &Channel) -> Self {
        Self {
            terms: channel.terms.load_full(),
            key_generation: 0,
            revoked: state.revocations.of(&channel.id),
            revocations: 0,
            draining: false,
            changes: 1,
            only_revocations: 0,
            has_unswept_revocation: false,
        }
    }

    /// Tells whether anything has changed that concerns every subscriber.
    pub fn update(&mut self, state: &GatewayState, channel: &Channel) -> bool {
        let (terms, revocations) = (channel.terms.load(), self.revoked.generation());
        let present = (terms.gate.key_generation(), state.drain.has_begun());
        let changed = !Arc::ptr_eq(&terms, &self.terms) || present != (self.key_generation, self.draining);
        if changed || revocations != self.revocations {
            ((self.key_generation, self.draining), self.revocations) = (present, revocations);
            (self.terms, self.changes) = (terms.clone(), self.changes.wrapping_add(1).max(1));
            self.only_revocations = if changed { 0 } else { self.only_revocations.saturating_add(1) };
            self.has_unswept_revocation = !changed;
        }
        changed
    }

    /// Whether nothing else has changed since a review at this count.
    pub fn has_only_revocations_since(&self, reviewed: u32) -> bool {
        reviewed != 0 && self.changes.wrapping_sub(reviewed) <= self.only_revocations
    }
}
