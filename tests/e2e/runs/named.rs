//! A named run is written over many requests, and each is safe to repeat.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use super::{cancel, follow, to_the_end, upload};
use crate::rig::{
    Site, TOKEN, eventually,
    gateway::{json, refusal},
    named::{conflict, state},
    site::{PATH, numbers},
    socket::Socket,
    upload::{RUNS, Upload},
};

#[tokio::test]
async fn requests_to_any_gateway_make_one_run_and_each_may_be_repeated() {
    let site = Site::start(RUNS).await;
    let (here, there) = (&site.dev, &site.gateway(&[]).await);
    let mut ordinary = there.live(&format!("{PATH}?topic=t")).await;
    assert_eq!(here.write("a", "").await, "0 open");
    assert_eq!(here.write("a", "1\n2\n").await, "2 open");
    assert_eq!(there.write("a&offset=2", "3\n").await, "3 open");
    assert_eq!(here.write("a&offset=2", "3\n").await, "3 open");
    here.publish(&format!("{PATH}?topic=t"), "aside").await;
    assert_eq!(there.write("a&offset=1", "2\n3\n4").await, "4 open");
    assert_eq!(here.write("a", "1\n").await, "4 open");
    for gateway in [there, here] {
        assert_eq!(gateway.write("a&offset=4&end=complete", "5\n").await, "5 complete");
    }
    upload(here, "t", "later\n").await;
    assert_eq!(there.write("a&end=complete", "1\n2\n3\n4\n5\n").await, "5 complete");
    assert_eq!(there.write("a", "").await, "5 complete");
    assert_eq!(to_the_end(&mut follow(here, "topic=t&run=id:a").await).await, ["1", "2", "3", "4", "5", "complete"]);
    for data in ["1", "2", "3", "aside", "4", "5", "later"] {
        assert_eq!(ordinary.next().await.data, data);
    }
}

#[tokio::test]
async fn a_request_that_does_not_fit_is_told_where_the_run_stands_and_stores_nothing() {
    let site = Site::start(RUNS).await;
    let gateway = &site.dev;
    assert_eq!(gateway.conflict("a&offset=1", "2\n").await, "offset 0 open");
    assert_eq!(gateway.get(&format!("{PATH}?topic=t&run=open")).send().await.unwrap().status(), 204);
    gateway.write("a", "1\n2\n").await;
    for (rest, body, answer) in [
        ("a&offset=3", "4\n", "offset 2 open"),
        ("a&offset=3", "", "offset 2 open"),
        ("a", "1\nother\n3\n", "differs 2 open"),
        ("a&event=other", "1\n", "differs 2 open"),
        ("a&split=none", "1\n", "differs 2 open"),
        ("a&end=complete", "1\n", "short 2 open"),
        ("a&end=complete", "", "short 2 open"),
        ("b", "1\n", "topic-busy 0 open"),
    ] {
        assert_eq!(gateway.conflict(rest, body).await, answer, "{rest}");
    }
    Upload::start(gateway, "t").refusal(409).await;
    assert_eq!(gateway.write("a&offset=2&end=complete", "").await, "2 complete");
    for (rest, body, answer) in [
        ("a&offset=2", "3\n", "ended 2 complete"),
        ("a&offset=2&end=aborted", "", "ended 2 complete"),
        ("a&end=complete", "1\n", "short 2 complete"),
        ("a", "other\n", "differs 2 complete"),
    ] {
        assert_eq!(gateway.conflict(rest, body).await, answer, "{rest}");
    }
    gateway.stop("a").await;
    assert_eq!(to_the_end(&mut follow(gateway, "topic=t&run=id:a").await).await, ["1", "2", "complete"]);
}

