//! `GET /channels/{namespace}/{name}/events`: the same cursor as a stream's, for one answer.

mod watch;

use actix_web::HttpResponse;
use tokio::{
    task::yield_now,
    time::{Instant, sleep_until},
};

use self::watch::{Alarm, Review, WatchedPermit, if_any};
use super::{
    answer::{json_answer, no_run},
    call::Call,
    record,
};
use crate::{
    admission::Admitted,
    log::Error,
    process::trace::Span,
    protocol::{refusal::Refusal, request::ReadRequest},
    reading::{self, Gathered, Place},
    shares::Resource,
};

impl Call<'_> {
    pub(super) async fn poll(&self) -> Result<HttpResponse, Refusal> {
        let mut span = self.span("poll");
        let gathered = self.wait_for_events(&span).await;
        let Some(gathered) = gathered.inspect_err(|refusal| span.fail(refusal.kind.reason()))? else {
            return Ok(no_run());
        };
        let (answer, held) = gathered.finish();
        let (count, gap, metrics) = (answer.events.len(), answer.gap, &self.channel.metrics);
        span.set("tidegate.events", || count as i64);
        // An event weighs about twice its bytes.
        let body = self.channel.account.offload_if_large(held.amount() / 2, move || answer.to_json()).await;
        metrics.deliveries.inc_by(count as u64);
        metrics.sent_bytes.inc_by(body.len() as u64);
        gap.inspect(|gap| record::gap(self.state, self.request, metrics, *gap));
        Ok(json_answer(body, held))
    }

    /// `None` if the poll names a run, and there is none.
    async fn wait_for_events(&self, span: &Span) -> Result<Option<Gathered>, Refusal> {
        let (drain, query) = (&self.state.admission.drain, self.query());
        let (asked, limit, mut deadline) = (self.read_request()?, query.limit()?, Instant::now() + query.wait()?);
        let id = self.last_event_id()?;
        drain.refuse_once_begun()?;
        let Admitted { permit, topics } = self.admit_reader(&asked.filter, span).await?;
        let _seat = self.take_seat(self.client(&permit))?;
        let mut permit = WatchedPermit::new(self, permit);
        let request = ReadRequest { encoding: asked.encoding.for_poll(), ..asked.clone().with_topics(topics) };
        let feed = self.state.feed(&self.channel);
        let Place::At(cursor, gap) = reading::open(&feed, &request, id.as_deref()).await? else { return Ok(None) };
        let mut gathered = Gathered::new(&feed, cursor, gap);
        loop {
            let start = gathered.cursor.clone();
            gathered.gather(&feed, &request, limit).await?;
            if gathered.has_events() {
                self.wait_to_write().await;
            }
            let is_over = gathered.has_news() || Instant::now() >= deadline;
            // Before the looks that follow, so that a change after them ends it.
            let wait = if is_over { None } else { gathered.cursor.wait(&feed, &request.filter) };
            let settings = self.channel.settings.load_full();
            let alarm = if is_over { None } else { permit.alarm(&settings) };
            let alarm = alarm.as_ref().map(Alarm::set);
            if let Review::StartsOver =
                permit.review(self, &settings, (&asked.filter.topics, &request.filter), span).await?
            {
                return Ok(Some(Gathered::new(&feed, start, gap)));
            }
            if is_over || drain.has_begun() {
                return Ok(Some(gathered));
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
                () = sleep_until(gathered.cursor.deadline().map_or(deadline, |own| own.min(deadline))) => {}
                () = permit.expiry() => {}
                () = if_any(alarm) => {}
                () = drain.begun.cancelled() => {}
                // It is answered early, and its client asks again.
                () = self.channel.account.until_evicted(Resource::Seats) => deadline = Instant::now(),
            }
            gathered.cursor.end_wait(wait);
        }
    }
}
