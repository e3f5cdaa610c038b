//! Takes a request through its channel's entrance, and gives it a seat if it is to stay.

use tidegate_core::topic::Pattern;

use super::{call::Call, caller, event_stream};
use crate::{
    admission::{
        Action, Admitted, Entrance, Need, Permit, Present, drain,
        limits::{Client, Seat},
    },
    process::trace::Span,
    protocol::{
        filter::Filter,
        refusal::{Kind, Refusal},
    },
};

/// A seat stands for this much of its request, so that only unusually large heads go on counting.
const SEATED_BYTES: usize = 8192;

/// A request that may write. The gateway doesn't exit while this is held.
pub struct Writer<'a> {
    call: &'a Call<'a>,
    action: Action,
    permit: Permit,
    _request: drain::Request<'a>,
}

impl Call<'_> {
    pub(super) fn entrance(&self) -> Entrance<'_> {
        self.channel.entrance(&self.state.admission, &self.settings)
    }

    pub(super) async fn admit_reader(&self, filter: &Filter, span: &Span) -> Result<Admitted, Refusal> {
        let asked: &[Pattern] = &filter.topics;
        Entrance { span: Some(span), ..self.entrance() }.admit(self, Need::Read { asked, filter }).await
    }

    pub(super) async fn admit_writer(&self, action: Action) -> Result<Writer<'_>, Refusal> {
        let Admitted { permit, .. } =
            self.entrance().admit(self, Need::Write(action, self)).await.map_err(|refusal| {
                let may_mean_to_read = matches!(refusal.kind, Kind::Unauthorized | Kind::Forbidden)
                    && action != Action::Revoke
                    && event_stream::is_accepted(self.request);
                match may_mean_to_read {
                    true => {
                        refusal.kind.because(format_args!("{}. To subscribe by POST, send no body", refusal.detail))
                    }
                    false => refusal,
                }
            })?;
        Ok(Writer { call: self, action, permit, _request: self.state.admission.drain.write()? })
    }

    /// Who counts as one client, for the channel's limits.
    pub(super) fn client(&self, permit: &Permit) -> Client {
        let subject = permit.principal.as_ref().and_then(|principal| principal.subject.as_deref());
        Client::new(subject, caller::address(self.request, &self.state.trusted_proxies))
    }

    pub(super) fn take_seat(&self, client: Client) -> Result<Seat, Refusal> {
        let seat = self.channel.seats.take(&self.settings.config.limits, client)?;
        self.claim_connection()?;
        self.head.borrow_mut().iter_mut().for_each(|head| head.resize(head.amount().saturating_sub(SEATED_BYTES)));
        Ok(seat)
    }
}

impl Writer<'_> {
    /// Checks the request against the channel as it is now. Call it once the body has arrived.
    pub fn recheck(&self) -> Result<(), Refusal> {
        let settings = self.call.channel.settings.load();
        let present = Present { settings: &settings, key_generation: self.permit.key_generation, revoked: None };
        let verdict = self.permit.recheck(&present, Need::Write(self.action, self.call), || u64::MAX);
        verdict.map(drop).map_err(|lapse| lapse.refusal(None))
    }

    /// Ends when an edit of the channel takes away what the request needs.
    pub async fn lapse(&self) -> Refusal {
        loop {
            let edited = self.call.channel.edited.notified();
            if let Err(refusal) = self.recheck() {
                return refusal;
            }
            edited.await;
        }
    }
}
