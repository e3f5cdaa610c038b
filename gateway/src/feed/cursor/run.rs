//! A cursor that follows one run: where it starts, what it takes, and what is left for it after a gap.

use std::sync::Arc;

use tidegate_core::nats::Error;

use super::{Cursor, Replay, Room};
use crate::{
    feed::{Feed, View},
    protocol::{
        event::Event,
        position::{Gap, Position},
        run::{Following, Outcome, Which, suffix},
        subscription::Subscription,
    },
};

fn topic(subscription: &Subscription) -> &str {
    subscription.topics.first().map_or("", |topic| topic.as_str())
}

impl Cursor {
    /// `None` if there is no run to follow.
    pub(super) async fn open_run(
        feed: &Feed,
        subscription: &Subscription,
        id: Option<&str>,
    ) -> Result<Option<(Self, Option<Gap>)>, Error> {
        let Some(id) = id else { return Ok(Self::begin_run(feed, subscription).await?.map(|cursor| (cursor, None))) };
        let position = match id.parse::<Position>() {
            Ok(_) if id.ends_with(suffix::ENDED) => return Ok(None),
            Ok(position) => position,
            Err(gap) => {
                let cursor = Self::begin_run(feed, subscription).await?;
                return Ok(cursor.map(|cursor| (cursor.with_gap(subscription), Some(gap))));
            }
        };
        let (view, verdict) = feed.judge(position, subscription).await?;
        let run = feed.run_at(topic(subscription), position.sequence, view.stream.now).await?;
        let may_have_found_none =
            subscription.run == Some(Which::Latest) && run.is_none_or(|run| run < view.stream.first_sequence);
        let following = match run {
            _ if id.ends_with(suffix::WAITING) && may_have_found_none => Following::ANY,
            _ if id.ends_with(suffix::WAITING) => Following::Waiting(position.sequence),
            Some(run) => Following::Run(run),
            None => Following::Ended(Outcome::Aborted),
        };
        let cursor = Self::following(following, position, &view, Replay::new(&view));
        Ok(Some(match verdict.err().or(following.outcome().map(|_| Gap::Unknown)) {
            None => (cursor, None),
            Some(gap) => (cursor.run_after_gap(feed, subscription, gap).await?, Some(gap)),
        }))
    }

    async fn begin_run(feed: &Feed, subscription: &Subscription) -> Result<Option<Self>, Error> {
        // The view comes first, so that a run that starts between the two questions is past its end.
        let view = feed.view().await?;
        let (last, replay) = (feed.watch_run(topic(subscription), view.stream.now).await?, Replay::new(&view));
        let run = match subscription.run {
            Some(Which::Open) if last.is_none_or(|last| !last.is_open()) => return Ok(None),
            Some(Which::Next) => None,
            _ => last.filter(|last| !last.is_from_before_a_reset()).map(|last| last.marker.run),
        };
        let (following, position) = match run.filter(|run| *run <= replay.end.sequence) {
            Some(run) => (Following::Run(run), Position::bare(run)),
            None if last.is_none() && subscription.run == Some(Which::Latest) => (Following::ANY, replay.end),
            None => (Following::Waiting(replay.end.sequence), replay.end),
        };
        Ok(Some(Self::following(following, position, &view, replay)))
    }

    fn following(following: Following, position: Position, view: &View, replay: Replay) -> Self {
        Self { run: Some(Box::new(following)), ..Self::replaying(position, view, replay) }
    }

    /// Goes on with what is left of the run. One whose end can't be known any more counts as aborted.
    pub(super) async fn run_after_gap(
        &self,
        feed: &Feed,
        subscription: &Subscription,
        gap: Gap,
    ) -> Result<Self, Error> {
        let view = feed.view().await?;
        let (first, end) = (view.stream.first_sequence.saturating_sub(1), Position::end_of(&view.stream));
        let start = if gap == Gap::Expired { Position::bare(first.max(self.position.sequence)) } else { end };
        let open_there = feed.run_at(topic(subscription), start.sequence, view.stream.now).await?;
        let following = match (self.run.as_deref(), gap) {
            (Some(&Following::Run(run)), Gap::Expired) if open_there == Some(run) => Following::Run(run),
            (Some(&Following::Waiting(after)), _) => Following::Waiting(after.min(start.sequence)),
            _ => Following::Ended(Outcome::Aborted),
        };
        let replay = Replay { takes_what_is_left: true, floating: true, ..Replay::new(&view) };
        Ok(Self::following(following, start, &view, replay).with_gap(subscription))
    }

    /// A reader of comments can't be told of a gap, and so must get no more.
    fn with_gap(self, subscription: &Subscription) -> Self {
        if subscription.comments {
            Self { run: Some(Box::new(Following::Ended(Outcome::Aborted))), ..self }
        } else {
            self
        }
    }

    pub fn follows_run(&self) -> bool {
        self.run.is_some()
    }

    /// Set once it has had all of its run.
    pub fn outcome(&self) -> Option<Outcome> {
        self.run.as_ref()?.outcome()
    }

    /// Moves through its topic's next events and markers while there is room, and tells whether it got past them all.
    pub fn take_of_run<'a>(
        &mut self,
        parts: impl IntoIterator<Item = &'a Arc<Event>>,
        envelope: bool,
        room: Room,
    ) -> (Vec<Arc<Event>>, bool) {
        let (mut events, mut bytes) = (Vec::new(), 0);
        let Some(following) = &mut self.run else { return (events, false) };
        for event in parts {
            if let Some(run) = following.has_missed_the_start(event.part, event.position.sequence) {
                (**following, self.position) = (Following::Run(run), Position::bare(run));
                return (events, false);
            }
            if following.would_join_after_a_reset(event.part, event.position.sequence) {
                // Its upload is about to be aborted, and what is left would look like the run's beginning.
                (**following, self.position) = (Following::Ended(Outcome::Aborted), event.position);
                return (events, false);
            }
            bytes += event.frame(envelope).len();
            if !events.is_empty() && (bytes > room.bytes || events.len() >= room.events) {
                return (events, false);
            }
            events.extend(following.admits(event.part).then(|| event.clone()));
            self.position = event.position;
            if following.outcome().is_some() {
                return (events, false);
            }
        }
        (events, true)
    }

    pub fn id(&self) -> String {
        let suffix = match self.run.as_deref() {
            Some(Following::Waiting(_)) => suffix::WAITING,
            Some(Following::Ended(_)) => suffix::ENDED,
            _ => "",
        };
        format!("{}{suffix}", self.position)
    }
}
