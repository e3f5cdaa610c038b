//! Single orders of events, written out: what the random episodes don't have, or would tell less clearly.

use std::{future::poll_fn, rc::Rc, sync::Arc, time::Duration};

use tidegate_core::nats::Outgoing;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    episode::simulate,
    gateway::Gateway,
    runs::token_of,
    setup::{PREFIX, Setup},
};
use crate::{
    link::pipe::Pipe,
    log::{
        format,
        simulated::{Limits, Removal, Server},
    },
    protocol::run::{Marker, Outcome},
    reading::Gathered,
    runs::Upload,
};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn gateway_of(server: &Arc<Server>) -> Rc<Gateway> {
    Gateway::start(server, &Setup { has_runs: true, ring_bytes: 1 << 20, ..Setup::default() })
}

pub fn start(limits: Limits) -> (Arc<Server>, Rc<Gateway>) {
    let server = Server::new(limits);
    (server.clone(), gateway_of(&server))
}

/// Each event's data is its topic.
pub fn publish<T: ToString>(server: &Server, topics: impl IntoIterator<Item = T>) {
    for topic in topics.into_iter().map(|topic| topic.to_string()) {
        let message = Outgoing { subject: format::event_subject(PREFIX, &topic), headers: None, payload: topic.into() };
        server.change(|server| server.append(message)).unwrap();
    }
}

/// What a stream says for this long, with a word for each event, and its last id.
pub async fn listen(pipe: &Pipe, period: Duration) -> (String, String) {
    let (mut bytes, end) = (Vec::new(), Instant::now() + period);
    while timeout_at(end, poll_fn(|cx| pipe.poll_read(cx, &mut bytes))).await == Ok(true) {}
    let (text, mut words, mut id) = (String::from_utf8(bytes).unwrap(), Vec::new(), "");
    for frame in text.split("\n\n") {
        let field = |name| frame.lines().find_map(|line: &str| line.strip_prefix(name));
        id = field("id: ").unwrap_or(id);
        match (field("event: "), field("data: ")) {
            (Some(name), Some(data)) if data.starts_with("{\"reason") => {
                words.push(format!("{name}:{}", data.split('"').nth(3).unwrap()))
            }
            (_, Some(data)) if data.starts_with("{\"subscription") => {
                words.push(format!("[{}]", data.split('"').nth(3).unwrap()))
            }
            (name, data) => words.extend(name.or(data).map(str::to_owned)),
        }
    }
    (words.join(" "), id.to_owned())
}

pub async fn open(gateway: &Gateway, query: &str, id: Option<&str>) -> Pipe {
    gateway.stream(query, id).await.unwrap().unwrap()
}

#[test]
fn a_consumer_that_only_sends_heartbeats_is_replaced() {
    simulate(1, async {
        let (server, gateway) = start(Limits::default());
        let pipe = open(&gateway, "", None).await;
        server.change(|server| server.silent_before = Instant::now());
        publish(&server, ["a"]);
        assert_eq!(listen(&pipe, 9 * SECOND).await.0, "ready ping a");
    });
}

#[test]
fn an_event_that_ages_out_behind_a_silent_consumer_is_a_gap_with_no_further_event() {
    simulate(1, async {
        let (server, gateway) = start(Limits { age: Some(1_000_000), ..Limits::default() });
        let pipe = open(&gateway, "", None).await;
        server.change(|server| server.silent_before = Instant::now());
        publish(&server, ["a"]);
        assert_eq!(listen(&pipe, 9 * SECOND).await.0, "ready ping gap:expired ready");
    });
}

#[test]
fn a_feed_that_cannot_show_that_it_is_current_sends_its_subscribers_away_after_fourteen_seconds() {
    simulate(1, async {
        let (server, gateway) = start(Limits { is_replicated: true, ..Limits::default() });
        let pipe = open(&gateway, "", None).await;
        server.change(|server| server.leaderless_until = Instant::now() + 60 * SECOND);
        assert_eq!(
            [listen(&pipe, 13 * SECOND).await.0, listen(&pipe, 3 * SECOND / 2).await.0],
            ["ready ping ping", "reconnect:unavailable"]
        );
    });
}

