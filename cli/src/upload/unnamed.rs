//! Writes the input as a run without a name, in one long request, for as long as a gateway of an earlier release runs.

use std::{io, sync::Arc};

use futures_util::stream;
use reqwest::{Body, Method, StatusCode};
use serde_json::Value;
use tokio::time::timeout;

use super::{
    pieces::Format,
    spool::Spool,
    writer::{KEEP_ALIVE, Stop},
};
use crate::remote::{Answer, Remote, note};

/// A line that is too long would end the run, so lines are folded at the default of `maxEventSize`.
const LONGEST_LINE: usize = 256 * 1024;

pub async fn write(remote: &Remote, spool: &Arc<Spool>, format: Format) -> Result<Value, Stop> {
    note("a gateway has no named runs yet, so the log goes in one request, which can't outlast its gateway");
    let pieces = stream::unfold(Some(spool.clone()), move |spool| async move {
        let spool = spool?;
        drop(timeout(KEEP_ALIVE, spool.news()).await);
        if format == Format::Lines {
            spool.fold(spool.batch(LONGEST_LINE).pieces, LONGEST_LINE);
        }
        let batch = spool.batch(LONGEST_LINE);
        spool.forget(batch.pieces);
        let piece = match spool.fault() {
            Some(fault) => Err(io::Error::other(fault)),
            None => Ok(if batch.body.is_empty() { ":\n".to_owned() } else { batch.body }),
        };
        Some((piece, (!batch.is_last).then_some(spool)))
    });
    let request = remote.request(Method::POST).header("content-type", "text/event-stream");
    let answer = request.body(Body::wrap_stream(pieces)).send().await;
    let answer = Answer::read(answer.map_err(|error| Stop::Failed(remote.unreachable(error)))?).await;
    match answer.status {
        StatusCode::CREATED => Ok(answer.json),
        StatusCode::CONFLICT if answer.refusal().to_string().starts_with("the run was cancelled") => {
            Err(Stop::Cancelled)
        }
        _ => Err(Stop::Failed(answer.refusal())),
    }
}
