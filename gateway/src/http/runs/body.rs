//! Reads an upload's body as events, within the gateway's memory for uploads.

use std::{mem::take, time::Duration};

use actix_web::{HttpMessage, error::PayloadError, http::header};
use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt};
use serde_json::json;
use tidegate_core::text::quoted;
use tokio::time::timeout;

use super::{failure::Failure, request::Part};
use crate::{
    http::{batch, body::encoding, call::Call, caller},
    protocol::{
        label::check_name,
        refusal::{Kind, Refusal},
        upload::{Fault, Parser, Uploaded},
        verbatim::Cutter,
    },
    runs::Upload,
    shares::{self, Held, Resource, cadence},
};

/// What an upload counts for at least, which bounds their number. Up to this, a full gateway lets it go on.
pub const BASE_SHARE: usize = 4096;
/// How much of a body is parsed between two pauses.
const STEP: usize = 8192;
/// Events that have come together are stored together, up to this much data.
const BATCH_BYTES: usize = 64 * 1024;
/// What an event takes beside its data while it is on its way to NATS, mostly for its headers.
const EVENT_OVERHEAD: usize = 768;

pub trait Pieces: Stream<Item = Result<Bytes, PayloadError>> + Unpin {}

impl<T: Stream<Item = Result<Bytes, PayloadError>> + Unpin> Pieces for T {}

enum Split {
    Events(Parser),
    None(Cutter),
}

pub struct Body<'a> {
    pieces: &'a mut dyn Pieces,
    split: Split,
    /// What is left of the last piece. `None` once the body has ended.
    rest: Option<Bytes>,
    usual_name: Option<String>,
    limit: u64,
    idle_timeout: Duration,
    held: Held,
    /// It is told once the events before it have been given.
    failure: Option<Failure>,
}

pub fn idle(idle_timeout: Duration) -> Refusal {
    Kind::Timeout.because(format_args!("the upload brought nothing within its idleTimeout of {idle_timeout:?}"))
}

impl Call<'_> {
    /// `part` is set for a named run.
    pub(super) fn upload_body<'a>(&self, pieces: &'a mut dyn Pieces, part: Option<&Part>) -> Result<Body<'a>, Refusal> {
        let refuse = |detail: &str| Err(Kind::BadRequest.because(detail));
        if encoding::Compression::of(self.request.headers())?.is_some() {
            return refuse("an upload can't be compressed, since its events are stored as they come");
        }
        let text = part.filter(|part| part.is_text);
        let is_stream = text.is_none() && self.request.content_type().eq_ignore_ascii_case("text/event-stream");
        let charset = caller::header(self.request, header::CONTENT_TYPE).and_then(encoding::charset);
        let encoding = match charset.filter(|_| !is_stream) {
            None => encoding_rs::UTF_8,
            Some(label) => encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
                .ok_or_else(|| Kind::BadRequest.because(format_args!("the charset {} is unknown", quoted(label))))?,
        };
        let limit = self.settings.config.limits.max_event_size;
        let split = match text {
            None => Split::Events(Parser::new(is_stream, encoding, limit as usize)),
            Some(_) if encoding != encoding_rs::UTF_8 => {
                return refuse("split=none takes only UTF-8: convert the text");
            }
            Some(part) => Split::None(Cutter::new(limit as usize, part.offset, part.end.is_some())),
        };
        let usual_name = self.query().only("event")?.map(String::from);
        usual_name.as_deref().map_or(Ok(()), check_name)?;
        Ok(Body {
            pieces,
            split,
            rest: Some(Bytes::new()),
            usual_name,
            limit,
            idle_timeout: part.map_or(self.idle_timeout()?, |part| part.idle_timeout),
            held: self.channel.account.hold(Resource::Uploads, 0),
            failure: None,
        })
    }
}

