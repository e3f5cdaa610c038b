//! `POST` and `DELETE …/runs/{id}`: one of the requests that write a named run, and its stop.

use std::{iter::once, sync::Arc, time::Duration};

use actix_web::{HttpResponse, http::StatusCode};
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use serde_json::json;
use tidegate_core::feature::NAMED_RUNS;
use tokio::time::{Instant, sleep, timeout};

use super::{
    body::{self, BASE_SHARE, Body, Pieces},
    failure::{Failure, failed, not_begun},
    request::Part,
    state::{RunState, is_taken_over},
};
use crate::{
    admission::Action,
    broker::Outlet,
    http::{
        abandoned::is_abandoned,
        admit::Writer,
        body::{Payload, declared_length, first_piece},
        call::Call,
        publish,
    },
    log::{EventLog, JetStream},
    protocol::{
        refusal::{Kind, Reconnect, Refusal},
        run::{Conflict, Outcome},
    },
    runs::{Found, Halt, Named, Opening, Pace, Upload},
    shares::Resource,
};

/// How long a refusal waits to learn how much its run has.
const COUNT_PATIENCE: Duration = Duration::from_secs(1);
/// For this long, a request whose body has come whole takes its run back from another.
const CONTEST: Duration = Duration::from_secs(1);
/// What NATS stores for a marker or a record, beside its subject.
const MARKER_BYTES: usize = 384;

/// A `POST` that has been let in.
struct Writing<'a> {
    call: &'a Call<'a>,
    writer: Writer<'a>,
    outlet: Outlet,
    run: Named<'a>,
    part: Part,
    began: Instant,
}

impl Call<'_> {
    pub(in crate::http) async fn cancel_named_run(&self, id: &str) -> Result<HttpResponse, Refusal> {
        let _writer = self.admit_writer(Action::Publish).await?;
        let (topic, id, feed) = (self.run_topic()?, id.parse()?, self.state.feed(&self.channel));
        let run = Named { feed: &feed, topic: topic.as_str(), id: &id, longest: Pace::named(self.idle_timeout()?) };
        let outlet = self.state.broker.outlet(&self.channel.footprint);
        run.cancel(async || self.admit_marker(&outlet, &run.record_name()).await).await.map_err(failed)??;
        Ok(HttpResponse::NoContent().finish())
    }

    pub(in crate::http) async fn write_named_run(
        &self,
        id: &str,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        let writer = self.admit_writer(Action::Upload).await?;
        let (topic, id, part) = (self.topic_to_write()?, id.parse()?, self.part()?);
        let (_held, mut span) = (self.channel.account.take(Resource::Uploads, BASE_SHARE)?, self.span("upload"));
        span.set("tidegate.topic", || topic.as_str().to_owned());
        let (feed, outlet) = (self.state.feed(&self.channel), self.state.broker.outlet(&self.channel.footprint));
        let run = Named { feed: &feed, topic: topic.as_str(), id: &id, longest: Pace::named(self.idle_timeout()?) };
        let state = Writing { call: self, writer, outlet, run, part, began: Instant::now() }.write(payload).await;
        let state = state.inspect_err(|refusal| span.fail(refusal.kind.reason()))?;
        span.set("tidegate.events", || state.stored.events as i64);
        Ok(publish::json(StatusCode::OK, &json!(state)))
    }

    /// `name` is a topic, or what a record counts as in NATS's index.
    async fn admit_marker(&self, outlet: &Outlet, name: &str) -> Result<(), Refusal> {
        Box::pin(outlet.admit(&self.settings.config.subject_prefix, once((name, None)), MARKER_BYTES)).await.map(drop)
    }
}

