//! A topic's runs, newest first. Each run's first marker names the marker before it, so this goes back along those.

use std::{str::FromStr, sync::Arc, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use super::{leases::Leases, markers::Markers, past};
use crate::{
    feed::Feed,
    log::{Error, format::StoredMarker},
    protocol::{
        event::rfc3339,
        position::Position,
        refusal::Refusal,
        request::invalid,
        run::{Outcome, RunId},
    },
};

/// A list that has taken this long is given as far as it has got.
const PATIENCE: Duration = Duration::from_secs(2);
/// Follows the position of a run's start. No run's id has a dot.
const START: &str = ".run";

#[derive(Serialize)]
pub struct List {
    runs: Vec<Entry>,
    before: Option<String>,
}

#[derive(Serialize)]
struct Entry {
    id: Option<RunId>,
    started: Option<String>,
    events: u64,
    end: Option<Outcome>,
}

/// The run that a page of the list follows.
pub enum Before {
    Start(Position),
    Id(RunId),
}

impl FromStr for Before {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let before = match text.strip_suffix(START) {
            Some(position) => position.parse().ok().map(Self::Start),
            None => text.parse().ok().map(Self::Id),
        };
        before.ok_or_else(|| invalid("before", text, "the before of an earlier answer, or a run's id"))
    }
}

/// `make_room` is called before each run is added.
pub async fn list(
    feed: &Arc<Feed>,
    topic: &str,
    before: Option<Before>,
    limit: usize,
    mut make_room: impl FnMut() -> Result<(), Refusal>,
) -> Result<List, Refusal> {
    let (markers, deadline) = (Markers { log: &feed.log, topic }, Instant::now() + PATIENCE);
    let now = feed.view().await?.stream.now;
    let mut next = match before {
        None => markers.settle(Leases::of(feed)?.watch_last(markers, now).await?, now).await?,
        Some(Before::Start(position)) => {
            let start = markers.at(position.sequence).await?.filter(|start| start.time == position.time);
            preceding(markers, start.as_ref()).await?
        }
        Some(Before::Id(id)) => match markers.of_named(&id, markers.last().await?.as_ref()).await? {
            Some(last) => preceding(markers, start_of(markers, &last).await?.as_ref()).await?,
            None => None,
        },
    };
    let mut runs = Vec::new();
    while let Some(last) = next.filter(|last| !last.is_from_before_a_reset()) {
        make_room()?;
        let (start, events) = (start_of(markers, &last).await?, past::extent(feed, topic, &last).await?.events);
        let id = last.details.id;
        runs.push(Entry { id, started: start.as_ref().map(|start| rfc3339(start.time)), events, end: last.marker.end });
        next = preceding(markers, start.as_ref()).await?;
        if let Some(start) = start.filter(|_| next.is_some() && (runs.len() >= limit || Instant::now() > deadline)) {
            let position = Position { sequence: start.sequence, time: start.time };
            return Ok(List { runs, before: Some(format!("{position}{START}")) });
        }
    }
    Ok(List { runs, before: None })
}

async fn start_of(markers: Markers<'_>, last: &StoredMarker) -> Result<Option<StoredMarker>, Error> {
    let start = if last.sequence == last.marker.run { Some(last.clone()) } else { markers.at(last.marker.run).await? };
    Ok(start.filter(|start| start.marker.run == start.sequence && start.sequence > 0))
}

/// The last marker of the run before the one that has this start.
async fn preceding(markers: Markers<'_>, start: Option<&StoredMarker>) -> Result<Option<StoredMarker>, Error> {
    markers.at(start.map_or(0, |start| start.previous)).await
}
