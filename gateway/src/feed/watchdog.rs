//! Makes a feed show that it is current. A consumer's heartbeat is no proof: it goes on from a replica that is cut
//! off, and from a consumer that is paused. Only new events are, or the word of a leader that has its majority.

use std::{sync::atomic::Ordering, time::Duration};

use tidegate_core::nats::{Error, Load};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Feed, STARVATION, Starvation};
use crate::{process::clock, protocol::position::Position};

const PAUSE: Duration = Duration::from_secs(1);
/// How often the leader of a quiet stream is asked. With a single copy, heartbeats count in between.
const REPLICATED: Duration = Duration::from_millis(1900);
const SINGLE: Duration = Duration::from_secs(6);
/// How long a question waits for its turn. A look must end before it passes for a pause of the process.
const QUEUEING: Duration = Duration::from_millis(1500);
/// A sound feed shows that it is current sooner than this.
const DOUBT: Duration = Duration::from_secs(5);

struct Watchdog<'a> {
    feed: &'a Feed,
    head: (u32, Position),
    /// When the feed was last known to have, or be getting, every event.
    current: Instant,
    looked: Instant,
    asked: Instant,
    /// The leader has an event past the head.
    is_owed: bool,
}

pub async fn run(feed: &Feed) {
    let now = Instant::now();
    let mut watchdog = Watchdog { feed, head: feed.head(), current: now, looked: now, asked: now, is_owed: false };
    let (mut sessions, mut trouble) = (feed.session.subscribe(), Error::TimedOut);
    loop {
        let (began, deadline) = (Instant::now(), watchdog.current + STARVATION);
        let next_look = async {
            drop(timeout(PAUSE, sessions.changed()).await);
            watchdog.look().await
        };
        tokio::select! {
            biased;
            outcome = next_look => trouble = outcome.err().unwrap_or(trouble),
            () = sleep_until(deadline), if began < deadline => {}
        }
        if began.elapsed() > STARVATION / 2 {
            // The process itself stood still, which says nothing of the feed.
            watchdog.current = Instant::now();
        }
        feed.is_in_doubt.store(watchdog.current.elapsed() >= DOUBT, Ordering::Relaxed);
        let starvation = (watchdog.current.elapsed() >= STARVATION).then(|| Starvation::from(&trouble));
        if *feed.starvation.borrow() != starvation {
            feed.starvation.send_replace(starvation);
            feed.wake_everybody();
        }
    }
}

impl Watchdog<'_> {
    async fn look(&mut self) -> Result<(), Error> {
        let (feed, last_look) = (self.feed, std::mem::replace(&mut self.looked, Instant::now()));
        let heard = clock::instant(feed.heard.load(Ordering::Relaxed));
        if std::mem::replace(&mut self.head, feed.head()) != self.head {
            (self.current, self.is_owed) = (self.current.max(heard).max(last_look), false);
            return Ok(());
        }
        let replicated = feed.last_state().replicated;
        if !replicated && !self.is_owed {
            self.current = self.current.max(heard);
        }
        feed.current_session(Instant::now()).await?;
        let interval = if replicated { REPLICATED } else { SINGLE };
        if self.is_owed || self.asked.elapsed() >= interval || self.current.elapsed() >= interval {
            self.ask().await?;
        }
        Ok(())
    }

    async fn ask(&mut self) -> Result<(), Error> {
        let (feed, head) = (self.feed, self.head.1.sequence);
        let _turn = timeout(QUEUEING, feed.nats.reserve(Load::Upkeep)).await.map_err(|_| Error::TimedOut)?;
        self.asked = Instant::now();
        let stream = feed.checked_state().await?;
        let is_owed = stream.last_sequence > head
            && feed.match_after(&stream, (head, stream.last_sequence), ">").await?.is_some();
        let was_owed = std::mem::replace(&mut self.is_owed, is_owed);
        if !is_owed {
            self.current = self.current.max(self.asked - Duration::from_micros(stream.majority_age));
            return Ok(());
        }
        if feed.is_delivering.load(Ordering::Relaxed) {
            // A restart would only cost the pump its place in the queue.
            return Err(Error::Interrupted("the channel's events are waiting behind other channels'".to_owned()));
        }
        if was_owed && feed.head() == self.head {
            feed.restart.notify_waiters();
        }
        Err(Error::Interrupted("the stream has new events, and its consumers deliver none".to_owned()))
    }
}