#[test]
fn a_burst_that_supersedes_itself_is_no_gap_to_a_live_subscriber_while_the_limit_is_far() {
    simulate(1, async {
        let (server, gateway) = start(Limits { per_subject: Some(1), messages: Some(10), ..Limits::default() });
        let pipe = open(&gateway, "", None).await;
        sleep(3 * SECOND).await;
        publish(&server, ["a", "b"].repeat(50));
        assert_eq!(listen(&pipe, SECOND).await.0, "ready a b");
    });
}

#[test]
fn an_eviction_is_a_gap_although_a_deletion_has_since_left_the_stream_below_its_limit() {
    simulate(1, async {
        let (server, gateway) = start(Limits { per_subject: Some(1), messages: Some(100), ..Limits::default() });
        let (_, id) = listen(&open(&gateway, "", None).await, SECOND).await;
        publish(&server, 0..200);
        server.change(|server| server.store.remove(150, Removal::ByHand));
        assert_eq!(listen(&open(&gateway, "", Some(&id)).await, SECOND).await.0, "gap:expired ready");
    });
}

#[test]
fn a_gateway_that_saw_a_reset_tells_it_after_the_stream_has_lost_every_trace() {
    simulate(1, async {
        let (server, gateway) = start(Limits { per_subject: Some(1), ..Limits::default() });
        let backup = server.look().store.clone();
        let staying = open(&gateway, "", None).await;
        publish(&server, ["lost"]);
        let (_, id) = listen(&staying, SECOND).await;
        server.change(|server| server.restore(backup));
        assert_eq!(listen(&staying, 4 * SECOND).await.0, "gap:reset ready");
        publish(&server, ["a", "a"]);
        assert_eq!(listen(&open(&gateway, "", Some(&id)).await, SECOND).await.0, "gap:reset ready");
    });
}

#[test]
fn a_gateway_that_has_missed_a_reset_gives_an_id_of_the_new_stream_no_event_of_the_old() {
    simulate(1, async {
        let (server, stale) = start(Limits { per_subject: Some(1), ..Limits::default() });
        let empty = server.look().store.clone();
        let staying = open(&stale, "", None).await;
        publish(&server, ["a", "b", "c"]);
        assert_eq!(listen(&staying, SECOND / 10).await.0, "ready a b c");
        server.change(|server| server.silent_before = Instant::now());
        server.change(|server| server.restore(empty));
        publish(&server, ["new"]);
        let (_, id) = listen(&open(&gateway_of(&server), "", None).await, SECOND / 10).await;
        publish(&server, ["new"].repeat(5));
        assert_eq!(listen(&open(&stale, "", Some(&id)).await, SECOND).await.0, "new ready");
    });
}

#[test]
fn a_poll_that_runs_out_of_time_before_its_first_event_gives_an_id_that_shows_a_reset() {
    for query in ["from=earliest", "from=snapshot"] {
        simulate(1, async {
            let (server, gateway) = start(Limits { messages: Some(3), ..Limits::default() });
            publish(&server, 1..=5);
            let channel = gateway.add_channel("prices", &server);
            let opened = gateway.subscription(&channel, query, None).await.unwrap().unwrap();
            let id = Gathered::new(&opened.feed, opened.cursor, None).finish().0.last_event_id;
            assert_eq!(listen(&open(&gateway, "", Some(&id)).await, SECOND).await.0, "3 4 5 ready");
            server.change(|server| server.recreate());
            publish(&server, ["a", "b", "c"]);
            let (words, _) = listen(&open(&gateway_of(&server), query, Some(&id)).await, SECOND).await;
            assert_eq!(words, "gap:reset a b c ready");
        });
    }
}

