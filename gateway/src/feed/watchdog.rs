//! Makes a feed show that it is current. A consumer's heartbeat is no proof: it goes on from a replica that is cut
//! off, and from a consumer that is paused. Only new events are, or the word of a leader that has its majority.

use std::{sync::atomic::Ordering, time::Duration};

use tokio::time::{Instant, sleep_until, timeout};

use super::{
    live::LiveEnd,
    starvation::{DOUBT, STARVATION, Starvation},
};
use crate::{log::Error, process::clock, protocol::position::Position};

const PAUSE: Duration = Duration::from_secs(1);
/// How often the leader of a quiet stream is asked. With a single copy, heartbeats count in between.
const REPLICATED: Duration = Duration::from_millis(1900);
const SINGLE: Duration = Duration::from_secs(6);
/// A look must end before it passes for a pause of the process. Several slow answers in a row would not.
const LONGEST_LOOK: Duration = Duration::from_millis(5500);
/// How long a question waits for its turn.
const QUEUEING: Duration = Duration::from_millis(1500);

struct Watchdog<'a> {
    live: &'a LiveEnd,
    head: (u32, Position),
    /// When the feed was last known to have, or be getting, every event.
    current: Instant,
    looked: Instant,
    asked: Instant,
    /// The leader has, or has lost, an event past the head.
    is_owed: bool,
}

pub async fn run(live: &LiveEnd) {
    let now = Instant::now();
    let mut watchdog = Watchdog { live, head: live.head(), current: now, looked: now, asked: now, is_owed: false };
    let (mut new_session, mut trouble) = (Box::pin(live.session.changed()), Error::TimedOut);
    loop {
        let (began, deadline) = (Instant::now(), watchdog.current + STARVATION);
        let next_look = async {
            if timeout(PAUSE, &mut new_session).await.is_ok() {
                new_session.set(live.session.changed());
            }
            timeout(LONGEST_LOOK, watchdog.look()).await.unwrap_or(Err(Error::TimedOut))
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
        live.health.is_in_doubt.store(watchdog.current.elapsed() >= DOUBT, Ordering::Relaxed);
        let starvation = (watchdog.current.elapsed() >= STARVATION).then(|| Starvation::from(&trouble));
        if live.health.starvation.get() != starvation {
            live.health.starvation.set(starvation);
            live.wake_everybody();
        }
    }
}

impl Watchdog<'_> {
    async fn look(&mut self) -> Result<(), Error> {
        let (live, last_look) = (self.live, std::mem::replace(&mut self.looked, Instant::now()));
        let heard = clock::instant(live.health.heard.load(Ordering::Relaxed));
        if std::mem::replace(&mut self.head, live.head()) != self.head {
            (self.current, self.is_owed) = (self.current.max(heard).max(last_look), false);
            return Ok(());
        }
        let replicated = live.log.last_state().replicated;
        if !replicated && !self.is_owed {
            self.current = self.current.max(heard);
        }
        live.current_session(Instant::now()).await?;
        let interval = if replicated { REPLICATED } else { SINGLE };
        if self.is_owed || self.asked.elapsed() >= interval || self.current.elapsed() >= interval {
            self.ask().await?;
        }
        Ok(())
    }

    async fn ask(&mut self) -> Result<(), Error> {
        let (live, head) = (self.live, self.head.1);
        let _turn = timeout(QUEUEING, live.log.raw.reserve_upkeep()).await.map_err(|_| Error::TimedOut)?;
        self.asked = Instant::now();
        let was_owed = self.is_owed;
        let request = async {
            let stream = live.log.raw.state().await?;
            // This stands if one of the questions that follow gets no answer.
            self.is_owed = stream.last_sequence > live.ring.read().complete().sequence;
            Ok(stream)
        };
        let stream = live.checked_state(request).await?;
        // Retention may have taken all that a silent consumer held back. A gap is owed then.
        let has_lost = self.is_owed && head.is_overtaken(&stream);
        let rest = (head.sequence, stream.last_sequence);
        let is_owed = has_lost || rest.1 > rest.0 && live.log.match_after(&stream, rest, ">").await?.is_some();
        self.is_owed = is_owed;
        if !is_owed {
            self.current = self.current.max(self.asked - Duration::from_micros(stream.majority_age));
            return Ok(());
        }
        if live.health.is_delivering.load(Ordering::Relaxed) {
            // A restart would only cost the pump its place in the queue.
            return Err(Error::Interrupted("the channel's events are waiting behind other channels'".to_owned()));
        }
        if was_owed && live.head() == self.head {
            live.restart.notify_waiters();
        }
        Err(Error::Interrupted("the stream has new events, and its consumers deliver none".to_owned()))
    }
}
