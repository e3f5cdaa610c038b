//! Holds a poll to the channel's present terms, for as long as it waits.

use std::{future::pending, sync::Arc, time::Duration};

use tidegate_core::topic::Pattern;
use tokio::time::sleep;

use crate::{
    admission::access::{Gate, Pass, Revoked, Watch},
    catalog::channel::Terms,
    http::{Call, reader},
    process::{clock, trace::Span},
    protocol::refusal::Refusal,
    shares::Standing,
};

/// On what grounds a poll was last let in.
pub struct Clearance {
    gate: Arc<Gate>,
    key_generation: u32,
    holder: Option<Holder>,
}

/// A poll of an anonymous channel has none.
struct Holder {
    pass: Box<Pass>,
    revoked: Arc<Revoked>,
    /// The generation of revocations, and the time, when it was let in.
    admitted: (u32, u64),
}

pub enum Review {
    Stands,
    /// It is let in, but to other topics or as somebody else.
    Differs,
}

/// What ends a wait early, besides an edit of the channel, which wakes every poll of its feed.
pub struct Alarm {
    gate: Arc<Gate>,
    watch: Option<Watch>,
}

impl Clearance {
    /// `key_generation` was read before the pass was given.
    pub fn new(call: &Call<'_>, key_generation: u32, pass: Option<Box<Pass>>) -> Self {
        let holder = pass.map(|pass| {
            let revoked = call.state().revocations.of(&call.channel.id);
            Holder { pass, admitted: (revoked.generation(), clock::unix_ms()), revoked }
        });
        Self { gate: call.terms.gate.clone(), key_generation, holder }
    }

    fn pass(&self) -> Option<&Pass> {
        self.holder.as_ref().map(|holder| &*holder.pass)
    }

    pub fn alarm(&self, terms: &Terms) -> Option<Alarm> {
        let Holder { pass, revoked, .. } = self.holder.as_ref()?;
        Some(Alarm { gate: terms.gate.clone(), watch: revoked.watch(pass) })
    }

    /// Ends when the token or the grant runs out.
    pub async fn expiry(&self) {
        let Some(pass) = self.pass() else { return pending().await };
        sleep(Duration::from_millis(pass.expires.saturating_sub(clock::unix_ms()))).await;
    }

    /// No signature is checked and no app is asked unless something has changed or run out.
    pub async fn review(
        &mut self,
        call: &Call<'_>,
        terms: &Terms,
        (asked, admitted): (&[Pattern], &[Pattern]),
        span: &Span,
    ) -> Result<Review, Refusal> {
        if let Some(Holder { pass, revoked, admitted: (generation, time) }) = &self.holder
            && revoked.hits(pass, || if revoked.generation() == *generation { u64::MAX } else { *time })
        {
            return Err(reader::revoked(pass));
        }
        call.vet(terms, None)?;
        let (gate, key_generation, pass) = (&terms.gate, terms.gate.key_generation(), self.pass());
        let is_honoured = Arc::ptr_eq(gate, &self.gate) && key_generation == self.key_generation
            || gate.app().zip(pass).is_some_and(|(app, pass)| app.honours(pass));
        if is_honoured && pass.is_none_or(|pass| clock::unix_ms() < pass.expires) {
            return Ok(Review::Stands);
        }
        let admission = match gate.readmit(pass, asked) {
            Some(admission) => call.vet(terms, admission.pass.as_deref()).map(|()| admission)?,
            None => {
                let standing = if pass.is_some() { Standing::Known } else { Standing::Stranger };
                Box::pin(call.admit_as(standing, terms, asked, Some(span))).await?
            }
        };
        (self.gate, self.key_generation) = (gate.clone(), key_generation);
        match (&mut self.holder, admission.pass) {
            _ if *admission.topics != *admitted => return Ok(Review::Differs),
            (Some(holder), Some(pass)) if holder.pass.subject == pass.subject => holder.pass = pass,
            (holder, None) => *holder = None,
            _ => return Ok(Review::Differs),
        }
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