#[test]
fn a_run_that_a_restore_has_taken_events_from_is_a_gap_wherever_they_were() {
    for (kept, stored_later, told) in [(0, 2, "gap:reset"), (1, 2, "0 gap:reset"), (1, 0, "0 gap:reset")] {
        simulate(1, async {
            let (server, uploader) = start(Limits::default());
            let mut backup = server.look().store.clone();
            let upload = Upload::start(uploader.feed(), uploader.log.clone(), "job").await.unwrap().unwrap();
            // Its feed sees none of what is lost, and so no reset.
            server.change(|server| server.silent_before = Instant::now());
            for token in 0..3 + stored_later {
                if kept == token {
                    backup = server.look().store.clone();
                }
                upload.store(&[token_of(token.to_string())]).await.unwrap();
                if token == 2 {
                    server.change(|server| server.restore(backup.clone()));
                    publish(&server, 0..9);
                }
            }
            let reader = gateway_of(&server);
            if kept > 0 {
                upload.end(Outcome::Complete).await.unwrap();
            }
            let (words, _) = listen(&open(&reader, "topic=job&run=latest", None).await, SECOND).await;
            assert_eq!(words.replace("ready ", ""), format!("{told} close:aborted"));
        });
    }
}

#[test]
fn an_open_run_that_a_restore_brings_back_with_an_older_lease_still_ends() {
    simulate(1, async {
        let (server, uploader) = start(Limits::default());
        let upload = Upload::start(uploader.feed(), uploader.log.clone(), "job").await.unwrap().unwrap();
        let (backup, gateway) = (server.look().store.clone(), gateway_of(&server));
        let _watching = open(&gateway, "topic=job&run=open", None).await;
        drop(timeout(9 * SECOND, upload.hold()).await);
        uploader.wire.disconnect(3600 * SECOND);
        server.change(|server| server.restore(backup));
        let (words, _) = listen(&open(&gateway, "topic=job&run=open", None).await, 60 * SECOND).await;
        assert_eq!(words.replace("ping ", ""), "ready close:aborted");
    });
}

#[test]
fn a_run_with_an_event_deleted_is_one_gap_and_what_is_left() {
    simulate(1, async {
        let (server, gateway) = start(Limits::default());
        let upload = Upload::start(gateway.feed(), gateway.log.clone(), "job").await.unwrap().unwrap();
        for token in ["a", "b", "c"] {
            upload.store(&[token_of(token)]).await.unwrap();
        }
        upload.end(Outcome::Complete).await.unwrap();
        server.change(|server| server.store.remove(3, Removal::ByHand));
        let (words, _) = listen(&open(&gateway, "topic=job&run=latest", None).await, SECOND).await;
        assert_eq!(words, "gap:expired a c close:complete");
    });
}

#[test]
fn a_run_whose_only_marker_is_deleted_still_ends() {
    simulate(1, async {
        let (server, uploader) = start(Limits::default());
        let begin = async || Upload::start(uploader.feed(), uploader.log.clone(), "job").await.unwrap().unwrap();
        begin().await.end(Outcome::Complete).await.unwrap();
        let (_, id) = listen(&open(&uploader, "topic=job&run=next", None).await, SECOND).await;
        let upload = begin().await;
        server.change(|server| server.store.remove(3, Removal::ByHand));
        upload.store(&[token_of("token")]).await.unwrap();
        uploader.wire.disconnect(3600 * SECOND);
        let gateway = gateway_of(&server);
        let (words, _) = listen(&open(&gateway, "topic=job&run=next", Some(&id)).await, 30 * SECOND).await;
        assert_eq!(words.replace("ping ", "").replace("ready ", ""), "gap:expired token close:aborted");
    });
}

