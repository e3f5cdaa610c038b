//! Which run a reader gets, from where, and in what form.

use serde_json::{Value, json};

use super::{cancel, follow, to_the_end, upload, waiting};
use crate::rig::{
    ANONYMOUS, Site,
    gateway::refusal,
    site::{PATH, numbers},
    socket::Socket,
    upload::{RUNS, Upload},
};

#[tokio::test]
async fn a_reader_on_any_gateway_gets_its_run_alone_from_the_start_and_others_see_ordinary_events() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    let (mut ordinary, mut first) = (other.live(PATH).await, other.live(&format!("{PATH}?topic=t&run=latest")).await);
    upload(&site.dev, "t", "old").await;
    assert_eq!(to_the_end(&mut first).await, ["old", "complete"]);
    let mut second = waiting(&other, "t").await;
    let open = Upload::start(&site.dev, "t");
    open.send("one\n");
    assert_eq!(second.next().await.data, "one");
    site.dev.publish(&format!("{PATH}?topic=t"), "aside").await;

    let cold = site.gateway(&[]).await;
    let late = [follow(&cold, "topic=t&run=latest").await, follow(&other, "topic=t&run=open").await];
    let mut third = waiting(&cold, "t").await;
    open.send("two");
    assert_eq!(open.finish().await, json!({"events": 2}));
    assert_eq!(to_the_end(&mut second).await, ["two", "complete"]);
    for mut reader in late.into_iter().chain([follow(&cold, "topic=t&run=latest").await]) {
        assert_eq!(to_the_end(&mut reader).await, ["one", "two", "complete"]);
    }
    assert_eq!(cold.get(&format!("{PATH}?topic=t&run=open")).send().await.unwrap().status(), 204);
    upload(&cold, "t", "").await;
    assert_eq!(to_the_end(&mut third).await, ["complete"]);

    site.dev.publish(PATH, "last").await;
    let all = ["old", "one", "aside", "two", "last"];
    for data in all {
        assert_eq!(ordinary.expect("message").await.data, data);
    }
    assert_eq!(follow(&cold, "from=earliest").await.replayed().await, all);
    assert_eq!(follow(&cold, "from=snapshot").await.replayed().await, ["two", "last"]);
}

#[tokio::test]
async fn a_resume_goes_on_with_the_same_run_and_only_the_id_of_its_close_is_a_204() {
    let site = Site::start(RUNS).await;
    let mut reader = waiting(&site.dev, "t").await;
    let open = Upload::start(&site.dev, "t");
    open.send("a\n");
    let middle = reader.next().await.id.unwrap();
    let during = waiting(&site.dev, "t").await.last_id;
    open.send("b\n");
    let last = reader.next().await.id.unwrap();
    open.finish().await;
    to_the_end(&mut reader).await;
    // At the very position of that close.
    let between = waiting(&site.dev, "t").await.last_id;
    upload(&site.dev, "t", "second").await;
    upload(&site.dev, "t", "third").await;

    let cold = site.gateway(&[]).await;
    for which in ["latest", "next", "open"] {
        let path = format!("{PATH}?topic=t&run={which}");
        assert_eq!(to_the_end(&mut cold.resume(&path, &middle).await).await, ["b", "complete"]);
        assert_eq!(to_the_end(&mut cold.resume(&path, &last).await).await, ["complete"]);
        for id in [&during, &between] {
            assert_eq!(to_the_end(&mut cold.resume(&path, id).await).await, ["second", "complete"]);
        }
        let again = cold.get(&path).header("Last-Event-ID", &reader.last_id).send().await.unwrap();
        assert_eq!(again.status(), 204);
    }
    assert_eq!(cold.resume(PATH, &reader.last_id).await.replayed().await, ["second", "third"]);
}