impl Writing<'_> {
    fn pace(&self) -> Pace {
        Pace::named(self.part.idle_timeout)
    }

    fn log(&self) -> Arc<dyn EventLog> {
        JetStream::open(self.outlet.nats.clone(), &self.call.settings.config.stream)
    }

    async fn write(&self, payload: &mut Payload) -> Result<RunState, Refusal> {
        // Also an empty body's parameters are checked.
        self.call.upload_body(payload, Some(&self.part))?;
        match self.whole_body(payload).await? {
            Some(whole) if whole.is_empty() && self.part.end.is_none() => Box::pin(self.ask()).await,
            Some(whole) => self.write_whole(&whole).await,
            None => {
                self.call.state.admission.drain.refuse_once_begun()?;
                self.claim_and_write(payload, false).await
            }
        }
    }

    /// A body that has come whole can be read again. So it may try the claim that the run's last request left here, and
    /// needn't give way to a copy of itself.
    async fn write_whole(&self, whole: &Bytes) -> Result<RunState, Refusal> {
        let pieces = || stream::iter([Ok(whole.clone())]);
        if let Some((upload, found)) = self.run.resume(self.log(), self.part.place(), self.pace()) {
            let stored =
                self.store(&upload, &found, &mut self.call.upload_body(&mut pieces(), Some(&self.part))?).await;
            let is_untouched = upload.stored().await == found.stored;
            match stored {
                Ok(None) | Err(Failure::Halted(_)) if is_untouched => {}
                Err(Failure::Halted(Halt::TakenOver)) if self.began.elapsed() < CONTEST => {}
                stored => return self.conclude(&upload, stored).await,
            }
        }
        loop {
            match Box::pin(self.claim_and_write(&mut pieces(), whole.is_empty())).await {
                Err(refusal)
                    if is_taken_over(&refusal)
                        && self.began.elapsed() < CONTEST
                        && !is_abandoned(self.call.request) =>
                {
                    sleep(CONTEST.mul_f64(fastrand::f64() / 20.0)).await;
                }
                answer => return answer,
            }
        }
    }

    async fn claim_and_write(&self, pieces: &mut dyn Pieces, is_empty: bool) -> Result<RunState, Refusal> {
        let (call, part) = (self.call, &self.part);
        let mut body = call.upload_body(pieces, Some(part))?;
        let admit = async |marked| match marked {
            None => {
                call.state.peers.check_that_all_have(NAMED_RUNS).await?;
                call.admit_marker(&self.outlet, &self.run.record_name()).await
            }
            // Its writer has tried again by now, and that request mustn't be stopped.
            Some(marked) if marked >= self.began && is_abandoned(call.request) => {
                Err(Kind::Conflict.because("the request was cut, and a later one has the run"))
            }
            Some(_) => call.admit_marker(&self.outlet, self.run.topic).await,
        };
        match Box::pin(self.run.open(self.log(), part.place(), self.pace(), admit)).await.map_err(not_begun)?? {
            Opening::Claimed(upload, found) => {
                let stored = self.store(&upload, &found, &mut body).await;
                self.conclude(&upload, stored).await
            }
            Opening::Unclaimed(found) => Box::pin(self.compare(&found, &mut body, is_empty)).await,
            Opening::TopicIsBusy => Err(self.state_of(&Found::default()).conflict(Conflict::TopicBusy)),
        }
    }

    /// A copy of the body, if all of it has come in one piece. Whether a body is empty shows only at its first byte, but
    /// a request with `end` needn't wait for that.
    async fn whole_body(&self, payload: &mut Payload) -> Result<Option<Bytes>, Refusal> {
        let length = declared_length(self.call.request);
        let first = async {
            match first_piece(payload).await {
                None => Some(Bytes::new()),
                Some(piece) => piece.as_ref().ok().filter(|piece| Some(piece.len()) == length).cloned(),
            }
        };
        if length.is_none() && self.part.end.is_some() {
            return Ok(first.now_or_never().flatten());
        }
        tokio::select! {
            biased;
            first = timeout(self.part.idle_timeout, first) => first.map_err(|_| body::idle(self.part.idle_timeout)),
            refusal = self.call.interruption(&self.writer) => Err(refusal),
        }
    }

    fn state_of(&self, found: &Found) -> RunState {
        let mut state = RunState { stored: found.stored, end: found.end };
        if self.part.is_text && !found.has_started() {
            state.stored.bytes = Some(0);
        }
        state
    }

    async fn ask(&self) -> Result<RunState, Refusal> {
        let state = self.state_of(&self.run.ask(self.pace()).await.map_err(failed)?);
        if self.part.offset > state.stored.offset() { Err(state.conflict(Conflict::Offset)) } else { Ok(state) }
    }

    /// For a request that can store nothing. It is a success if it only repeats what the run has.
    async fn compare(&self, found: &Found, body: &mut Body<'_>, is_empty: bool) -> Result<RunState, Refusal> {
        let (state, part) = (self.state_of(found), &self.part);
        let conflict = match state.end {
            Some(end) if part.end.is_some_and(|asked| asked != end) => Some(Conflict::Ended),
            Some(_) if part.offset > state.stored.offset() => Some(Conflict::Ended),
            _ if state.stored.bytes.is_some() != part.is_text && !(is_empty && state.end.is_some()) => {
                Some(Conflict::Split)
            }
            None => Some(Conflict::Offset),
            Some(_) => None,
        };
        conflict.map_or(Ok(()), |conflict| Err(state.conflict(conflict)))?;
        let mut repeat = self.run.repeat(found, part.offset).await?;
        let comparing = async {
            loop {
                let mut events = body.next(None).await?;
                if events.is_empty() {
                    return if repeat.is_through() || part.end != Some(Outcome::Complete) {
                        Ok(())
                    } else {
                        Err(Failure::Conflict(Conflict::Short))
                    };
                }
                repeat.pass_over(&mut events).await.map_err(Refusal::from)?.map_err(Failure::Conflict)?;
                if let Some(end) = state.end.filter(|_| !events.is_empty()) {
                    return Err(Halt::Ended(end).into());
                }
            }
        };
        let compared = tokio::select! {
            biased;
            refusal = self.call.interruption(&self.writer) => Err(refusal.into()),
            compared = comparing => compared,
        };
        match compared {
            Err(Failure::EndsInsideALine(_)) if part.end == Some(Outcome::Aborted) => Ok(state),
            compared => compared.map(|()| state).map_err(|failure| state.refusal(failure)),
        }
    }

    /// Gives the run's end, if the request has ended it.
    async fn store(&self, upload: &Upload, found: &Found, body: &mut Body<'_>) -> Result<Option<Outcome>, Failure> {
        let part = &self.part;
        if part.offset > found.stored.offset() {
            return Err(Failure::Conflict(Conflict::Offset));
        }
        let mut repeat = self.run.repeat(found, part.offset).await.map_err(Refusal::from)?;
        let stored = self.call.store_body((&self.writer, &self.outlet), upload, body, Some(&mut repeat)).await;
        let (end, failure) = match (stored, part.end) {
            (Ok(()), Some(Outcome::Complete)) if !repeat.is_through() => {
                return Err(Failure::Conflict(Conflict::Short));
            }
            (Ok(()), None) => return Ok(None),
            (Ok(()), Some(end)) | (Err(Failure::EndsInsideALine(_)), Some(end @ Outcome::Aborted)) => (end, None),
            (Err(Failure::SourceFailed(refusal)), _) | (Err(Failure::EndsInsideALine(refusal)), Some(_)) => {
                (Outcome::Aborted, Some(Failure::SourceFailed(refusal)))
            }
            (Err(failure), _) => return Err(failure),
        };
        match Box::pin(upload.end(end)).await? {
            stored if stored == end => failure.map_or(Ok(Some(end)), Err),
            stored => Err(Halt::Ended(stored).into()),
        }
    }

    async fn conclude(&self, upload: &Upload, stored: Result<Option<Outcome>, Failure>) -> Result<RunState, Refusal> {
        let failure = match stored {
            Ok(None) if let Err(halt) = upload.park().await => halt.into(),
            Ok(end) => return Ok(RunState { stored: upload.stored().await, end }),
            Err(failure) => failure,
        };
        let end = match &failure {
            Failure::Halted(Halt::Ended(end)) => Some(*end),
            Failure::SourceFailed(_) => Some(Outcome::Aborted),
            // Nothing is known of the run that would help, and NATS may not answer.
            Failure::Refused(
                refusal @ Refusal { kind: Kind::Unauthorized | Kind::Passing(Reconnect::Unavailable), .. },
            ) => {
                return Err(refusal.clone());
            }
            _ => None,
        };
        Err(RunState { stored: upload.stored_in_all(Instant::now() + COUNT_PATIENCE).await, end }.refusal(failure))
    }
}
