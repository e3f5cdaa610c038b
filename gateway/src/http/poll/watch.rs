//! Holds a poll to the channel as it is now, for as long as it waits.

use std::{future::pending, sync::Arc, time::Duration};

use tidegate_core::topic::Pattern;
use tokio::time::sleep;

use crate::{
    admission::{
        Admitted, Entrance, Lapse, Need, Permit, Present, Recheck, Settings,
        access::{Authorization, Gate, Revoked, Watch},
    },
    http::call::Call,
    process::{clock, trace::Span},
    protocol::{filter::Filter, refusal::Refusal},
    shares::Standing,
};

pub struct WatchedPermit {
    permit: Permit,
    /// Only for a permit with a principal.
    revoked: Option<Arc<Revoked>>,
    /// The generation of revocations, and the time, when the poll was let in.
    admitted: (u32, u64),
}

pub enum Review {
    Stands,
    /// What it has gathered isn't its to get: it is let in to other topics or as somebody else, or the channel has
    /// gone.
    StartsOver,
}

/// What ends a wait early, besides an edit of the channel, which wakes every poll of its feed.
pub struct Alarm {
    gate: Arc<Gate>,
    watch: Option<Watch>,
}

impl WatchedPermit {
    pub fn new(call: &Call<'_>, permit: Permit) -> Self {
        let revoked = permit.principal.as_ref().map(|_| call.state.admission.revocations.of(&call.channel.id));
        let admitted = revoked.as_ref().map_or((0, 0), |revoked| (revoked.generation(), clock::unix_ms()));
        Self { permit, revoked, admitted }
    }

    pub fn alarm(&self, settings: &Settings) -> Option<Alarm> {
        let (principal, revoked) = self.permit.principal.as_ref().zip(self.revoked.as_ref())?;
        Some(Alarm { gate: settings.gate.clone(), watch: revoked.watch(principal) })
    }

    /// Ends when the token or the grant runs out.
    pub async fn expiry(&self) {
        let Some(principal) = &self.permit.principal else { return pending().await };
        sleep(Duration::from_millis(principal.expires.saturating_sub(clock::unix_ms()))).await;
    }

    /// Unlike a stream, a poll still has its credentials, so it is admitted anew where its permit has lapsed.
    pub async fn review(
        &mut self,
        call: &Call<'_>,
        settings: &Arc<Settings>,
        (asked, filter): (&[Pattern], &Filter),
        span: &Span,
    ) -> Result<Review, Refusal> {
        let present =
            Present { settings, key_generation: settings.gate.key_generation(), revoked: self.revoked.as_deref() };
        let (need, principal, (generation, time)) =
            (Need::Read { asked, filter }, self.permit.principal.as_deref(), self.admitted);
        let admitted =
            || if present.revoked.is_some_and(|revoked| revoked.generation() != generation) { time } else { u64::MAX };
        let new = match self.permit.recheck(&present, need, admitted) {
            Ok(Recheck::Stands) => return Ok(Review::Stands),
            Ok(Recheck::Readmitted(authorization)) => authorization,
            Err(Lapse::Retired(_) | Lapse::RunsRemoved) => return Ok(Review::StartsOver),
            Err(lapse @ (Lapse::Revoked | Lapse::Maintenance)) => return Err(lapse.refusal(principal)),
            Ok(Recheck::AwaitsKeys) | Err(_) => {
                let standing = if principal.is_some() { Standing::Known } else { Standing::Stranger };
                let entrance = Entrance { settings, standing, span: Some(span), ..call.entrance() };
                let Admitted { permit, topics } = entrance.admit(call, need).await?;
                Authorization::to_read(topics, permit.principal)
            }
        };
        let is_same_subject = |new: &_| principal.is_some_and(|old| old.subject == *new);
        if new.topics != filter.topics || new.principal.as_ref().is_some_and(|new| !is_same_subject(&new.subject)) {
            return Ok(Review::StartsOver);
        }
        self.permit.principal = new.principal;
        self.permit.update(&present);
        Ok(Review::Stands)
    }
}

impl Alarm {
    /// Ends when the keys change or the subject is revoked, at any time after this call.
    pub fn set(&self) -> impl Future<Output = ()> {
        let (keys, revocation) = (self.gate.new_keys(), self.watch.as_ref().and_then(Watch::revocation));
        async {
            tokio::select! {
                () = if_any(keys) => {}
                () = if_any(revocation) => {}
            }
        }
    }
}

/// Never ends if there is nothing to wait for.
pub async fn if_any(event: Option<impl Future<Output = ()>>) {
    match event {
        Some(event) => event.await,
        None => pending().await,
    }
}
