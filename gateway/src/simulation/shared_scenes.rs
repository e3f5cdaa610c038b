//! Scenes on a shared connection, whose reader takes bytes exactly as slowly as a scene needs.

use std::{future::poll_fn, sync::Arc};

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
    process::clock,
    protocol::{ending::Ending, shared},
};

/// The channels `prices` and `stock`, as the subscriptions `a` and `b`, and a branch `c` that has none yet.
async fn open(gateway: &Gateway, servers: [&Arc<Server>; 2], capacity: usize) -> (Pipe, [Arc<Channel>; 2], Branch) {
    let list = shared::parse(br#"{"subscriptions":{"a":"","b":"","c":""}}"#).unwrap();
    let (ours, theirs) = Pipe::pair(capacity);
    let mut branches = Branch::split(ours.into(), list.iter().map(shared::Listed::mark), clock::steady_ms());
    let channels = [gateway.add_channel("prices", servers[0]), gateway.add_channel("stock", servers[1])];
    for channel in &channels {
        gateway.open(Way::Branch(branches.remove(0)), gateway.subscription(channel, "", None).await.unwrap().unwrap());
    }
    (theirs, channels, branches.remove(0))
}

#[test]
fn each_subscription_has_its_own_events_heartbeats_and_end_through_a_full_buffer() {
    simulate(1, async {
        let ((prices, gateway), stock) = (start(Limits::default()), Server::new(Limits::default()));
        let (pipe, channels, late) = open(&gateway, [&prices, &stock], 20).await;
        assert_eq!(listen(&pipe, SECOND).await.0, "[a] ready [b] ready");
        sleep(2 * SECOND).await;
        publish(&prices, ["p1", "p2"]);
        late.end_with(&shared::no_run(), clock::steady_ms());
        assert_eq!(listen(&pipe, 4 * SECOND).await.0, "[c] close:no-run [a] p1 p2 [b] ping");

        channels[0].retire(Ending::ChannelDeleted);
        sleep(SECOND / 2).await;
        publish(&stock, ["s1"]);
        assert_eq!(listen(&pipe, SECOND).await.0, "[a] close:channel-deleted [b] s1");
        assert_eq!(channels.each_ref().map(|channel| channel.metrics.subscribers()), [0, 1]);
        channels[1].retire(Ending::ChannelDeleted);
        assert_eq!(listen(&pipe, SECOND).await.0, "close:channel-deleted");
        assert!(!poll_fn(|cx| pipe.poll_read(cx, &mut Vec::new())).await);
        assert_eq!(gateway.admission.capacity.taken(), 0);
    });
}

#[test]
fn a_busy_subscription_keeps_no_other_off_a_slow_connection() {
    simulate(1, async {
        let ((prices, gateway), stock) = (start(Limits::default()), Server::new(Limits::default()));
        let (pipe, _channels, _late) = open(&gateway, [&prices, &stock], 4096).await;
        listen(&pipe, SECOND).await;
        publish(&prices, vec!["p".repeat(200); 2000]);
        sleep(SECOND).await;
        publish(&stock, ["s1"]);
        sleep(SECOND).await;
        let words = listen(&pipe, SECOND).await.0;
        let (before, after) = words.split_once("[b] s1 [a]").unwrap();
        let count = |text: &str| text.split(' ').filter(|word| word.starts_with("pp")).count();
        // One write of 64 KiB was ahead of it.
        assert!(count(before) < 330 && count(before) + count(after) == 2000, "{}", count(before));
    });
}

#[test]
fn a_reader_that_leaves_or_stalls_ends_all_and_so_does_a_branch_that_goes_without_a_word() {
    for ending in ["leaves", "stalls", "dropped"] {
        simulate(1, async {
            let ((prices, gateway), stock) = (start(Limits::default()), Server::new(Limits::default()));
            let (pipe, _channels, late) = open(&gateway, [&prices, &stock], 20).await;
            listen(&pipe, SECOND).await;
            assert_eq!(gateway.admission.capacity.taken(), 2);
            match ending {
                "leaves" => drop(pipe),
                "stalls" => sleep(40 * SECOND).await,
                _ => drop(late),
            }
            sleep(SECOND).await;
            assert_eq!(gateway.admission.capacity.taken(), 0, "{ending}");
        });
    }
}
