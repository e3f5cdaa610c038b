//! An answer that counts against its channel's share until the last of it has been written.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use actix_web::{
    HttpResponse,
    body::{BodySize, MessageBody},
    http::header,
};
use bytes::Bytes;

use super::call::Call;
use crate::shares::{Held, Resource};

/// The HTTP/1 server copies what it is given into a buffer that it keeps, so it is given little at a time.
const PIECE: usize = 16 * 1024;

struct Counted {
    text: Vec<u8>,
    _held: Held,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

struct Pieces(Bytes);

impl MessageBody for Pieces {
    type Error = Infallible;

    fn size(&self) -> BodySize {
        BodySize::Sized(self.0.len() as u64)
    }

    fn poll_next(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Bytes, Infallible>>> {
        let length = self.0.len().min(PIECE);
        Poll::Ready((length > 0).then(|| Ok(self.0.split_to(length))))
    }
}

/// `held` is what was taken for it beforehand.
pub fn json_answer(text: Vec<u8>, mut held: Held) -> HttpResponse {
    held.resize(text.len());
    held.account().hold(Resource::Writes, text.len()).keep_for(Duration::from_secs(1));
    HttpResponse::Ok()
        .content_type("application/json")
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .body(Pieces(Bytes::from_owner(Counted { text, _held: held })))
}

/// For a reader of a run that there is none of. It stops an `EventSource` for good.
pub fn no_run() -> HttpResponse {
    HttpResponse::NoContent().insert_header((header::CACHE_CONTROL, "no-store")).finish()
}

impl Call<'_> {
    /// Call before making an answer. Near the memory limit, it waits while the channel has written its share.
    pub(super) async fn wait_to_write(&self) {
        drop(self.channel.account.wait_for(Resource::Writes, 1).await);
    }
}
