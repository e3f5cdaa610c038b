//! One connection to the simulated server: what it loses and delays, and which side of a split it is on.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tidegate_core::nats::Error;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    server::{Conditions, Server},
    store::Store,
};
use crate::process::clock;

const TIMEOUT: Duration = Duration::from_secs(2);

pub struct Wire {
    pub(super) server: Arc<Server>,
    pub(super) state: Mutex<WireState>,
}

pub(super) struct WireState {
    connects: u64,
    down_until: Instant,
    slow_until: Instant,
    lossy_until: Instant,
    /// Its server led the stream, and has been cut off from the others since this time, with this copy.
    pub split: Option<(Instant, Arc<Store>)>,
    split_until: Instant,
}

impl Wire {
    pub fn new(server: &Arc<Server>) -> Arc<Self> {
        let now = Instant::now();
        let state = WireState {
            connects: 1,
            down_until: now,
            slow_until: now,
            lossy_until: now,
            split: None,
            split_until: now,
        };
        Arc::new(Self { server: server.clone(), state: Mutex::new(state) })
    }

    pub fn connection(&self) -> Option<u64> {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.split.take_if(|_| state.split_until <= now);
        (now >= state.down_until).then_some(state.connects)
    }

    pub fn disconnect(&self, period: Duration) {
        let state = &mut *self.state.lock();
        (state.connects, state.down_until, state.split) =
            (state.connects + 1, state.down_until.max(Instant::now() + period), None);
        self.server.changed.notify_waiters();
    }

    /// Each way then takes up to a second and a half.
    pub fn slow_down(&self, period: Duration) {
        self.state.lock().slow_until = Instant::now() + period;
    }

    /// A third of requests, answers and deliveries are then lost.
    pub fn lose(&self, period: Duration) {
        self.state.lock().lossy_until = Instant::now() + period;
    }

    /// The others take at least four seconds to elect a leader.
    pub fn split(&self, period: Duration) {
        let (now, mut server) = (Instant::now(), self.server.look());
        server.leaderless_until = server.leaderless_until.max(now + period.min(Duration::from_secs(4)));
        let state = &mut *self.state.lock();
        state.split_until = now + period;
        state.split.get_or_insert_with(|| (now, Arc::new(server.store.clone())));
    }

    /// With a `restart`, the connection is lost for that long too.
    pub fn end_split(&self, restart: Option<Duration>) {
        self.state.lock().split = None;
        restart.into_iter().for_each(|period| self.disconnect(period));
    }

    pub(super) fn is_losing(&self) -> bool {
        Instant::now() < self.state.lock().lossy_until && fastrand::u8(..3) == 0
    }

    pub(super) fn delay(&self) -> Duration {
        let is_slow = Instant::now() < self.state.lock().slow_until;
        Duration::from_millis(fastrand::u64(1..if is_slow { 1500 } else { 4 }))
    }

    /// `serve` also gets the stale leader's copy, and how long that has been cut off, during a split.
    pub(super) async fn request<T>(
        &self,
        serve: impl FnOnce(&mut Conditions, Option<(&Store, Duration)>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (connection, deadline) = (self.connection().ok_or(Error::Disconnected)?, Instant::now() + TIMEOUT);
        let travel = async || {
            let arrival = Instant::now() + self.delay();
            let is_lost = self.is_losing() || arrival > deadline;
            sleep_until(if is_lost { deadline } else { arrival }).await;
            match self.connection() == Some(connection) {
                true if is_lost => Err(Error::TimedOut),
                true => Ok(()),
                false => Err(Error::ConnectionLost),
            }
        };
        travel().await?;
        let answer = {
            let mut server = self.server.look();
            let split = self.state.lock().split.as_mut().map(|(since, store)| {
                Arc::make_mut(store).expire_beside(&server.store, clock::unix().as_micros() as u64);
                (*since, store.clone())
            });
            serve(&mut server, split.as_ref().map(|(since, store)| (&**store, since.elapsed())))
        };
        self.server.served.notify_waiters();
        travel().await.and(answer)
    }

    /// Carries out a write whose sender has given up, as a server does after a pause.
    pub(super) fn carry_out_late(self: &Arc<Self>, write: impl FnOnce(&mut Conditions) + Send + 'static) {
        let (wire, connection) = (self.clone(), self.connection());
        tokio::spawn(async move {
            sleep(Duration::from_millis(fastrand::u64(..3000))).await;
            if wire.connection() == connection {
                wire.server.change(write);
            }
        });
    }
}
