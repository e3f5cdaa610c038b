//! Gives a feed's events to one worker's subscribers, in as few writes as it can.
//!
//! A socket write costs more than everything else here together. So a subscriber has no queue, task
//! or timer: it is a cursor, and when its turn comes it gets all that it lacks in one write. An idle
//! gateway gives it a turn at once. On a busy one turns come more rarely and carry more.
//!
//! `audience` holds what a worker knows of a channel's subscribers. Each kind of work on it has a file, and calls only
//! those before it: `presence`, `review`, `run`, `sweep`, `catch_up`, `eviction`, and the `turn` that runs them all.

mod audience;
mod catch_up;
mod conditions;
mod eviction;
mod groups;
mod line;
mod presence;
mod progress;
mod renewal;
mod review;
mod run;
mod starved;
mod subscriber;
mod sweep;
mod turn;
mod wakers;

use std::{cell::RefCell, collections::HashMap, future::poll_fn, pin::pin, rc::Rc, sync::Arc, task::Poll};

use tokio::{
    task::{coop::unconstrained, spawn_local, yield_now},
    time::sleep_until,
};

use self::audience::Audience;
pub use self::subscriber::{Newcomer, Permit};
use crate::{
    catalog::channel::Channel,
    feed::Feed,
    process::{clock, panic::abort_on_panic},
    shares::Standing,
    state::GatewayState,
};

/// One worker's audiences, by their feeds' addresses.
#[derive(Default)]
pub struct Fanout(RefCell<HashMap<*const Feed, Rc<RefCell<Audience>>>>);

impl Fanout {
    pub fn join(
        self: &Rc<Self>,
        state: &Arc<GatewayState>,
        channel: &Arc<Channel>,
        feed: &Arc<Feed>,
        newcomer: Newcomer,
    ) {
        let mut audiences = self.0.borrow_mut();
        let audience = audiences.entry(Arc::as_ptr(feed)).or_insert_with(|| {
            let audience = Rc::new(RefCell::new(Audience::new(state, channel, feed)));
            let (account, serve) =
                (channel.account.clone(), Box::pin(self.clone().serve(feed.clone(), audience.clone())));
            spawn_local(abort_on_panic(async move { account.scheduled(Standing::Known, serve).await }));
            audience
        });
        audience.borrow_mut().admit(newcomer);
    }

    /// Takes turns until the audience is empty.
    async fn serve(self: Rc<Self>, feed: Arc<Feed>, audience: Rc<RefCell<Audience>>) {
        let (mut advanced, wakers) = (feed.advanced(), audience.borrow().wakers.clone());
        let mut tick = pin!(sleep_until(clock::instant(0)));
        loop {
            advanced.mark_unchanged();
            // A turn keeps its own count. Tokio's would refuse writes, as if the sockets were full.
            if unconstrained(poll_fn(|_| Poll::Ready(audience.borrow_mut().turn()))).await {
                yield_now().await;
                continue;
            }
            if audience.borrow().subscribers.is_empty() {
                self.0.borrow_mut().remove(&Arc::as_ptr(&feed));
                return;
            }
            let next_tick = clock::instant(audience.borrow().next_turn());
            if tick.deadline() != next_tick {
                tick.as_mut().reset(next_tick);
            }
            tokio::select! {
                biased;
                _ = advanced.changed() => {}
                () = wakers.turn_asked_for() => {}
                () = &mut tick => {}
            }
        }
    }
}
