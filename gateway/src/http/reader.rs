//! What a stream and a poll have in common: access, a seat, and a position to start from.

use std::{borrow::Cow, sync::Arc};

use actix_web::{HttpMessage, HttpResponse, http::header};
use tidegate_core::topic::Pattern;

use super::{Call, caller};
use crate::{
    admission::{
        access::{
            Admission, Pass,
            callback::{App, Occasion},
        },
        limits::{Client, Seat},
    },
    catalog::channel::Terms,
    process::{
        clock,
        trace::{self, Span},
    },
    protocol::{
        control_event::Reconnect,
        query::Query,
        refusal::{Kind, Refusal},
        subscription::Subscription,
    },
    shares::{self, Standing},
};

/// A seat stands for this much of its request, so that only unusually large heads go on counting.
const SEATED_BYTES: usize = 8192;

/// It stops an `EventSource` for good.
pub fn no_run() -> HttpResponse {
    HttpResponse::NoContent().insert_header((header::CACHE_CONTROL, "no-store")).finish()
}

pub fn revoked(pass: &Pass) -> Refusal {
    Kind::Unauthorized.because(match pass.token() {
        Some(_) => "the token was revoked: get a newer one",
        None => "the subject was revoked after the app was asked",
    })
}

impl Call<'_> {
    pub(super) fn subscription(&self) -> Result<Subscription, Refusal> {
        self.query().subscription_with_run(self.terms.config.runs.is_some())
    }

    pub(super) fn query(&self) -> Query<'_> {
        Query(self.request.query_string())
    }

    pub(super) fn span(&self, name: &'static str) -> Span {
        let span = Span::server(name, &self.channel.metrics.channel, caller::header(self.request, trace::HEADER));
        if let Some(id) = span.trace_id() {
            // For the request's lines in the log.
            self.request.extensions_mut().insert(id);
        }
        span
    }

    /// A header that isn't text is an id all the same, and gets its gap.
    pub(super) fn last_event_id(&self) -> Result<Option<Cow<'_, str>>, Refusal> {
        match self.request.headers().get("last-event-id").filter(|id| !id.is_empty()) {
            Some(id) => Ok(Some(String::from_utf8_lossy(id.as_bytes()))),
            None => self.query().last("lastEventId"),
        }
    }

    /// Checks access, and then that the channel is open to readers at present.
    pub(super) fn admit(
        &self,
        terms: &Terms,
        asked: &[Pattern],
        span: Option<&Span>,
    ) -> impl Future<Output = Result<Admission, Refusal>> {
        self.admit_as(Standing::Stranger, terms, asked, span)
    }

    pub(super) async fn admit_as(
        &self,
        standing: Standing,
        terms: &Terms,
        asked: &[Pattern],
        span: Option<&Span>,
    ) -> Result<Admission, Refusal> {
        let admission = match &*terms.gate {
            gate if let Some(app) = gate.app() => {
                // Maintenance may well be the app's own.
                self.vet(terms, None)?;
                Box::pin(self.ask(app, standing, asked, span)).await?
            }
            gate if gate.takes_tokens() => gate.admit(caller::credentials(self.request, gate)?.as_ref(), asked).await?,
            gate => gate.admit(None, asked).await?,
        };
        self.vet(terms, admission.pass.as_deref())?;
        if admission.pass.is_some() {
            shares::promote();
        }
        Ok(admission)
    }

    async fn ask(
        &self,
        app: &Arc<App>,
        standing: Standing,
        asked: &[Pattern],
        span: Option<&Span>,
    ) -> Result<Admission, Refusal> {
        let (login, arrived) = (caller::login(self.request, app)?, clock::unix_ms());
        let occasion = |not_before| Occasion {
            account: self.channel.account.clone(),
            standing,
            metrics: self.channel.metrics.clone(),
            descriptors: self.state().descriptors,
            traceparent: span.and_then(Span::as_parent),
            not_before,
        };
        let admission = app.admit(login.clone(), asked, occasion(0)).await?;
        match admission.pass.as_deref() {
            // The answer was another request's, and its subject may have signed in again since.
            Some(pass) if pass.issued < arrived && self.is_revoked(pass) => {
                app.admit(login, asked, occasion(arrived)).await
            }
            _ => Ok(admission),
        }
    }

    /// What can turn away a reader whose token or grant is good.
    pub(super) fn vet(&self, terms: &Terms, pass: Option<&Pass>) -> Result<(), Refusal> {
        match pass {
            Some(_) if !self.state().revocations.loaded.is_cancelled() => {
                Err(Reconnect::Unavailable.because("this gateway hasn't read the revocations yet"))
            }
            Some(pass) if self.is_revoked(pass) => Err(revoked(pass)),
            _ if terms.config.maintenance_retry_ms.is_some() => {
                Err(Reconnect::Maintenance.because("the channel is under maintenance"))
            }
            _ => Ok(()),
        }
    }

    fn is_revoked(&self, pass: &Pass) -> bool {
        self.state().revocations.refuses(&self.channel.id, pass)
    }

    pub(super) fn refuse_while_draining(&self) -> Result<(), Refusal> {
        match self.state().drain.has_begun() {
            true => Err(Reconnect::Draining.because("this gateway is shutting down")),
            false => Ok(()),
        }
    }

    pub(super) fn take_seat(&self, client: Client) -> Result<Seat, Refusal> {
        let seat = self.channel.seats.take(&self.terms.config.limits, client)?;
        self.claim_connection()?;
        self.head.borrow_mut().iter_mut().for_each(|head| head.resize(head.amount().saturating_sub(SEATED_BYTES)));
        Ok(seat)
    }

    pub(super) fn client(&self, admission: &Admission) -> Client {
        let subject = admission.pass.as_ref().and_then(|pass| pass.subject.as_deref());
        Client::new(subject, caller::address(self.request, &self.state().trusted_proxies))
    }
}
