//! Events that are never stored.

mod nats;

use std::time::Duration;

use serde_json::{Value, json};

use crate::rig::{
    EventStream, Gateway, NatsServer, Process, Released, Site, eventually,
    gateway::{json, refusal},
    site::PATH,
    socket::Socket,
    tenants::quota,
    tidegate,
};

const SPEC: &str = "access: {anonymous: true}\ntransient: {topics: ['typing.>']}\n";
const TYPING: &str = "/channels/shop/orders?topic=typing.1";
const EVENTS: &str = "/channels/shop/orders/events";

async fn send(gateway: &Gateway, data: &str) -> Value {
    json(gateway.post(TYPING).body(data.to_owned()).send().await.unwrap(), 202).await
}

/// Sends until an event gets from one gateway to a stream on another, and then reads past all that it has sent.
async fn until_relayed(from: &Gateway, stream: &mut EventStream) {
    eventually("an event is relayed", async || {
        from.post(TYPING).body("hello?").send().await.unwrap();
        tokio::time::timeout(Duration::from_millis(200), stream.next()).await.is_ok()
    })
    .await;
    send(from, "hello!").await;
    while !stream.next().await.data.contains("hello!") {}
}

#[tokio::test]
async fn one_reaches_every_gateway_and_worker_once_with_no_id_and_leaves_no_trace() {
    let site = Site::with(NatsServer::start().await, &format!("{SPEC}runs: {{}}"), &["--workers=2"]).await;
    let other = site.gateway(&["--workers=2"]).await;
    until_relayed(&site.dev, &mut other.live(TYPING).await).await;
    let mut streams = Vec::new();
    for gateway in [&site.dev, &site.dev, &other, &other] {
        streams.push(gateway.live(&format!("{PATH}?topic=typing.*&topic=card")).await);
    }
    let mut wrapped = other.live(&format!("{TYPING}&envelope=json&event=mark")).await;
    let tail = Process::start(tidegate().args(["tail", "--json", &other.url(TYPING)]));
    tail.wait_for_log("live").await;

    let receipt = json!({"sequence": null, "duplicate": false, "topic": "typing.1", "transient": true});
    assert_eq!(send(&site.dev, "a\n\nid: 9").await, receipt);
    let batch: Value = (0..1000).map(|data| json!({"topic": "typing.1", "data": data, "key": "same"})).collect();
    assert_eq!(json(site.dev.post(EVENTS).json(&batch).send().await.unwrap(), 202).await["results"][999], receipt);
    for stream in &mut streams {
        for data in ["a\n\nid: 9".to_owned()].into_iter().chain((0..1000).map(|number| number.to_string())) {
            let event = stream.next().await;
            assert_eq!((event.data, event.id), (data, None));
        }
    }
    tail.wait_for_log(r#""id":null"#).await;

    let mixed = json!([{"topic": "typing.1", "event": "mark", "data": "t"}, {"topic": "card", "data": "c"}]);
    let results = json(site.dev.post(EVENTS).json(&mixed).send().await.unwrap(), 201).await["results"].take();
    assert_eq!(results, json!([receipt, {"sequence": 1, "duplicate": false, "topic": "card"}]));
    let envelope = wrapped.expect("mark").await.json();
    assert_eq!((&envelope["data"], &envelope["transient"], envelope.get("by")), (&json!("t"), &json!(true), None));
    assert_eq!(site.stream_state().await["last_seq"], 1);
    assert_eq!(other.subscribe(&format!("{PATH}?from=earliest")).await.replayed().await, ["c"]);
    assert_eq!(other.poll(&format!("{EVENTS}?topic=typing.1&from=earliest")).await["events"], json!([]));
    assert!(other.metric("tidegate_transient_events_total", "received").await > 1000.0);
}

#[tokio::test]
async fn a_refusal_sends_nothing() {
    let spec = format!("{SPEC}runs: {{}}");
    let site = Site::with_others(NatsServer::start().await, &spec, &quota("shop", "eventsPerSecond: 1"), &[]).await;
    let (mut stream, large) = (site.dev.live(PATH).await, "x".repeat((64 << 10) + 1));
    assert!(refusal(site.dev.post(TYPING).body(large.clone()), 413).await.contains("64 KiB"));
    let batch = json!([{"topic": "typing.1", "data": "a"}, {"data": "b"}, {"topic": "typing.1", "data": large}]);
    assert!(refusal(site.dev.post(EVENTS).json(&batch), 413).await.starts_with("entry 3: "));
    refusal(site.dev.post(&format!("{TYPING}&event=gap")), 400).await;
    refusal(site.dev.http.post(site.dev.url(TYPING)), 401).await;
    for route in ["runs", "runs/turn-1"] {
        assert!(
            refusal(site.dev.post(&format!("{PATH}/{route}?topic=typing.1")).body("a"), 400)
                .await
                .contains("transient")
        );
    }
    let batch = Value::from(vec![json!({"topic": "typing.1", "data": "first"}); 1000]);
    json(site.dev.post(EVENTS).json(&batch).send().await.unwrap(), 202).await;
    assert!(refusal(site.dev.post(EVENTS).json(&batch), 429).await.contains("eventsPerSecond"));
    assert_eq!(stream.next().await.data, "first");
}

#[tokio::test]
async fn a_flood_costs_a_slow_reader_no_stored_event_and_a_neighbour_nothing() {
    let site = Site::with_neighbour(SPEC, &[]).await;
    let mut slow = Socket::subscribe(site.dev.port, PATH).await;
    slow.until("event: ready").await;
    let batch = Value::from(vec![json!({"topic": "typing.1", "data": "x".repeat(10_000)}); 100]).to_string();
    for number in 1..=30 {
        let status = site.dev.post(EVENTS).body(batch.clone()).send().await.unwrap().status();
        assert!([202, 429, 503].contains(&status.as_u16()), "{status}");
        site.dev.publish(&format!("{PATH}?topic=card"), &format!("card {number}")).await;
    }
    site.dev.serves_the_neighbour().await;
    let text = slow.until("card 30").await;
    assert!(text.len() < 2 << 20 && !text.contains("event: gap"), "{} bytes", text.len());
    assert_eq!(text.matches("data: card ").count(), 30);
    assert!(site.dev.metric("tidegate_transient_events_total", "skipped").await > 2000.0);
    eventually("their memory is free", async || site.dev.share("used", "shop", "transient-events").await == 0.0).await;
}

#[tokio::test]
async fn an_edit_makes_a_topic_transient_under_an_open_stream_and_a_released_gateway_then_stores_none() {
    let site = Site::start(crate::rig::ANONYMOUS).await;
    let (old, mut stream) = (Released::Last.gateway(&site.nats).await, site.dev.live(PATH).await);
    let mut old_stream = old.live(PATH).await;
    site.edit(SPEC).await;
    old_stream.expect_reason("reconnect", "access-changed").await;
    refusal(old.post(TYPING).body("a"), 503).await;
    eventually("it is transient", async || site.dev.post(TYPING).send().await.unwrap().status() == 202).await;
    until_relayed(&site.gateway(&[]).await, &mut stream).await;

    site.edit(crate::rig::ANONYMOUS).await;
    eventually("it is stored again", async || old.post(TYPING).body("b").send().await.unwrap().status() == 201).await;
    assert!(stream.next().await.id.is_some());
}
