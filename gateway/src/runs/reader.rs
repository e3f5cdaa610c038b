//! A reader of one run: where it starts, what it takes, and what is left for it after a gap.

use std::{borrow::Cow, sync::Arc};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{
    following::Following,
    leases::{Interest, Leases},
    markers::Markers,
    past::Past,
    tally::{Count, Tally},
    waiting::Waiting,
};
use crate::{
    feed::{Choice, Cursor, Feed, Resumed, Selector},
    history::View,
    log::Error,
    protocol::{
        event::Event,
        position::{Gap, Position},
        request::ReadRequest,
        run::{Marker, Outcome, Part, RunChoice, suffix},
    },
};

#[derive(Clone)]
struct RunReader {
    following: Following,
    tally: Tally,
    /// Set if its request names a run.
    named: Option<Arc<Waiting>>,
    interest: Interest,
}

/// As [`Cursor::open`]. `None` if there is no run to follow.
pub async fn open_cursor(
    feed: &Arc<Feed>,
    request: &ReadRequest,
    choice: RunChoice,
    id: Option<&str>,
) -> Result<Option<(Cursor, Option<Gap>)>, Error> {
    let interest = Leases::of(feed)?.interest(markers(feed, request).topic);
    let named = request.awaited.as_ref().map(|run| Arc::new(Waiting::new(run, id)));
    let mut reader = RunReader { following: Following::ANY, tally: Tally::AT_START, named, interest };
    let (id, position) = match id.map(|id| (id, id.parse::<Position>())) {
        Some((id, Ok(_))) if id.ends_with(suffix::ENDED) => return Ok(None),
        // One that still waits for its named run has had nothing, and so begins anew.
        Some((id, Ok(position))) if choice != RunChoice::Named || !id.ends_with(suffix::WAITING) => (id, position),
        unusable => {
            let gap = unusable.and_then(|(_, position)| position.err());
            let Some((following, position, view)) = reader.begin(feed, request, choice).await? else { return Ok(None) };
            let following = if gap.is_some() { past_a_gap(following, request) } else { following };
            return Ok(Some((Cursor::selecting(reader.at(following, position, view), false), gap)));
        }
    };
    let (view, verdict) = feed.judge(position, &request.filter).await?;
    let run = reader.run_at(markers(feed, request), position.sequence, view.stream.now).await?;
    let may_have_found_none = choice == RunChoice::Latest && run.is_none_or(|run| run < view.stream.first_sequence);
    reader.following = match run {
        _ if id.ends_with(suffix::WAITING) && may_have_found_none => Following::ANY,
        _ if id.ends_with(suffix::WAITING) => Following::Waiting(position.sequence),
        Some(run) => Following::Run(run),
        None => Following::Ended(Outcome::Aborted),
    };
    if let (Following::Run(run), Ok(())) = (reader.following, verdict) {
        let past = Past::new(feed, markers(feed, request).topic, run, position.sequence, &view.stream);
        reader.tally = Tally::at(&past).await?;
    }
    Ok(Some(match verdict.err().or(reader.outcome().map(|_| Gap::Unknown)) {
        None => (Cursor::selecting(reader.at(reader.following, position, view), false), None),
        Some(gap) => {
            (Cursor::selecting(reader.after_gap(feed, request, (position, gap), view).await?, true), Some(gap))
        }
    }))
}

fn markers<'a>(feed: &'a Feed, request: &'a ReadRequest) -> Markers<'a> {
    Markers { log: &feed.log, topic: request.filter.topics.first().map_or("", |topic| topic.as_str()) }
}

/// A reader that can't be told of a gap must get no more.
fn past_a_gap(following: Following, request: &ReadRequest) -> Following {
    if request.encoding.can_tell_gaps() { following } else { Following::Ended(Outcome::Aborted) }
}

impl RunReader {
    fn at(&self, following: Following, position: Position, view: View) -> Resumed {
        Resumed { selector: Box::new(Self { following, ..self.clone() }), position, view }
    }

    /// Where a reader with no id starts. `None` if there is no run to follow.
    async fn begin(
        &self,
        feed: &Feed,
        request: &ReadRequest,
        choice: RunChoice,
    ) -> Result<Option<(Following, Position, View)>, Error> {
        // The view comes first, so that a run that starts between the two questions is past its end.
        let view = feed.view().await?;
        let last = self.interest.leases.watch_last(markers(feed, request), view.stream.now).await?;
        let run = match (choice, &self.named) {
            (_, Some(named)) => markers(feed, request).of_named(&named.id, last.as_ref()).await?,
            (RunChoice::Open, _) if last.as_ref().is_none_or(|last| !last.is_open()) => return Ok(None),
            (RunChoice::Next, _) => None,
            _ => last.clone().filter(|last| !last.is_from_before_a_reset()),
        };
        let end = Position::end_of(&view.stream);
        // A named run that was cancelled in advance, or that a reset has taken, has only an end.
        if let Some(number) = run.as_ref().filter(|last| last.is_from_before_a_reset()).map(|last| last.marker.run) {
            let outcome = if number == 0 { Outcome::Cancelled } else { Outcome::Aborted };
            return Ok(Some((Following::Ended(outcome), end, view)));
        }
        Ok(Some(match run.map(|last| last.marker.run).filter(|run| *run <= end.sequence) {
            Some(run) => (Following::Run(run), Position::bare(run), view),
            None if last.is_none() && choice == RunChoice::Latest => (Following::ANY, end, view),
            None => (Following::Waiting(end.sequence), end, view),
        }))
    }

