//! `POST` and `DELETE /channels/{namespace}/{name}/runs`: an upload whose events are stored as they come, and its stop.

use std::time::Duration;

use actix_web::{
    HttpMessage, HttpResponse,
    http::{StatusCode, header},
};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use tidegate_core::{channel::Runs, text::quoted, topic::Topic};
use tokio::time::timeout;

use super::{
    batch,
    body::{Payload, encoding},
    call::Call,
    caller, publish,
};
use crate::{
    admission::Action,
    broker::Outlet,
    log::{Error, JetStream},
    protocol::{
        label::check_name,
        refusal::{Kind, Reconnect, Refusal},
        request::NO_RUNS,
        run::Outcome,
        upload::{Parser, TooLarge},
    },
    runs::{self, Upload},
    shares::{self, Resource},
};

/// What an upload counts for at least, which bounds their number. Up to this, a full gateway lets it go on.
const BASE_SHARE: usize = 4096;
/// How much of a body is parsed between two pauses.
const STEP: usize = 8192;
/// How long an upload that has lost its token waits for its run's end to be stored. Its stream may be gone.
const LAST_WORD: Duration = Duration::from_secs(1);

fn unavailable(error: Error) -> Refusal {
    Reconnect::Unavailable.because(error)
}

impl Call<'_> {
    pub(super) fn runs(&self) -> Result<&Runs, Refusal> {
        let runs = self.settings.config.runs.as_ref();
        runs.ok_or_else(|| Kind::BadRequest.because(NO_RUNS))
    }

    fn run_topic(&self) -> Result<Topic, Refusal> {
        self.runs()?;
        let topic = self.query().only("topic")?;
        topic.map_or(Ok(Topic::default()), |topic| topic.parse().map_err(|error| Kind::BadRequest.because(error)))
    }

    pub(super) async fn cancel_run(&self) -> Result<HttpResponse, Refusal> {
        let _writer = self.admit_writer(Action::Publish).await?;
        let topic = self.run_topic()?;
        runs::cancel(&self.state.feed(&self.channel), topic.as_str()).await.map_err(unavailable)?;
        Ok(HttpResponse::NoContent().finish())
    }

    pub(super) async fn upload(&self, payload: &mut Payload) -> Result<HttpResponse, Refusal> {
        let (state, writer) = (self.state, self.admit_writer(Action::Upload).await?);
        let (topic, mut parser) = (self.run_topic()?, self.parser()?);
        let name = self.query().only("event")?;
        name.as_deref().map_or(Ok(()), check_name)?;
        state.admission.drain.refuse_once_begun()?;
        let (_held, mut span) = (self.channel.account.take(Resource::Uploads, BASE_SHARE)?, self.span("upload"));
        span.set("tidegate.topic", || topic.as_str().to_owned());
        let outlet = state.broker.outlet(&self.channel.footprint);
        Box::pin(outlet.admit(&self.settings.config.subject_prefix, std::iter::once((topic.as_str(), None)), 0))
            .await?;
        outlet.wait_to_admit(topic.as_str(), Upload::FIRST_KEY_BYTES, 0).await;
        let log = JetStream::open(outlet.nats.clone(), &self.settings.config.stream);
        let upload =
            Box::pin(Upload::start(state.feed(&self.channel), log, topic.as_str())).await.map_err(unavailable)?;
        let upload = upload.ok_or_else(|| {
            Kind::Conflict
                .because(format_args!("the topic {} has an open run: cancel it first", quoted(topic.as_str())))
        })?;

        let ending = tokio::select! {
            biased;
            refusal = writer.lapse() => Err(refusal),
            outcome = upload.hold() => outcome.map_err(unavailable),
            () = state.admission.drain.uploads_over.cancelled() => Err(Reconnect::Draining.because("this gateway is shutting down")),
            stored = self.store_body(payload, &mut parser, name.as_deref(), (&upload, &outlet)) => stored.map(|()| Outcome::Complete),
        };
        let end = Box::pin(upload.end(*ending.as_ref().unwrap_or(&Outcome::Aborted)));
        let end = match &ending {
            // An upload that is dropped goes on trying by itself.
            Err(Refusal { kind: Kind::Unauthorized, .. }) => {
                timeout(LAST_WORD, end).await.unwrap_or(Err(Error::TimedOut))
            }
            _ => end.await,
        };
        let events = upload.events();
        span.set("tidegate.events", || events as i64);
        let refusal = match (end, ending) {
            (Ok(Outcome::Complete), _) => {
                let mut answer = json!({ "events": events });
                if parser.is_unfinished() {
                    answer["unfinishedEvent"] = json!(true);
                }
                return Ok(publish::json(StatusCode::CREATED, &answer));
            }
            (Ok(Outcome::Cancelled), _) => {
                Kind::Conflict.because(format_args!("the run was cancelled after {events} events"))
            }
            (_, Err(refusal)) => {
                Refusal { detail: format!("{}. The run is aborted after {events} events", refusal.detail), ..refusal }
            }
            (Ok(Outcome::Aborted), Ok(_)) => Reconnect::Unavailable.because(format_args!(
                "NATS was away too long, or lost data. The run is aborted after {events} events"
            )),
            (Err(error), Ok(_)) => Reconnect::Unavailable.because(format_args!("{error}, so the run's end is unknown")),
        };
        span.fail(refusal.kind.reason());
        Err(refusal)
    }

    fn parser(&self) -> Result<Parser, Refusal> {
        if encoding::Compression::of(self.request.headers())?.is_some() {
            return Err(
                Kind::BadRequest.because("an upload can't be compressed, since its events are stored as they come")
            );
        }
        let is_stream = self.request.content_type().eq_ignore_ascii_case("text/event-stream");
        let charset = caller::header(self.request, header::CONTENT_TYPE).and_then(encoding::charset);
        let encoding = match charset.filter(|_| !is_stream) {
            None => encoding_rs::UTF_8,
            Some(label) => encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
                .ok_or_else(|| Kind::BadRequest.because(format_args!("the charset {} is unknown", quoted(label))))?,
        };
        Ok(Parser::new(is_stream, encoding, self.settings.config.limits.max_event_size as usize))
    }

    /// Reads no more of the body while JetStream has an event to answer for, which slows the sender.
    async fn store_body(
        &self,
        payload: &mut Payload,
        parser: &mut Parser,
        usual_name: Option<&str>,
        (upload, outlet): (&Upload, &Outlet),
    ) -> Result<(), Refusal> {
        let (idle, limit) =
            (Duration::from_millis(self.runs()?.idle_timeout_ms), self.settings.config.limits.max_event_size);
        let mut held = self.channel.account.hold(Resource::Uploads, 0);
        // What is left of the last piece. `None` after the body's end.
        let mut rest = Some(Bytes::new());
        loop {
            if rest.as_ref().is_some_and(Bytes::is_empty) {
                let piece = timeout(idle, payload.next()).await.map_err(|_| {
                    Kind::Timeout.because(format_args!("the upload brought nothing within its idleTimeout of {idle:?}"))
                })?;
                rest = piece
                    .transpose()
                    .map_err(|error| Kind::BadRequest.because(format_args!("the body is broken: {error}")))?;
            }
            shares::pace().await;
            // The last step takes the whole piece, which would otherwise keep the connection's buffer alive.
            let step = |rest: &mut Bytes| if rest.len() > STEP { rest.split_to(STEP) } else { std::mem::take(rest) };
            parser.push(rest.as_mut().map(step).as_deref());
            let wanted = (parser.held() + rest.as_ref().map_or(0, Bytes::len)).saturating_sub(BASE_SHARE);
            match wanted.checked_sub(held.amount()) {
                Some(more @ 1..) => held.grow(more)?,
                _ => held.resize(wanted),
            }
            while let Some(event) = parser.next().map_err(|TooLarge| batch::too_large(limit))? {
                let name = Some(event.name.trim()).filter(|name| !name.is_empty()).or(usual_name);
                name.map_or(Ok(()), check_name)?;
                if self.channel.settings.load().config.quota.is_some() {
                    Box::pin(self.channel.tenant.quota.wait_to_spend(event.data.len())).await?;
                }
                outlet.wait_to_admit(upload.topic(), upload.next_key().len(), event.data.len()).await;
                Box::pin(upload.store(name, event.data.into())).await.map_err(|error| match error {
                    Error::TooLarge => Kind::TooLarge.because(error),
                    error => unavailable(error),
                })?;
            }
            if rest.is_none() {
                return Ok(());
            }
        }
    }
}
