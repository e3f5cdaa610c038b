//! Stores an upload's events as they come, for as long as the request may write.

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::{body::Body, failure::Failure};
use crate::{
    broker::Outlet,
    http::{admit::Writer, call::Call},
    protocol::{
        refusal::{Reconnect, Refusal},
        upload::Uploaded,
    },
    runs::{Repeat, Upload},
};

/// The headers of a run's event, beyond those of any event.
const RUN_HEADERS: usize = 192;

impl Call<'_> {
    /// Ends when the request may no longer go on, whatever its body and its run do.
    pub(super) async fn interruption(&self, writer: &Writer<'_>) -> Refusal {
        tokio::select! {
            biased;
            refusal = writer.lapse() => refusal,
            () = self.state.admission.drain.uploads_over.cancelled() => Reconnect::Draining.because("this gateway is shutting down"),
        }
    }

    async fn stopping(&self, writer: &Writer<'_>, upload: &Upload) -> Failure {
        tokio::select! {
            biased;
            refusal = self.interruption(writer) => refusal.into(),
            halt = upload.hold() => halt.into(),
        }
    }

    /// `repeat` has what the run may have of the body's start.
    pub(super) async fn store_body(
        &self,
        (writer, outlet): (&Writer<'_>, &Outlet),
        upload: &Upload,
        body: &mut Body<'_>,
        mut repeat: Option<&mut Repeat<'_>>,
    ) -> Result<(), Failure> {
        let storing = async {
            loop {
                let mut events = body.next(Some(upload)).await?;
                if events.is_empty() {
                    return Ok(());
                }
                let _busy = upload.keep_renewing();
                if let Some(repeat) = repeat.as_mut().filter(|repeat| !repeat.is_through()) {
                    Box::pin(repeat.pass_over(&mut events)).await.map_err(Refusal::from)?.map_err(Failure::Conflict)?;
                }
                self.store_events(outlet, upload, &events).await?;
            }
        };
        // In there it is polled only when it is woken itself, and not for each token.
        let mut stopping = FuturesUnordered::from_iter([self.stopping(writer, upload)]);
        tokio::select! {
            biased;
            Some(failure) = stopping.next() => Err(failure),
            stored = storing => stored,
        }
    }

    async fn store_events(&self, outlet: &Outlet, upload: &Upload, mut events: &[Uploaded]) -> Result<(), Failure> {
        while let [first, others @ ..] = events {
            let (quota, mut count) = (&self.channel.tenant.quota, events.len());
            if self.channel.settings.load().config.quota.is_some() {
                Box::pin(quota.wait_to_spend(first.data.len())).await?;
                count = 1 + others.iter().take_while(|event| quota.spend_if_spare(event.data.len())).count();
            }
            let (now, later) = events.split_at(count);
            let bytes = now.iter().map(|event| event.data.len() + event.name.len() + RUN_HEADERS).sum();
            outlet.wait_to_admit(upload.topic(), count, upload.key_bytes(count), bytes).await;
            Box::pin(upload.store(now)).await?;
            events = later;
        }
        Ok(())
    }
}