    /// The run that was open at this sequence, as far as the markers that are retained tell. `None` also if the request
    /// names another.
    async fn run_at(&self, markers: Markers<'_>, sequence: u64, now: u64) -> Result<Option<u64>, Error> {
        let witness = match self.interest.leases.watch_last(markers, now).await? {
            Some(last) if last.sequence > sequence => markers.after(sequence).await?,
            last => last.filter(|last| last.is_open()),
        };
        let witness = witness.filter(|witness| self.named.as_ref().is_none_or(|named| witness.is_of(&named.id)));
        Ok(witness.map(|witness| witness.marker.run).filter(|run| *run <= sequence))
    }

    fn waiting(&self) -> Option<&Waiting> {
        self.named.as_deref().filter(|_| matches!(self.following, Following::Waiting(_)))
    }
}

impl Selector for RunReader {
    fn choose(&mut self, event: &Event) -> Choice {
        let (part, sequence) = (event.part, event.position.sequence);
        match (self.waiting(), part) {
            (Some(waiting), Part::Marker(Marker { run, end, .. })) if event.data() == waiting.id.as_str() => {
                self.following = match run {
                    0 => Following::Ended(Outcome::Cancelled),
                    // Its writer has found that the stream has lost it.
                    _ if end.is_some() && run >= sequence => Following::Ended(Outcome::Aborted),
                    _ => Following::Run(run),
                };
                return if (1..sequence).contains(&run) { Choice::GoBackTo(run) } else { Choice::Skip };
            }
            (Some(_), _) | (_, Part::Marker(Marker { run: 0, .. })) => return Choice::Skip,
            _ => {}
        }
        if let Some(run) = self.following.has_missed_the_start(part, sequence) {
            self.following = Following::Run(run);
            return Choice::GoBackTo(run);
        }
        if self.following.would_join_after_a_reset(part, sequence) {
            // Its upload is about to be aborted, and what is left would look like the run's beginning.
            self.following = Following::Ended(Outcome::Aborted);
        }
        let before = self.following;
        let is_own = self.following.admits(part);
        if let (Following::Waiting(_), Following::Run(run), true) = (before, self.following, is_own) {
            self.interest.leases.watch_unmarked(run, event);
        }
        let is_complete = self.following.outcome() == Some(Outcome::Complete);
        match (is_own || is_complete).then(|| self.tally.count(event.serial(), sequence)) {
            Some(Count::Next) if is_own => Choice::Take,
            Some(Count::SomeAreMissing) => {
                // After the gap it is aborted, also if it was only waiting for this run.
                self.following = if let (Following::Waiting(_), Part::Event(run) | Part::Marker(Marker { run, .. })) =
                    (before, part)
                {
                    Following::Run(run)
                } else {
                    before
                };
                Choice::Reset
            }
            _ => Choice::Skip,
        }
    }

    fn outcome(&self) -> Option<Outcome> {
        self.following.outcome()
    }

    fn id_suffix(&self) -> Cow<'static, str> {
        match self.following {
            Following::Waiting(_) => self.waiting().map_or(suffix::WAITING.into(), |named| named.id_suffix().into()),
            Following::Run(_) => "".into(),
            Following::Ended(_) => suffix::ENDED.into(),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.waiting().map(|waiting| waiting.deadline)
    }

    /// Goes on with what is left of the run. One whose end can't be known any more counts as aborted.
    fn after_gap<'a>(
        &'a self,
        feed: &'a Feed,
        request: &'a ReadRequest,
        (position, gap): (Position, Gap),
        view: View,
    ) -> BoxFuture<'a, Result<Resumed, Error>> {
        Box::pin(async move {
            let (first, end) = (view.stream.first_sequence.saturating_sub(1), Position::end_of(&view.stream));
            if let Some(waiting) = self.waiting() {
                // The gap may hide its run's start, so it looks for that again.
                let begun = self.begin(feed, request, RunChoice::Named).await?;
                let (following, start, view) = begun.unwrap_or((self.following, end, view));
                let gives_up = matches!(following, Following::Waiting(_)) && waiting.deadline <= Instant::now();
                let following = if gives_up { Following::Ended(Outcome::Aborted) } else { following };
                return Ok(self.at(past_a_gap(following, request), start, view));
            }
            let start = match gap {
                Gap::Expired if position.sequence >= first => position,
                Gap::Expired => Position::bare(first),
                _ => end,
            };
            let open_there = self.run_at(markers(feed, request), start.sequence, view.stream.now).await?;
            let following = match (self.following, gap) {
                (Following::Run(run), Gap::Expired) if open_there == Some(run) => Following::Run(run),
                (Following::Waiting(after), _) => Following::Waiting(after.min(start.sequence)),
                _ => Following::Ended(Outcome::Aborted),
            };
            Ok(Self { tally: Tally::after_gap(end.sequence), ..self.clone() }.at(
                past_a_gap(following, request),
                start,
                view,
            ))
        })
    }

    fn boxed(&self) -> Box<dyn Selector> {
        Box::new(self.clone())
    }
}
