//! `GET /channels/{namespace}/{name}/events`: the same cursor as a stream's, for one answer.

mod clearance;

use std::{sync::Arc, time::Duration};

use actix_web::HttpResponse;
use serde::Serialize;
use serde_json::{Value, json};
use tidegate_core::nats::Error;
use tokio::{
    task::yield_now,
    time::{Instant, sleep_until},
};

use self::clearance::{Alarm, Clearance, Review, if_any};
use super::{Call, answer::json_answer, reader::no_run, record};
use crate::{
    feed::{
        Feed,
        cursor::{Cursor, Room, Step},
    },
    process::trace::Span,
    protocol::{
        event::{Described, Event},
        position::Gap,
        refusal::Refusal,
        subscription::Subscription,
    },
    shares::{Held, Resource},
};

/// An answer stops growing at this size, whatever its `limit`.
const MOST_BYTES: usize = 1 << 20;
/// A search for a rare topic in a long history stops after this, and gives how far it got.
const LONGEST_SEARCH: Duration = Duration::from_secs(10);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Answer<'a> {
    events: Vec<Described<'a>>,
    last_event_id: String,
    gap: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    end: Option<Value>,
}

struct Harvest {
    cursor: Cursor,
    gap: Option<Gap>,
    events: Vec<Arc<Event>>,
    held: Held,
}

impl Call<'_> {
    pub(super) async fn poll(&self) -> Result<HttpResponse, Refusal> {
        let mut span = self.span("poll");
        let harvest = self.wait_for_events(&span).await;
        let harvest = harvest.inspect_err(|refusal| span.fail(refusal.kind.reason()))?;
        let Some(Harvest { cursor, gap, events, held }) = harvest else { return Ok(no_run()) };
        let (count, metrics) = (events.len(), &self.channel.metrics);
        span.set("tidegate.events", || count as i64);
        let (last_event_id, end) = (cursor.id(), cursor.outcome().map(|outcome| json!({ "reason": outcome.reason() })));
        let encode = move || {
            let events = events.iter().map(|event| event.describe_with_id()).collect();
            let gap = gap.map(|gap| json!({ "reason": gap.reason() }));
            serde_json::to_vec(&Answer { events, last_event_id, gap, end }).unwrap_or_default()
        };
        // An event weighs about twice its bytes.
        let body = self.channel.account.offload_if_large(held.amount() / 2, encode).await;
        metrics.deliveries.inc_by(count as u64);
        metrics.sent_bytes.inc_by(body.len() as u64);
        gap.iter().for_each(|gap| record::gap(self.state(), self.request, metrics, *gap));
        Ok(json_answer(body, held))
    }

    async fn wait_for_events(&self, span: &Span) -> Result<Option<Harvest>, Refusal> {
        let (state, query) = (self.state(), self.query());
        let (asked, limit, mut deadline) = (self.subscription()?, query.limit()?, Instant::now() + query.wait()?);
        let id = self.last_event_id()?;
        self.refuse_while_draining()?;
        let key_generation = self.terms.gate.key_generation();
        let admission = self.admit(&self.terms, &asked.topics, Some(span)).await?;
        let _seat = self.take_seat(self.client(&admission))?;
        let mut clearance = Clearance::new(self, key_generation, admission.pass);
        let subscription = Subscription { topics: admission.topics, comments: false, ..asked.clone() };
        let feed = state.feed(&self.channel);
        let Some((cursor, gap)) = Cursor::open(&feed, &subscription, id.as_deref()).await? else { return Ok(None) };
        let empty =
            |cursor| Harvest { cursor, gap, events: Vec::new(), held: self.channel.account.hold(Resource::Answers, 0) };
        let mut harvest = empty(cursor);
        loop {
            let start = harvest.cursor.clone();
            self.gather(&mut harvest, &feed, &subscription, limit).await?;
            if !harvest.events.is_empty() {
                self.room_to_write().await;
            }
            let is_over = !harvest.events.is_empty()
                || harvest.gap.is_some()
                || harvest.cursor.outcome().is_some()
                || Instant::now() >= deadline;
            // Before the looks that follow, so that a change after them ends it.
            let wait = if is_over { None } else { harvest.cursor.wait(&feed, &subscription) };
            let terms = self.channel.terms.load_full();
            let alarm = if is_over { None } else { clearance.alarm(&terms) };
            let alarm = alarm.as_ref().map(Alarm::set);
            if let Review::Differs = clearance.review(self, &terms, (&asked.topics, &subscription.topics), span).await?
            {
                return Ok(Some(empty(start)));
            }
            let has_lost_runs = subscription.run.is_some() && terms.config.runs.is_none();
            if is_over || has_lost_runs || terms.retired.is_some() || state.drain.has_begun() {
                return Ok(Some(harvest));
            }
            if let Some(starvation) = feed.starvation() {
                self.channel.metrics.starved.inc(starvation.cause);
                return Err(Error::Interrupted(starvation.detail).into());
            }
            let Some(wait) = wait else {
                yield_now().await;
                continue;
            };
            tokio::select! {
                () = wait.woken() => {}
                () = sleep_until(deadline) => {}
                () = clearance.expiry() => {}
                () = if_any(alarm) => {}
                () = state.drain.begun.cancelled() => {}
                // It is answered early, and its client asks again.
                () = self.channel.account.until_evicted(Resource::Seats) => deadline = Instant::now(),
            }
            harvest.cursor.end_wait(wait);
        }
    }

    /// Takes what is there now. A gap is always the first thing in an answer.
    async fn gather(
        &self,
        harvest: &mut Harvest,
        feed: &Feed,
        subscription: &Subscription,
        limit: usize,
    ) -> Result<(), Refusal> {
        let (give_up, mut bytes) = (Instant::now() + LONGEST_SEARCH, 0);
        while harvest.events.len() < limit && bytes < MOST_BYTES && Instant::now() < give_up {
            harvest.cursor.arrive();
            let (mut cursor, room) =
                (harvest.cursor.clone(), Room { bytes: MOST_BYTES - bytes, events: limit - harvest.events.len() });
            match cursor.advance(feed, subscription, room).await? {
                Step::End => break,
                Step::Gap(_) if !harvest.events.is_empty() => break,
                Step::Gap(gap) => harvest.gap = harvest.gap.or(Some(gap)),
                Step::Events(events) => {
                    harvest.held.grow(events.iter().map(|event| event.weight).sum())?;
                    bytes += events.iter().map(|event| event.frame(subscription.envelope).len()).sum::<usize>();
                    harvest.events.extend(events);
                }
            }
            harvest.cursor = cursor;
            harvest.cursor.arrive();
            // On a busy channel there would be more to look through after every pause.
            if harvest.cursor.is_at_head(feed) {
                break;
            }
            yield_now().await;
        }
        Ok(())
    }
}