#[tokio::test]
async fn polls_follow_a_run_to_its_end() {
    let site = Site::start(RUNS).await;
    let path =
        |id: &Value| format!("{PATH}/events?topic=t&run=latest&limit=2&wait=30s&lastEventId={}", id.as_str().unwrap());
    let mut answer = site.dev.poll(&format!("{PATH}/events?topic=t&run=latest")).await;
    let polling = async {
        let mut data = Vec::new();
        while answer["end"].is_null() {
            answer = site.dev.poll(&path(&answer["lastEventId"])).await;
            assert!(answer["gap"].is_null(), "{answer}");
            data.extend(answer["events"].as_array().unwrap().iter().map(|event| event["data"].clone()));
        }
        data
    };
    let (data, ()) = tokio::join!(polling, upload(&site.dev, "t", "1\n2\n3\n4\n5"));
    assert_eq!((json!(data), &answer["end"]), (json!(numbers(1..=5)), &json!({"reason": "complete"})));
    assert_eq!(site.dev.get(&path(&answer["lastEventId"])).send().await.unwrap().status(), 204);
}

#[tokio::test]
async fn what_retention_has_taken_of_a_run_is_a_gap() {
    let site = Site::start(&format!("{RUNS}\nretention: {{maxEvents: 4}}")).await;
    let mut reader = waiting(&site.dev, "t").await;
    let open = Upload::start(&site.dev, "t");
    open.send("1\n");
    let id = reader.next().await.id.unwrap();
    open.send("2\n3\n4\n5\n6\n7\n");
    open.finish().await;
    let (cold, path) = (site.gateway(&[]).await, format!("{PATH}?topic=t&run=latest"));
    for mut reader in [cold.subscribe(&path).await, cold.resume(&path, &id).await] {
        assert_eq!(to_the_end(&mut reader).await, ["gap", "5", "6", "7", "complete"]);
    }
    let comments = cold.get(&format!("{path}&control=comments")).send().await.unwrap();
    assert!(comments.text().await.is_err());

    site.fill("other", 1..=9).await;
    assert_eq!(to_the_end(&mut cold.resume(&path, &id).await).await, ["gap", "aborted"]);
}

#[tokio::test]
async fn an_open_run_that_has_outgrown_retention_is_still_joined_resumed_guarded_and_cancelled() {
    let site = Site::start(&format!("{RUNS}\nretention: {{maxEvents: 4}}")).await;
    let (cold, path) = (site.gateway(&[]).await, format!("{PATH}?topic=t&run=latest"));
    let (mut first, open) = (waiting(&site.dev, "t").await, Upload::start(&site.dev, "t"));
    for line in numbers(1..=7) {
        open.send(format!("{line}\n"));
        assert_eq!(first.next().await.data, line);
    }
    let mut resumed = cold.resume(&path, &first.last_id).await;
    resumed.expect("ready").await;
    let mut joined = [cold.subscribe(&path).await, follow(&cold, "topic=t&run=open").await];
    for reader in &mut joined {
        reader.expect("gap").await;
    }
    refusal(cold.post(&format!("{PATH}/runs?topic=t")).body("second"), 409).await;
    cancel(&cold, "t").await;
    assert!(open.refusal(409).await.contains("cancelled after 7 events"));
    assert_eq!(to_the_end(&mut resumed).await, ["cancelled"]);
    for reader in &mut joined {
        assert!(to_the_end(reader).await.ends_with(&["7", "cancelled"].map(String::from)));
    }
}

#[tokio::test]
async fn a_reader_that_finds_no_trace_of_an_open_run_joins_it_at_its_next_event() {
    let site = Site::start(&format!("{RUNS}\nretention: {{maxEvents: 4}}")).await;
    let (mut first, open) = (waiting(&site.dev, "t").await, Upload::start(&site.dev, "t"));
    open.send("lost\n");
    first.next().await;
    site.fill("other", 1..=9).await;
    let (cold, path) = (site.gateway(&[]).await, format!("{PATH}?topic=t&run=latest"));
    let id = cold.poll(&format!("{PATH}/events?topic=t&run=latest")).await["lastEventId"].take();
    let readers = [cold.subscribe(&path).await, cold.resume(&path, id.as_str().unwrap()).await];
    open.send("kept");
    open.finish().await;
    for mut reader in readers.into_iter().chain([cold.resume(&path, id.as_str().unwrap()).await]) {
        assert!(to_the_end(&mut reader).await.ends_with(&["gap", "kept", "complete"].map(String::from)));
    }
}

