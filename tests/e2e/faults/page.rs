//! A page with three subscriptions on one shared connection. It keeps changing their topics, as a user who goes from one
//! project to another.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{ledger::Ledger, plan::Habits, publishers::MARK, subscriber::Subscriber};
use crate::rig::{DEADLINE, Event, EventStream, http, shared::SharedStream};

/// The topic that each subscription keeps. It is judged by that.
const KEPT: [&str; 3] = ["a.>", "b.>", "c.>"];
/// The one that it has beside that, for a while.
const PASSING: [&str; 3] = ["b.>", "c.>", "a.>"];

pub fn habits(drawn: &[Habits]) -> impl Iterator<Item = Habits> {
    let habit = |(topic, drawn): (_, &Habits)| Habits { topic, event: None, poll: None, nap: None, ..*drawn };
    KEPT.into_iter().zip(drawn).map(habit)
}

/// Never returns.
pub async fn follow(url: &str, subscribers: &[Subscriber], ledger: &Ledger) {
    let (client, mut _old) = (http(), None);
    for turn in 0.. {
        let passing = |place: usize| (turn >> place & 1 == 1).then_some(PASSING[place]);
        let target = |(place, Subscriber { habits, last_id, .. }): (usize, &Subscriber)| {
            let topics = [habits.topic, MARK.0].into_iter().chain(passing(place)).collect::<Vec<_>>().join("&topic=");
            let from = format!("{:?}", habits.from).to_lowercase();
            (place.to_string(), format!("shop/orders?topic={topics}&from={from}&lastEventId={}", last_id.borrow()))
        };
        let list: Value = subscribers.iter().enumerate().map(target).collect();
        let answer = timeout(DEADLINE, client.post(url).json(&json!({"subscriptions": list})).send()).await;
        let answer = answer.expect("a request for a shared connection got no answer");
        // The proxy has no gateway for a moment, or has lost the one that it asked.
        let Some(answer) = answer.ok().filter(|answer| !matches!(answer.status().as_u16(), 502..=504)) else {
            sleep(Duration::from_millis(300)).await;
            continue;
        };
        assert_eq!(answer.status(), 200);
        let (mut stream, change) =
            (SharedStream::of(EventStream::read(answer)), Instant::now() + Duration::from_secs(2));
        _old = None;
        subscribers.iter().for_each(Subscriber::begin_stream);
        while let Ok(Some((name, event))) = timeout_at(change, stream.try_next()).await {
            let place: usize = name.parse().unwrap();
            subscribers[place].hear(seen_by_the_judge(event, passing(place)), ledger);
        }
        // A stream that ends at once is no reason to hurry.
        tokio::time::sleep_until(change - Duration::from_millis(1700)).await;
        ledger.count("changes of topics", 1);
        _old = Some(stream);
    }
}

/// An event of the passing topic only moves the position. Any other that wasn't asked for fails the verdict.
fn seen_by_the_judge(event: Event, passing: Option<&str>) -> Event {
    // An event's data begins with its publisher, which is its topic's first segment.
    let is_passing = passing.is_some_and(|topic| event.data.starts_with(&topic.replace(".>", "/")));
    if is_passing { Event { name: "ping".to_owned(), ..event } } else { event }
}
