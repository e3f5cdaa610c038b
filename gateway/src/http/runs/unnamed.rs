//! `POST` and `DELETE …/runs`: a run that is one request, and the stop of a topic's open run.

use std::time::Duration;

use actix_web::{HttpResponse, http::StatusCode};
use serde_json::json;
use tidegate_core::text::quoted;
use tokio::time::{Instant, timeout};

use super::{
    body::BASE_SHARE,
    failure::{Failure, failed, not_begun},
};
use crate::{
    admission::Action,
    http::{body::Payload, call::Call, publish},
    log::{Error, JetStream},
    protocol::{
        refusal::{Kind, Reconnect, Refusal},
        run::Outcome,
    },
    runs::{self, Halt, Upload},
    shares::Resource,
};

/// How long an upload that has lost its token waits for its run's end to be stored. Its stream may be gone.
const LAST_WORD: Duration = Duration::from_secs(1);

impl Call<'_> {
    pub(in crate::http) async fn cancel_run(&self) -> Result<HttpResponse, Refusal> {
        let _writer = self.admit_writer(Action::Publish).await?;
        let topic = self.run_topic()?;
        runs::cancel(&self.state.feed(&self.channel), topic.as_str()).await.map_err(failed)?;
        Ok(HttpResponse::NoContent().finish())
    }

    pub(in crate::http) async fn upload(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let (state, writer) = (self.state, self.admit_writer(Action::Upload).await?);
        let (topic, mut body) = (self.topic_to_write()?, self.upload_body(payload, None)?);
        self.check_for_empty_id()?;
        state.admission.drain.refuse_once_begun()?;
        let (_held, mut span) = (self.channel.account.take(Resource::Uploads, BASE_SHARE)?, self.span("upload"));
        span.set("tidegate.topic", || topic.as_str().to_owned());
        let outlet = state.broker.outlet(&self.channel.footprint);
        Box::pin(outlet.admit(&self.settings.config.subject_prefix, std::iter::once((topic.as_str(), None)), 0))
            .await?;
        let log = JetStream::open(outlet.nats.clone(), &self.settings.config.stream);
        let upload =
            Box::pin(Upload::start(state.feed(&self.channel), log, topic.as_str())).await.map_err(not_begun)?;
        let upload = upload.ok_or_else(|| {
            Kind::Conflict
                .because(format_args!("the topic {} has an open run: cancel it first", quoted(topic.as_str())))
        })?;

        let stored = self.store_body((&writer, &outlet), &upload, &mut body, None).await;
        let end = Box::pin(upload.end(if stored.is_ok() { Outcome::Complete } else { Outcome::Aborted }));
        let end = match &stored {
            Err(Failure::Halted(Halt::Ended(outcome))) => Ok(*outcome),
            // An upload that is dropped goes on trying by itself.
            Err(Failure::Refused(Refusal { kind: Kind::Unauthorized, .. })) => {
                timeout(LAST_WORD, end).await.unwrap_or(Err(Error::TimedOut.into()))
            }
            _ => end.await,
        };
        let events = upload.stored_in_all(Instant::now() + LAST_WORD).await.events;
        span.set("tidegate.events", || events as i64);
        let refusal = match (end, stored) {
            (Ok(Outcome::Complete), _) => return Ok(publish::json(StatusCode::CREATED, &json!({ "events": events }))),
            (Ok(Outcome::Cancelled), _) => {
                Kind::Conflict.because(format_args!("the run was cancelled after {events} events"))
            }
            (
                _,
                Err(Failure::Refused(refusal) | Failure::SourceFailed(refusal) | Failure::EndsInsideALine(refusal)),
            ) => Refusal { detail: format!("{}. The run is aborted after {events} events", refusal.detail), ..refusal },
            (Ok(Outcome::Aborted), _) => Reconnect::Unavailable.because(format_args!(
                "NATS was away too long, or lost data. The run is aborted after {events} events"
            )),
            (Err(halt), _) => {
                Reconnect::Unavailable.because(format_args!("{}, so the run's end is unknown", not_begun(halt).detail))
            }
        };
        span.fail(refusal.kind.reason());
        Err(refusal)
    }
}
