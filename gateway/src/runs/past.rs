//! What a run has stored up to some sequence.

use std::sync::Arc;

use crate::{
    feed::Feed,
    history::{Lane, Page, Want},
    log::{
        Error, StreamState,
        format::{self, StoredMarker},
    },
    protocol::{
        event::Event,
        filter::Filter,
        run::{Extent, Part, Serial},
    },
};

/// Each look back spans this many times as many sequences as the last.
const WIDENING: u64 = 32;

pub struct Past<'a> {
    feed: &'a Feed,
    filter: Filter,
    run: u64,
    pub through: u64,
    /// The stream holds nothing of the run up to this sequence.
    pub floor: u64,
}

pub enum Last {
    Event(Arc<Event>),
    /// The stream no longer holds messages among which it may have been.
    Lost,
    NoneSinceTheStart,
}

impl<'a> Past<'a> {
    /// `stream` must be from a view that was taken once `through` was stored.
    pub fn new(feed: &'a Feed, topic: &str, run: u64, through: u64, stream: &StreamState) -> Self {
        let filter = Filter::of_runs(topic);
        Self { feed, filter, run, through, floor: run.max(stream.first_sequence.saturating_sub(1)) }
    }

    pub async fn page(&self, after: u64) -> Result<Option<Arc<Page>>, Error> {
        self.feed.page(after, Want { of: Some(&self.filter), since: None, lane: Lane::Short }).await
    }

    /// The run's events in a page, past `after` and up to `through`.
    pub fn events<'p>(&self, page: &'p Page, after: u64, through: u64) -> impl Iterator<Item = &'p Arc<Event>> {
        let events = page.events_after(after).iter().take_while(move |event| event.position.sequence <= through);
        events.filter(|event| event.part == Part::Event(self.run) && self.filter.wants(event))
    }

    /// The run's last event that is `meant`. JetStream can't read backwards, so this looks in ever longer stretches.
    pub async fn last(&self, meant: impl Fn(&Event) -> bool) -> Result<Last, Error> {
        let (mut end, mut span) = (self.through, 1);
        while end > self.floor {
            let (start, mut last) = (end.saturating_sub(span).max(self.floor), None);
            let mut after = start;
            while after < end
                && let Some(page) = self.page(after).await?
            {
                let found = self.events(&page, after, end).filter(|event| meant(event)).last();
                // What is missing may have been the run's.
                let has_later_hole = page
                    .missing
                    .as_ref()
                    .is_some_and(|missing| missing.last > found.map_or(after, |event| event.position.sequence));
                last = if has_later_hole { Some(Last::Lost) } else { found.cloned().map(Last::Event).or(last) };
                after = page.end.sequence;
            }
            if let Some(last) = last {
                return Ok(last);
            }
            (end, span) = (start, span.saturating_mul(WIDENING));
        }
        Ok(if self.floor == self.run { Last::NoneSinceTheStart } else { Last::Lost })
    }
}

/// How much the run has whose last marker is `last`. If it is open, its writer may have added more since.
pub async fn extent(feed: &Feed, topic: &str, last: &StoredMarker) -> Result<Extent, Error> {
    let (known, run, log) = (last.details.stored, last.marker.run, &feed.log);
    if last.has_full_count {
        return Ok(known);
    }
    let serial = match log.last_message(&format::event_subject(&log.subject_prefix, topic)).await? {
        Some(event) if event.sequence > run && format::run_of(&event) == Some(run) => format::serial_of(&event),
        // The topic has had an ordinary event since, or another run.
        Some(event) if event.sequence > run => {
            let through = if last.is_open() { event.sequence } else { last.sequence };
            let view = feed.view().await?;
            match Box::pin(Past::new(feed, topic, run, through, &view.stream).last(|_| true)).await? {
                Last::Event(event) => event.serial(),
                Last::Lost | Last::NoneSinceTheStart => None,
            }
        }
        _ => None,
    };
    Ok(serial.map_or(known, Serial::extent).max(known))
}