#[tokio::test]
async fn a_bad_request_names_its_cause() {
    let site = Site::start(RUNS).await;
    for (rest, cause) in [
        ("a.b", "a run's id has"),
        (&"x".repeat(129), "1 to 128"),
        ("&offset=0", "id is missing"),
        ("&end=aborted", "id is missing"),
        ("a&offset=-1", "offset is"),
        ("a&end=cancelled", "complete or aborted"),
        ("a&split=lines", "split is"),
        ("a&idleTimeout=1ms", "at least 1s"),
        ("a&topic=*", "wildcard"),
    ] {
        assert!(refusal(site.dev.part(rest).body("x"), 400).await.contains(cause), "{rest}");
    }
    let url = site.dev.url(&format!("{PATH}/runs/a"));
    refusal(site.dev.http.post(&url).body("x"), 401).await;
    refusal(site.dev.http.delete(&url), 401).await;
    assert_eq!(site.stream_state().await["messages"], 0);
}

#[tokio::test]
async fn a_bad_event_leaves_the_run_open_and_a_failed_source_aborts_it() {
    let site = Site::start(&format!("{RUNS}\nlimits: {{maxEventSize: 1Ki}}")).await;
    let too_large = site.dev.try_to_write("large&topic=large", format!("1\n{}\n3\n", "x".repeat(1025)), 413).await;
    assert_eq!((state(&too_large), &too_large["maxEventSize"]), ("1 open".to_owned(), &json!(1024)));
    for (rest, fault, status, left) in [
        ("a", "{\"error\":503}\n", 400, "1 aborted"),
        ("b&end=complete", "data: hal", 400, "1 aborted"),
        ("c&end=aborted", "data: hal", 200, "1 aborted"),
        ("d", "data: hal", 400, "1 open"),
    ] {
        let request =
            site.dev.part(rest).header("Content-Type", "text/event-stream").body(format!("data: 1\n\n{fault}"));
        assert_eq!(state(&json(request.send().await.unwrap(), status).await), left, "{rest}");
        assert_eq!(site.dev.write(&rest[..1], "").await, left);
    }
}

#[tokio::test]
async fn a_cut_request_keeps_its_whole_events_and_a_later_one_takes_over_from_an_open_one() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    let head =
        format!("POST {PATH}/runs/a?topic=t&end=complete HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n");
    drop(Socket::open(site.dev.port, &format!("{head}Content-Length: 99\r\n\r\n1\n2\nhal")).await);
    eventually("its events are stored", async || other.write("a", "").await == "2 open").await;

    let (mut reader, open) = (follow(&other, "topic=t&run=id:a").await, Upload::by(site.dev.part("a&offset=2")));
    open.send("3\n");
    while reader.next().await.data != "3" {}
    assert_eq!(other.write("a", "").await, "3 open");
    open.send("4\n");
    assert_eq!(reader.next().await.data, "4");
    assert_eq!(other.write("a&offset=3", "4\n5\n").await, "5 open");
    assert!(conflict(&open.answer(409).await).starts_with("taken-over "));
    other.write("a&offset=5&end=complete", "").await;
    assert_eq!(to_the_end(&mut reader).await, ["5", "complete"]);
}

#[tokio::test]
async fn neither_a_cut_request_nor_a_copy_of_a_short_one_fails_the_retry() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    for offset in (0..60).step_by(2) {
        let head =
            format!("POST {PATH}/runs/a?topic=t&offset={offset} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}");
        drop(Socket::open(site.dev.port, &format!("{head}\r\nContent-Length: 99\r\n\r\n{offset}\n")).await);
        let (rest, body) = (format!("a&offset={offset}"), numbers(offset..offset + 2).join("\n"));
        for answer in join_all([&other, &site.dev].map(|gateway| gateway.write(&rest, &body))).await {
            assert_eq!(answer, format!("{} open", offset + 2));
        }
    }
    assert_eq!(follow(&other, "topic=t&from=earliest").await.replayed().await, numbers(0..60));
}

