//! Reads the small body of a caller who has proved nothing yet.
//!
//! Only a body that is waiting for its rest counts toward a share. So strangers who never finish theirs can't keep out
//! the usual one, which comes in one piece.

use std::{sync::Arc, time::Duration};

use actix_web::{HttpRequest, http::header};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::encoding::{self, Compression};
use crate::{
    http::{
        body::{Payload, declared_length},
        caller,
    },
    protocol::refusal::{Kind, Refusal},
    shares::{Account, Resource, pace},
};

const PATIENCE: Duration = Duration::from_secs(10);
/// What a head has beyond this counts with its body.
const USUAL_HEAD: usize = 8192;

/// Gives UTF-8. `what` is the subject of a refusal, as in "a list of subscriptions".
pub async fn read(
    request: &HttpRequest,
    payload: &mut Payload,
    account: &Arc<Account>,
    (what, limit): (&str, usize),
) -> Result<Bytes, Refusal> {
    let too_large = || Kind::TooLarge.because(format_args!("{what} has a limit of {} KiB", limit >> 10));
    if Compression::of(request.headers())?.is_some() {
        return Err(Kind::BadRequest.because(format_args!("{what} can't be compressed")));
    }
    let length = declared_length(request);
    if length.is_some_and(|length| length > limit) {
        return Err(too_large());
    }
    let (mut bytes, mut held, deadline) =
        (Vec::new(), account.hold(Resource::StrangersBodies, 0), Instant::now() + PATIENCE);
    // In HTTP/2, the end of a body may come some time after its last byte.
    while length != Some(bytes.len()) {
        let piece = match payload.next().now_or_never() {
            Some(piece) => piece,
            None => {
                let waiting = bytes.len() + caller::head_size(request.head()).saturating_sub(USUAL_HEAD);
                if waiting > 0 {
                    held.grow(waiting - held.amount())?;
                }
                let late = |_| Kind::Timeout.because(format_args!("{what} must arrive within {PATIENCE:?}"));
                timeout_at(deadline, payload.next()).await.map_err(late)?
            }
        };
        let Some(piece) = piece else { break };
        let piece = piece.map_err(|error| Kind::BadRequest.because(format_args!("the body is broken: {error}")))?;
        if bytes.len() + piece.len() > limit {
            return Err(too_large());
        }
        bytes.extend_from_slice(&piece);
        pace().await;
    }
    encoding::text(bytes.into(), caller::header(request, header::CONTENT_TYPE))
}
