//! Scenes with transient events, and readers that keep up or don't.

use std::{rc::Rc, sync::Arc};

use tokio::time::sleep;

use super::{
    episode::simulate,
    gateway::Gateway,
    scenes::{SECOND, listen, publish, start},
};
use crate::{
    catalog::channel::Channel,
    link::{Branch, Way, pipe::Pipe},
    log::simulated::{Limits, Server},
    shares::Resource,
    transient::{Parcel, Record},
};

struct Board {
    server: Arc<Server>,
    gateway: Rc<Gateway>,
    channel: Arc<Channel>,
}

impl Board {
    fn new() -> Self {
        let (server, gateway) = start(Limits::default());
        Self { channel: gateway.add_channel("board", &server), server, gateway }
    }

    async fn live(&self, query: &str, capacity: usize) -> Pipe {
        let subscription = self.gateway.subscription(&self.channel, query, None).await.unwrap().unwrap();
        let pipe = self.gateway.connect(subscription, capacity);
        assert_eq!(listen(&pipe, SECOND / 100).await.0, "ready");
        pipe
    }

    /// Each event's data is its topic.
    fn send<T: AsRef<str>>(&self, topics: &[T]) {
        let records = topics.iter().map(T::as_ref).map(|topic| Record {
            channel: "shop/board",
            time: 1,
            topic,
            name: None,
            by: None,
            data: topic.as_bytes(),
        });
        self.gateway.fanout.deliver_transient(&self.channel, Parcel::pack(records, &self.channel.account).unwrap());
    }
}

#[test]
fn a_reader_that_is_behind_is_passed_over_and_loses_no_stored_event() {
    simulate(1, async {
        let board = Board::new();
        let (quick, slow) = (board.live("", 4096).await, board.live("", 5).await);
        board.send(&["typing.1"]);
        board.send(&["typing.2"]);
        publish(&board.server, ["card"]);
        sleep(SECOND).await;
        board.send(&["typing.3"]);
        assert_eq!(listen(&quick, SECOND).await.0, "typing.1 typing.2 card typing.3");
        assert_eq!(listen(&slow, SECOND).await.0, "typing.1 card");
        board.send(&["typing.4"]);
        assert_eq!(listen(&slow, SECOND).await.0, "typing.4");
        assert_eq!(board.channel.metrics.transient_events.counts()["skipped"], 2);
    });
}

#[test]
fn they_put_no_heartbeat_off_so_a_position_stays_within_retention() {
    simulate(1, async {
        let board = Board::new();
        let (quick, slow) = (board.live("topic=typing.1", 4096).await, board.live("topic=typing.1", 5).await);
        publish(&board.server, ["other"]);
        for _ in 0..6 {
            board.send(&["typing.1"]);
            sleep(SECOND).await;
        }
        // The slow one was blocked by a transient event when its heartbeat fell due.
        for pipe in [quick, slow] {
            let (words, id) = listen(&pipe, SECOND / 10).await;
            assert!(words.contains("ping") && id.starts_with("1-"), "{words}, {id}");
        }
    });
}

#[test]
fn many_events_reach_many_groups_once_and_in_order_beside_a_stored_one() {
    simulate(1, async {
        let (board, mut pipes) = (Board::new(), Vec::new());
        for user in 0..100 {
            pipes.push(board.live(&format!("topic=typing.*&topic=*.0&topic=card&topic=user.{user}"), 1 << 20).await);
        }
        let topics: Vec<_> = (0..1500).map(|number| format!("typing.{number}")).collect();
        board.send(&topics);
        publish(&board.server, ["card"]);
        sleep(SECOND).await;
        for pipe in &pipes {
            let words = listen(pipe, SECOND / 1000).await.0.replace(" ping", "");
            assert_eq!(words.replace("card ", "").replace(" card", ""), topics.join(" "));
            assert!(words.contains("card"));
        }
        assert_eq!(board.channel.account.used(Resource::Transients), 0);
    });
}

#[test]
fn a_siblings_backlog_on_a_shared_connection_keeps_out_only_a_flood_and_that_holds_no_stored_event_back() {
    simulate(1, async {
        let (board, prices, (ours, pipe)) = (Board::new(), Server::new(Limits::default()), Pipe::pair(4096));
        let branches = Branch::split(ours.into(), ["a", "b"].map(|name| format!(": {name}\n\n")).into_iter(), 0);
        for (branch, channel) in
            branches.into_iter().zip([&board.gateway.add_channel("prices", &prices), &board.channel])
        {
            board
                .gateway
                .open(Way::Branch(branch), board.gateway.subscription(channel, "", None).await.unwrap().unwrap());
        }
        listen(&pipe, SECOND).await;
        publish(&prices, vec!["p".repeat(200); 1000]);
        sleep(SECOND).await;
        for _ in 0..1000 {
            board.send(&["typing.1"]);
            sleep(SECOND / 1000).await;
        }
        publish(&board.server, ["card"]);
        sleep(SECOND).await;
        let words = listen(&pipe, SECOND).await.0;
        assert!((200..300).contains(&words.matches("typing.1").count()), "{}", words.matches("typing.1").count());
        assert!(words.contains("typing.1 card pp"));
    });
}

#[test]
fn those_that_have_waited_too_long_are_dropped() {
    simulate(1, async {
        let board = Board::new();
        let pipe = board.live("", 4096).await;
        let record = Record { channel: "", time: 1, topic: "typing.1", name: None, by: None, data: b"old" };
        let parcels = Parcel::pack([record].into_iter(), &board.channel.account).unwrap();
        sleep(2 * SECOND).await;
        board.channel.mailboxes.post(parcels);
        board.send(&["typing.2"]);
        assert_eq!(listen(&pipe, SECOND).await.0, "typing.2");
        assert_eq!(board.channel.metrics.transient_events.counts()["dropped"], 1);
    });
}