#[test]
fn a_run_still_ends_when_its_topics_last_marker_is_a_late_end_of_an_earlier_run() {
    simulate(1, async {
        let (server, uploader) = start(Limits::default());
        publish(&server, 1..=5);
        let _upload = Upload::start(uploader.feed(), uploader.log.clone(), "job").await.unwrap().unwrap();
        let gateway = gateway_of(&server);
        let pipe = open(&gateway, "topic=job&run=open", None).await;
        assert_eq!(listen(&pipe, SECOND).await.0, "ready");
        uploader.wire.disconnect(3600 * SECOND);
        // A gateway that still watches a run from before a reset stores this, once it finds the topic with no marker.
        let late_end = Marker::new(2, Some(Outcome::Aborted));
        let late_end = format::marker(format::marker_subject(PREFIX, "job"), late_end, &Default::default(), 0);
        server.change(|server| server.store.remove(6, Removal::ByHand));
        server.change(|server| server.append(late_end)).unwrap();
        assert_eq!(listen(&pipe, 30 * SECOND).await.0.replace("ping ", ""), "close:aborted");
    });
}

#[test]
fn a_run_still_ends_when_its_topics_last_marker_ends_a_run_from_before_a_reset() {
    simulate(1, async {
        let (server, uploader) = start(Limits::default());
        let old_end = Marker::new(300, Some(Outcome::Aborted));
        let old_end = format::marker(format::marker_subject(PREFIX, "job"), old_end, &Default::default(), 0);
        server.change(|server| server.append(old_end)).unwrap();
        let _upload = Upload::start(uploader.feed(), uploader.log.clone(), "job").await.unwrap().unwrap();
        let gateway = gateway_of(&server);
        let pipe = open(&gateway, "topic=job&run=open", None).await;
        assert_eq!(listen(&pipe, SECOND).await.0, "ready");
        uploader.wire.disconnect(3600 * SECOND);
        server.change(|server| server.store.remove(2, Removal::ByHand));
        assert_eq!(listen(&pipe, 30 * SECOND).await.0.replace("ping ", ""), "close:aborted");
    });
}

#[test]
fn a_replay_from_the_earliest_that_retention_overtakes_skips_nothing_after_its_first_event() {
    for requests in 1..12 {
        simulate(1, async {
            let server = Server::new(Limits { messages: Some(10), ..Limits::default() });
            publish(&server, 1..=10);
            let gateway = gateway_of(&server);
            let _live = open(&gateway, "", None).await;
            // Each message then takes a request.
            server.change(|server| server.refuses_consumers_until = Instant::now() + 60 * SECOND);
            let evict = async {
                for _ in 0..requests {
                    server.served.notified().await;
                }
                publish(&server, 11..=19);
            };
            let ((), pipe) = tokio::join!(evict, open(&gateway, "from=earliest", None));
            let (words, _) = listen(&pipe, SECOND).await;
            let events = Vec::from_iter(words.split(' ').filter_map(|word| word.parse::<u32>().ok()));
            assert!(events.iter().copied().eq(events[0]..=19), "{words}");
        });
    }
}

#[test]
fn a_small_snapshot_is_served_from_its_listing_and_a_larger_one_is_read() {
    simulate(1, async {
        let (server, long) = (Server::new(Limits::default()), "c".repeat(20_000));
        publish(&server, ["a", "b", "a", "d"]);
        let large =
            Outgoing { subject: format::event_subject(PREFIX, "c"), headers: None, payload: long.clone().into() };
        server.change(|server| server.append(large)).unwrap();
        let cold = gateway_of(&server);
        for (topics, words, reads) in
            [("topic=a&topic=b", "b a ready".to_owned(), 0), ("topic=a&topic=c", format!("a {long} ready"), 1)]
        {
            let pipe = open(&cold, &format!("from=snapshot&{topics}"), None).await;
            assert_eq!(listen(&pipe, SECOND).await.0, words);
            assert_eq!(cold.feed().log.metrics.history_reads.get(), reads, "{topics}");
        }
    });
}
