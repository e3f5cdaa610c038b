//! A feed as its readers see it: the live end and the past behind one set of questions.

use std::{
    any::Any,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{
    sync::futures::Notified,
    time::{Instant, sleep, timeout_at},
};

use super::{
    live::{LiveEnd, MarkerObserver, SECOND_LOOK},
    memory::Memory,
    starvation::Starvation,
};
use crate::{
    history::{Lane, Page, PageReader, Scanner, Snapshots, Timeline, View, Want},
    log::{ChannelLog, Error},
    protocol::{
        filter::Filter,
        position::{Gap, Position},
    },
};

/// The pump is usually a moment behind the server, and cheaper to wait for than to overtake.
const PUMP_PATIENCE: Duration = Duration::from_millis(250);

pub struct Feed {
    pub log: Arc<ChannelLog>,
    pub memory: Arc<Memory>,
    pub(super) live: Arc<LiveEnd>,
    pub(super) pages: PageReader,
    pub(super) snapshots: Snapshots,
}

impl Feed {
    pub fn new(log: ChannelLog, memory: &Arc<Memory>) -> Self {
        let (ring, log) = (memory.new_ring(&log.account), Arc::new(log));
        let scanner = Arc::new(Scanner::new(&log, &ring.read().large));
        let live = Arc::new(LiveEnd::new(&log, ring));
        let (pages, snapshots) =
            (PageReader::new(&scanner, live.clone(), &memory.pages), Snapshots::new(&scanner, live.clone()));
        Self { log, memory: memory.clone(), live, pages, snapshots }
    }

    pub fn is_up(&self) -> bool {
        self.live.session.get().is_ok() && !self.is_in_doubt()
    }

    /// Whether it hasn't shown for [`DOUBT`](super::DOUBT) that it is current.
    pub fn is_in_doubt(&self) -> bool {
        self.live.health.is_in_doubt.load(Ordering::Relaxed)
    }

    /// Set while the feed has been unable, for too long, to show that it is current.
    pub fn starvation(&self) -> Option<Starvation> {
        self.live.health.starvation.get()
    }

    /// The epoch, which counts the stream's resets, and the last position that the feed has read.
    pub fn head(&self) -> (u32, Position) {
        self.live.head()
    }

    /// Ends when the head first moves after this call.
    pub fn advanced(&self) -> Notified<'_> {
        self.live.advanced.notified()
    }

    /// Has every stream and poll look at the channel again.
    pub fn wake_everybody(&self) {
        self.live.wake_everybody();
    }

    /// A traced event's span ends when each worker that sweeps the feed has sent it.
    pub fn count_worker(&self, is_sweeping: bool) {
        match is_sweeping {
            true => self.live.workers.fetch_add(1, Ordering::Relaxed),
            false => self.live.workers.fetch_sub(1, Ordering::Relaxed),
        };
    }

    /// The feed's one observer of markers, which the first call makes. `None` if it has one of another type.
    pub fn observer<T: MarkerObserver>(&self, new: impl FnOnce() -> Arc<T>) -> Option<Arc<T>> {
        let observer: Arc<dyn Any + Send + Sync> = self.live.observer.get_or_init(|| new()).clone();
        observer.downcast().ok()
    }

    /// The events that follow `after`, if the ring has any and none is missing.
    pub fn recent(&self, after: u64) -> Option<Arc<Page>> {
        self.live.ring.read().read(after)
    }

    /// The stream as its leader has it now.
    pub fn view(&self) -> impl Future<Output = Result<View, Error>> {
        self.live.view()
    }

    /// Judges a client's position, and gives the view that the verdict holds for.
    pub async fn judge(&self, position: Position, filter: &Filter) -> Result<(View, Result<(), Gap>), Error> {
        let mut view = self.view().await?;
        if view.stream.replicated && position.sequence > view.stream.last_sequence {
            sleep(SECOND_LOOK).await;
            view = self.view().await?;
        }
        let (stream, in_ring) = (&view.stream, self.live.ring.read().time_of(position.sequence));
        // The replay needs these pages anyway.
        let want = Want { of: Some(filter), since: view.freshness(position.sequence), lane: Lane::Short };
        let stored_time = if !(stream.first_sequence.max(1)..=stream.last_sequence).contains(&position.sequence) {
            None
        } else if position == Position::end_of(stream) {
            Some(position.time)
        } else if in_ring.is_some() {
            in_ring
        } else {
            match self.page(position.sequence - 1, want).await?.and_then(|page| page.time_of(position.sequence)) {
                Some(time) => Some(time),
                None => Box::pin(self.log.stored_time(position, stream)).await?,
            }
        };
        let verdict = position.judge(stream, stored_time);
        let is_unproven = verdict.is_ok() && stored_time.is_none() && position.time != 0;
        let was_reset = is_unproven && self.has_trace_of_reset(position, in_ring, want).await?;
        Ok((view, if was_reset { Err(Gap::Reset) } else { verdict }))
    }

    /// Once a position's event is gone, the stream's state may not show a reset since. The feed may have seen it, or
    /// the next event may contradict the position. `in_ring` is the time that the ring has under its sequence.
    async fn has_trace_of_reset(
        &self,
        position: Position,
        in_ring: Option<u64>,
        want: Want<'_>,
    ) -> Result<bool, Error> {
        if position.time < self.live.ring.read().reset_at || in_ring.is_some_and(|time| time > position.time) {
            return Ok(true);
        }
        let page = self.page(position.sequence, want).await?;
        let next = page.as_ref().and_then(|page| page.events_after(position.sequence).first());
        Ok(next.is_some_and(|next| position.is_contradicted_by(next.position)))
    }

    /// A page that reaches past `after`, or `None` if nothing is known to follow.
    pub async fn page(&self, after: u64, want: Want<'_>) -> Result<Option<Arc<Page>>, Error> {
        if after >= self.live.furthest().1.sequence {
            return Ok(None);
        }
        if want.since.is_none() {
            let mut deadline = None;
            while let advanced = self.advanced()
                && self.head().1.sequence <= after
                && timeout_at(*deadline.get_or_insert_with(|| Instant::now() + PUMP_PATIENCE), advanced).await.is_ok()
            {
            }
            if let Some(page) = self.recent(after) {
                return Ok(Some(page));
            }
        }
        Box::pin(self.pages.read(after, want)).await
    }
}
