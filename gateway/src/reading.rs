//! What streams and polls do alike once they are admitted, with no HTTP in it.

mod poll;

use std::sync::Arc;

pub use self::poll::Gathered;
use crate::{
    feed::{Cursor, Feed},
    log::Error,
    protocol::{
        position::Gap,
        request::{ReadRequest, Start},
    },
    runs,
};

pub enum Place {
    /// The gap tells why the reader's id wouldn't do.
    At(Cursor, Option<Gap>),
    /// The request names a run, and there is none to follow.
    NoRun,
}

/// Finds a reader's place in the feed: at its `id`, or else where its request starts.
pub async fn open(feed: &Arc<Feed>, request: &ReadRequest, id: Option<&str>) -> Result<Place, Error> {
    let opened = match request.start {
        Start::Run(choice) => Box::pin(runs::open_cursor(feed, request, choice, id)).await?,
        _ => Some(Cursor::open(feed, request, id).await?),
    };
    Ok(opened.map_or(Place::NoRun, |(cursor, gap)| Place::At(cursor, gap)))
}
