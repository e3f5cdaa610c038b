//! Reads a request's body as text, within a size, a time and the gateway's memory for bodies.

pub mod encoding;
pub mod stranger;

use std::pin::Pin;

use actix_web::{HttpRequest, error::PayloadError, http::header, web};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::Peekable};
use tokio::time::{Instant, timeout, timeout_at};

use self::encoding::Compression;
use super::{call::Call, caller};
use crate::{
    link::PATIENCE,
    protocol::refusal::{Kind, Refusal},
    shares::{Held, Resource, pace},
};

/// Less than this doesn't count as progress, or a byte now and then would hold a connection for days.
const PROGRESS: usize = 1024;

pub type Payload = Peekable<web::Payload>;

pub struct Body {
    /// UTF-8, with no byte-order mark.
    pub text: Bytes,
    _held: Held,
}

impl Call<'_> {
    pub(super) async fn body(
        &self,
        payload: &mut Payload,
        resource: Resource,
        limit: usize,
        too_large: impl Fn() -> Refusal,
    ) -> Result<Body, Refusal> {
        let compression = Compression::of(self.request.headers())?;
        let most = compression.map_or(limit, |_| Compression::most_bytes_for(limit));
        if declared_length(self.request).is_some_and(|length| length > most) {
            return Err(too_large());
        }
        let account = &self.channel.account;
        let (mut bytes, mut held, mut mark) = (Vec::new(), account.hold(resource, 0), None);
        loop {
            // Most bodies have come with their head, and need no timer.
            let piece = match payload.next().now_or_never() {
                Some(piece) => piece,
                None => {
                    let (deadline, _) = *mark.get_or_insert_with(|| (Instant::now() + PATIENCE, bytes.len()));
                    timeout_at(deadline, payload.next()).await.map_err(|_| late())?
                }
            };
            let Some(piece) = piece else { break };
            let piece = piece.map_err(|error| Kind::BadRequest.because(format_args!("the body is broken: {error}")))?;
            if bytes.len() + piece.len() > most {
                return Err(too_large());
            }
            if !bytes.is_empty() {
                pace().await;
            }
            held.grow(piece.len())?;
            bytes.extend_from_slice(&piece);
            mark.take_if(|(_, length)| bytes.len() >= *length + PROGRESS);
        }
        if let Some(compression) = compression {
            bytes = Box::pin(compression.undo(&bytes, limit, |more| held.grow(more))).await?.ok_or_else(too_large)?;
            held.resize(bytes.len());
        }
        let (length, content_type) = (bytes.len(), self.request.headers().get(header::CONTENT_TYPE).cloned());
        let decode = move || {
            encoding::text(bytes.into(), content_type.as_ref().and_then(|value| str::from_utf8(value.as_bytes()).ok()))
        };
        Ok(Body { text: account.offload_if_large(length, decode).await?, _held: held })
    }
}

/// Takes nothing from the body. In chunks and in HTTP/2, only its end tells that there is none.
pub async fn is_absent(request: &HttpRequest, payload: &mut Payload) -> Result<bool, Refusal> {
    if declared_length(request).is_some_and(|length| length > 0) {
        return Ok(false);
    }
    timeout(PATIENCE, first_piece(payload)).await.map(|piece| piece.is_none()).map_err(|_| late())
}

/// Waits for the body's first bytes, and leaves them to be read. `None` if it has none.
pub async fn first_piece(payload: &mut Payload) -> Option<&Result<Bytes, PayloadError>> {
    let mut payload = Pin::new(payload);
    while payload.as_mut().next_if(|piece| piece.as_ref().is_ok_and(Bytes::is_empty)).await.is_some() {}
    payload.peek().await
}

pub fn declared_length(request: &HttpRequest) -> Option<usize> {
    caller::header(request, header::CONTENT_LENGTH)?.parse().ok()
}

fn late() -> Refusal {
    Kind::Timeout.because("the body made no progress within the limit of 30 s")
}