#[tokio::test]
async fn with_control_events_as_comments_only_a_whole_answer_ends_cleanly() {
    let mut site = Site::start(&format!("{RUNS}\nheartbeat: {{interval: 1s}}")).await;
    let path = format!("{PATH}?topic=t&run=next&control=comments");
    let http2 = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    for (client, outcome) in [&site.dev.http, &http2].into_iter().flat_map(|client| [0, 1, 2].map(|end| (client, end)))
    {
        let mut watcher = waiting(&site.dev, "t").await;
        let answer = client.get(site.dev.url(&path)).send().await.unwrap();
        let open = Upload::start(&site.dev, "t");
        open.send("token\n");
        watcher.next().await;
        match outcome {
            0 => drop(open.finish().await),
            1 => cancel(&site.dev, "t").await,
            _ => open.cut(),
        }
        let Ok(text) = answer.text().await else {
            assert_eq!(outcome, 2);
            continue;
        };
        let fields: Vec<_> =
            text.lines().filter(|line| line.starts_with("data") || line.starts_with("event")).collect();
        assert!(outcome < 2 && fields == ["data: token"] && text.contains(": close {\"reason\":\"c"), "{text}");
    }
    let mut old = Socket::open(site.dev.port, &format!("GET {path} HTTP/1.0\r\n\r\n")).await;
    assert!(old.until("looks like an end").await.contains(" 400 "));
    site.nats.kill();
    refusal(site.dev.get(&path).header("Accept", "text/event-stream"), 503).await;
}

#[tokio::test]
async fn a_request_that_can_name_no_run_says_why() {
    let site = Site::start(RUNS).await;
    for (query, cause) in [
        ("run=last", "latest, next or open"),
        ("run=next&topic=a.*", "one topic"),
        ("run=next&topic=a&topic=b", "one topic"),
        ("run=next&from=earliest", "can't go with from"),
        ("control=comments", "needs the parameter run"),
    ] {
        assert!(refusal(site.dev.get(&format!("{PATH}?{query}")), 400).await.contains(cause), "{query}");
    }
    let mut reader = waiting(&site.dev, "t").await;
    site.edit(ANONYMOUS).await;
    reader.expect_reason("reconnect", "access-changed").await;
    assert!(refusal(site.dev.get(&format!("{PATH}?run=next")), 400).await.contains("has no runs"));
    assert!(refusal(site.dev.post(&format!("{PATH}/runs")), 400).await.contains("has no runs"));
    site.dev.live(&format!("{PATH}?run=4711&control=x")).await;
}

#[tokio::test]
async fn joining_a_run_reads_that_run_and_a_slow_reader_gets_all_of_it() {
    let site = Site::start(RUNS).await;
    let mut slow = waiting(&site.dev, "t").await;
    let (open, line) = (Upload::start(&site.dev, "t"), |number: u64| format!("{number:x<60000}"));
    for number in 0..100 {
        open.send(line(number) + "\n");
        site.fill("other", 1..=50).await;
    }
    open.finish().await;
    let whole: Vec<_> = (0..100).map(line).chain(["complete".to_owned()]).collect();
    assert!(to_the_end(&mut slow).await == whole);
    let cold = site.gateway(&[]).await;
    assert!(to_the_end(&mut follow(&cold, "topic=t&run=latest").await).await == whole);
    let read = cold.metric("tidegate_history_messages_total", "").await;
    assert!(read < 1000.0, "{read} of 5,100 messages were read");
}

#[tokio::test]
async fn the_rest_of_a_run_whose_start_a_reset_has_taken_is_not_shown_as_a_run() {
    let site = Site::start(RUNS).await;
    let mut reader = site.dev.live(&format!("{PATH}?topic=chat&run=latest")).await;
    // As an upload stores it that began at sequence 40 of the stream's earlier life.
    let mut headers = async_nats::HeaderMap::new();
    headers.insert("Sse-Run", "40");
    site.nats.client().await.request_with_headers("sse.shop.orders.chat", headers, "token 6".into()).await.unwrap();
    reader.expect_reason("close", "aborted").await;
}