#[tokio::test]
async fn of_two_answers_that_race_for_a_run_only_one_is_stored() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    for round in 0..8 {
        let answer =
            |own: usize| Vec::from_iter((0..2000).map(|n| if n < 500 { format!("{n}") } else { format!("{n}.{own}") }));
        let write = async |own: usize| loop {
            let request = [&site.dev, &other][own % 2].part(&format!("r{round}&end=complete"));
            let answer =
                request.body(answer(own).join("\n")).send().await.unwrap().json::<serde_json::Value>().await.unwrap();
            match answer["conflict"].as_str() {
                None if answer["end"] == "complete" => return Some(own),
                Some("differs") => return None,
                _ => sleep(Duration::from_millis(fastrand::u64(..60))).await,
            }
        };
        let winners = Vec::from_iter(join_all((0..3).map(write)).await.into_iter().flatten());
        assert_eq!(winners.len(), 1);
        let told = to_the_end(&mut follow(&other, &format!("topic=t&run=id:r{round}")).await).await;
        assert!(told[..told.len() - 1] == answer(winners[0]));
    }
    let stored = site.nats.api("STREAM.INFO.sse_shop_orders", json!({"subjects_filter": "sse.shop.orders.t"})).await;
    assert_eq!(stored["state"]["subjects"]["sse.shop.orders.t"], 8 * 2000);
}

#[tokio::test]
async fn a_long_log_is_stored_once_and_in_order_beside_other_writers_and_across_a_restart_of_nats() {
    const LINES: u64 = 20_000;
    let mut site = Site::start(RUNS).await;
    let (gateway, other) = (site.gateway(&[]).await, site.gateway(&[]).await);
    let open = Upload::by(gateway.part("log&end=complete"));
    open.send(numbers(0..LINES).join("\n"));
    let others = async {
        loop {
            drop(other.post(&format!("{PATH}?topic=aside")).body("x").send().await);
        }
    };
    let restart = async {
        eventually("it has begun", async || site.stream_state().await["messages"].as_u64() > Some(500)).await;
        site.nats.process.signal(rustix::process::Signal::TERM);
        site.nats.process.exit().await;
        site.nats.restart().await;
        json(open.try_finish().await.unwrap(), 200).await
    };
    let answer = tokio::select! {
        answer = restart => answer,
        () = others => unreachable!(),
    };
    assert_eq!(state(&answer), format!("{LINES} complete"));
    site.until_served().await;
    assert!(follow(&site.dev, "topic=t&from=earliest").await.replayed().await == numbers(0..LINES));
}

#[tokio::test]
async fn stop_may_come_before_the_start_and_leaves_the_topics_open_run_alone() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    site.dev.write("first", "1\n").await;
    let mut waiting = other.live(&format!("{PATH}?topic=t&run=id:second")).await;
    for _ in 0..2 {
        site.dev.stop("second").await;
    }
    assert_eq!(to_the_end(&mut waiting).await, ["cancelled"]);
    assert_eq!(to_the_end(&mut follow(&other, "topic=t&run=id:second").await).await, ["cancelled"]);
    assert_eq!(site.dev.write("first&offset=1", "2\n").await, "2 open");
    other.stop("first").await;
    assert_eq!(site.dev.conflict("first&offset=2", "3\n").await, "ended 2 cancelled");
    assert_eq!(site.dev.conflict("second", "1\n").await, "ended 0 cancelled");
    assert_eq!(site.dev.write("second", "").await, "0 cancelled");

    let (mut reader, open) = (follow(&other, "topic=t&run=id:third").await, Upload::by(site.dev.part("third")));
    open.send("1\n");
    while reader.next().await.data != "1" {}
    cancel(&other, "t").await;
    assert_eq!(conflict(&open.answer(409).await), "ended 1 cancelled");
}

#[tokio::test]
async fn a_stop_that_races_the_start_always_ends_the_run() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    for round in 0..40 {
        let id = format!("r{round}");
        let stop = async {
            sleep(Duration::from_millis(round % 5)).await;
            other.stop(&id).await;
        };
        drop(tokio::join!(site.dev.part(&id).body("1\n").send(), stop));
        assert!(site.dev.write(&id, "").await.ends_with("cancelled"), "{id}");
    }
}