impl Body<'_> {
    /// The next event, and those that have come with it. None at the body's end. Nothing is read between two calls, so
    /// a slow NATS slows the sender. `upload` is told of each piece.
    pub async fn next(&mut self, upload: Option<&Upload>) -> Result<Vec<Uploaded>, Failure> {
        let mut events = Vec::new();
        if self.failure.is_none() {
            self.failure = self.gather(&mut events, upload).await.err();
        }
        self.failure.take_if(|_| events.is_empty()).map_or(Ok(events), Err)
    }

    async fn gather(&mut self, events: &mut Vec<Uploaded>, upload: Option<&Upload>) -> Result<(), Failure> {
        let mut data = 0;
        loop {
            // Only the first event is sure of room.
            let is_full = events.len() >= Upload::MOST_EVENTS || data >= BATCH_BYTES;
            if is_full || !events.is_empty() && self.hold(data + events.len() * EVENT_OVERHEAD).is_err() {
                return Ok(());
            }
            if let Some(event) = self.next_event()? {
                data += event.data.len();
                events.push(event);
                continue;
            }
            let Some(rest) = &self.rest else { return Ok(()) };
            if rest.is_empty() {
                let piece = match self.pieces.next().now_or_never() {
                    Some(piece) => piece,
                    None if !events.is_empty() => return Ok(()),
                    None => {
                        self.hold(0)?;
                        let next = timeout(self.idle_timeout, self.pieces.next());
                        let piece = next.await.map_err(|_| idle(self.idle_timeout))?;
                        // A large piece shows a sender with more to come, and is worth a write of its own.
                        if piece
                            .as_ref()
                            .is_some_and(|piece| piece.as_ref().is_ok_and(|piece| piece.len() < BASE_SHARE))
                        {
                            cadence::wait_for_others().await;
                        }
                        piece
                    }
                };
                let broken = |error| Kind::BadRequest.because(format_args!("the body is broken: {error}"));
                self.rest = piece.transpose().map_err(broken)?;
                if let Some(upload) = upload {
                    upload.hear_sender().await?;
                }
            }
            shares::pace().await;
            // The last step takes the whole piece, which would otherwise keep the connection's buffer alive.
            let step = self.rest.as_mut().map(|rest| if rest.len() > STEP { rest.split_to(STEP) } else { take(rest) });
            match &mut self.split {
                Split::Events(parser) => parser.push(step.as_deref()),
                Split::None(cutter) => cutter.push(step.as_deref()),
            }
            if events.is_empty() {
                self.hold(0)?;
            }
        }
    }

    /// Counts what is read and not yet parsed, and `more`.
    fn hold(&mut self, more: usize) -> Result<(), Refusal> {
        let parsing = match &self.split {
            Split::Events(parser) => parser.held(),
            Split::None(cutter) => cutter.held(),
        };
        let wanted = (parsing + self.rest.as_ref().map_or(0, Bytes::len) + more).saturating_sub(BASE_SHARE);
        match wanted.checked_sub(self.held.amount()) {
            Some(more @ 1..) => self.held.grow(more)?,
            _ => self.held.resize(wanted),
        }
        Ok(())
    }

    fn next_event(&mut self) -> Result<Option<Uploaded>, Failure> {
        let event = match &mut self.split {
            Split::Events(parser) => parser.next(),
            Split::None(cutter) => cutter.next(),
        };
        let Some(mut event) = event.map_err(|fault| self.failure_of(&fault))? else { return Ok(None) };
        match event.name.trim() {
            "" => event.name = self.usual_name.clone().unwrap_or_default(),
            name => event.name = check_name(name).map(|()| name.to_owned())?,
        }
        Ok(Some(event))
    }

    fn failure_of(&self, fault: &Fault) -> Failure {
        match *fault {
            Fault::TooLarge => batch::too_large(self.limit).with(json!({ "maxEventSize": self.limit })).into(),
            Fault::NoField { line, character } => Failure::SourceFailed(Kind::BadRequest.because(format_args!(
                "line {line} of the event stream is neither a field nor a comment, as when its source reports an error \
                in place of an event: its field name has {}",
                quoted(character.encode_utf8(&mut [0; 4]))
            ))),
            Fault::EndsInsideALine => Failure::EndsInsideALine(
                Kind::BadRequest.because("the event stream ends inside a line, as when its source was cut off"),
            ),
            Fault::NotUtf8 => Kind::BadRequest.because("split=none takes only UTF-8, and the text is UTF-16").into(),
        }
    }
}
