//! A client of the channel's ordinary events, with its judge and a watch for silence.

use std::{cell::RefCell, rc::Rc, time::Duration};

use tokio::time::Instant;

use super::{
    client::{Client, Told},
    judge::{Interest, Judge},
    setup::pick,
    world::World,
};
use crate::protocol::request::Start;

/// A gateway may take 6 s to learn that it lacks an event, and then bears that for 14 s.
const SILENCE: Duration = Duration::from_secs(21);

pub struct Subscriber {
    pub client: Client,
    pub judge: RefCell<Judge>,
}

impl Subscriber {
    pub fn draw(number: usize, world: &World) -> Rc<Self> {
        let interest = Interest {
            topics: pick(&[&[">"][..], &[">"], &["a.*"], &["*.1"], &["a.0"], &["a.0", "b.*"], &["a.0", "b.1"]]),
            name: pick(&[None, None, None, None, Some("odd")]),
            start: pick(&[Start::Latest, Start::Earliest, Start::Snapshot]),
        };
        let topics: String = interest.topics.iter().map(|topic| format!("&topic={topic}")).collect();
        let query = format!("from={}{topics}{}", interest.start.name(), interest.name.map_or("", |_| "&event=odd"));
        Rc::new(Self {
            client: Client::new(format!("client {number}"), query),
            judge: RefCell::new(Judge::new(interest, world.server.look().now())),
        })
    }

    /// Never ends.
    pub async fn follow(&self, world: &World) {
        // Since when its stream has been open, owed something, and at the same id.
        let (mut starving, mut last_id) = (None::<Instant>, None);
        let began = Instant::now();
        let hear = |told: Told<'_>| {
            let (judge, server) = (&mut *self.judge.borrow_mut(), &mut *world.server.look());
            if let Err(fault) = judge.hear(told, server) {
                world.fail(&self.client.name, fault);
            }
            starving = match told {
                Told::Listening => judge.owed(server).map(|owed| {
                    let since = starving.unwrap_or_else(Instant::now);
                    // With a single copy, only the leader's answer shows that a consumer's heartbeats are empty.
                    // And a snapshot's list is waited for as long as it gets somewhere.
                    let is_deceived = !world.setup.limits.is_replicated && server.silent_before > began;
                    let unanswered = world.unanswered_until.get().filter(|_| is_deceived || judge.awaits_snapshot());
                    if since.max(unanswered.unwrap_or(since)).elapsed() > SILENCE {
                        world.fail(
                            &self.client.name,
                            format!("silence: it has been owed {owed} for {:?}", since.elapsed()),
                        );
                    }
                    since
                }),
                Told::Ping(id) if last_id == Some(id) => starving,
                _ => None,
            };
            if let Told::Event { id, .. } | Told::Ping(id) | Told::Ready(id) = told {
                last_id = Some(id);
            }
        };
        self.client.follow(world, hear).await;
    }
}