#[tokio::test]
async fn a_run_lives_while_it_has_requests_and_is_aborted_without() {
    let site = Site::start("access: {anonymous: true}\nruns: {idleTimeout: 3s}").await;
    let mut doomed = site.gateway(&[]).await;
    for topic in ["read", "unread", "polled"] {
        doomed.write(&format!("a&topic={topic}"), "1\n").await;
    }
    doomed.process.kill();
    let (mut reader, silent) =
        (follow(&site.dev, "topic=read&run=id:a").await, Upload::by(site.dev.part("a&topic=silent")));
    silent.send("1\n");
    for _ in 0..12 {
        assert_eq!(site.dev.write("a&topic=read", "").await, "1 open");
        sleep(Duration::from_millis(500)).await;
    }
    assert_eq!(site.dev.write("a&topic=read&offset=1", "2\n").await, "2 open");
    let last_request = Instant::now();
    assert_eq!(to_the_end(&mut reader).await, ["1", "2", "aborted"]);
    assert!(last_request.elapsed() >= Duration::from_millis(2500));
    silent.refusal(408).await;
    let poll = async || site.dev.poll(&format!("{PATH}/events?topic=polled&run=id:a")).await;
    eventually("a poll that never waits is told", async || poll().await["end"]["reason"] == "aborted").await;
    for topic in ["unread", "silent"] {
        assert_eq!(site.dev.conflict(&format!("a&topic={topic}&offset=1"), "2\n").await, "ended 1 aborted");
    }
}

#[tokio::test]
async fn a_shorter_idle_timeout_frees_the_topic_sooner_and_spares_a_writer_that_returns_first() {
    let site = Site::start(RUNS).await;
    for topic in ["taken", "kept"] {
        site.dev.write(&format!("a&topic={topic}&idleTimeout=1s"), "1\n").await;
    }
    sleep(Duration::from_millis(1500)).await;
    assert_eq!(site.dev.write("b&topic=taken", "1\n").await, "1 open");
    assert_eq!(site.dev.write("a&topic=taken", "").await, "1 aborted");
    assert_eq!(site.dev.write("a&topic=kept&offset=1", "2\n").await, "2 open");
}

#[tokio::test]
async fn a_repeat_of_what_retention_has_taken_is_refused_and_the_run_goes_on() {
    let site = Site::start(&format!("{RUNS}\nretention: {{maxEvents: 100}}")).await;
    let lines = numbers(0..300).join("\n");
    assert_eq!(site.dev.write("a", &lines).await, "300 open");
    assert_eq!(site.dev.conflict("a", &lines).await, "expired 300 open");
    assert_eq!(site.dev.write("a&offset=299&end=complete", "299\n300").await, "301 complete");
}

#[tokio::test]
async fn text_with_no_split_comes_back_exactly_and_its_offsets_count_bytes() {
    let site = Site::start(RUNS).await;
    let text = "10%\r100% €\r\n\n\u{1b}[0mdone";
    let write = async |rest: &str, part: &[u8], status| {
        let answer = site.dev.try_to_write(&format!("a&split=none&{rest}"), part, status).await;
        answer["bytes"].as_u64().unwrap()
    };
    assert_eq!(write("", b"", 200).await, 0);
    assert_eq!(write("", &text.as_bytes()[..10], 200).await, 9, "the body stops inside the €");
    assert_eq!(write("offset=10", &text.as_bytes()[10..], 409).await, 9);
    assert_eq!(write("offset=2", &text.as_bytes()[2..14], 200).await, 14);
    assert_eq!(write("offset=4", b"99%", 409).await, 14);
    for _ in 0..2 {
        assert_eq!(write("end=complete", text.as_bytes(), 200).await, text.len() as u64);
    }
    let poll = site.dev.poll(&format!("{PATH}/events?topic=t&run=id:a")).await;
    assert_eq!(
        String::from_iter(poll["events"].as_array().unwrap().iter().map(|event| event["data"].as_str().unwrap())),
        text
    );
    assert!(refusal(site.dev.part("b&split=none").body(&b"\xff\xfea\0"[..]), 400).await.contains("UTF-16"));
}
