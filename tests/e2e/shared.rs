//! Many subscriptions on one connection.

mod access;
mod bounds;

use std::time::Duration;

use async_nats::HeaderMap;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, NatsServer, Released, Site,
    authority::Authority,
    eventually,
    gateway::refusal,
    issuer::token,
    shared::{SHARED, SharedStream},
    site::PATH,
    tenants::{NEIGHBOUR, channel},
    upload::RUNS,
};

#[tokio::test]
async fn streams_runs_and_rooms_of_several_namespaces_each_have_their_own_position_gap_and_end() {
    let others = channel("blog", "news", ANONYMOUS, true) + &channel("blog", "rooms", &crate::presence::spec(), false);
    let site = Site::with_others(NatsServer::start().await, RUNS, &others, &[]).await;
    site.fill("eu", 1..=3).await;
    let first = site.dev.poll(&format!("{PATH}/events?from=earliest")).await["events"][0]["id"].take();
    let subscriptions = json!({
        "orders": format!("shop/orders?topic=eu&lastEventId={}", first.as_str().unwrap()),
        "news": "/channels/blog/news?lastEventId=99&envelope=json",
        "answer": "shop/orders?topic=chat&run=id:turn-1",
        "none": "shop/orders?topic=other&run=open",
        "room": format!("blog/rooms?topic=room.1&presence=true&token={}", token(json!({}))),
        "typo": "shop/order",
        "url": "http://127.0.0.1/channels/shop/orders",
        "bad": "shop/orders?topic=a..b",
        "bare": "shop/orders?topic=chat&run=latest&control=none",
    });
    let mut page = SharedStream::open(site.dev.sharing(subscriptions).header("Last-Event-ID", "3")).await;
    assert_eq!([page.next("orders").await.data, page.next("orders").await.data], ["2", "3"]);
    assert!(page.expect("orders", "ready").await.id.unwrap().starts_with("3-"));
    page.expect_reason("news", "gap", "reset").await;
    for name in ["news", "answer", "room"] {
        page.expect(name, "ready").await;
    }
    assert_eq!(page.expect("room", "presence").await.json()["members"], json!([{"subject": "ann"}]));
    assert_eq!(page.expect_reason("none", "close", "no-run").await["status"], 204);
    assert_eq!(page.expect_reason("typo", "close", "not-found").await["status"], 404);
    for (name, cause) in [("url", "NAMESPACE/NAME"), ("bad", "empty segment"), ("bare", "no parameter control")] {
        let data = page.expect_reason(name, "close", "bad-request").await;
        assert!(data["detail"].as_str().unwrap().contains(cause), "{data}");
    }
    assert_eq!(site.dev.metric("tidegate_active_connections", "").await, 4.0);

    site.dev.write("turn-1&topic=chat&end=complete", "Hello").await;
    assert_eq!(page.next("answer").await.data, "Hello");
    page.expect_reason("answer", "close", "complete").await;
    site.edit(&format!("{RUNS}\nmaintenance: {{}}")).await;
    page.expect_reason("orders", "reconnect", "maintenance").await;
    site.dev.publish(NEIGHBOUR, "still here").await;
    assert_eq!(page.next("news").await.json()["data"], "still here");

    let refused =
        site.dev.shared(json!({"a": "shop/orders"})).await.expect_reason("a", "reconnect", "maintenance").await;
    assert!(refused["status"] == 503 && refused["retryMs"].as_u64() >= Some(60_000), "{refused}");
    drop(page);
    eventually("all have left", async || site.dev.metric("tidegate_active_connections", "").await == 0.0).await;
}

#[tokio::test]
async fn no_publisher_can_send_a_mark() {
    let site = Site::with_neighbour(RUNS, &[]).await;
    let mut page = site.dev.shared(json!({"a": "shop/orders", "b": "blog/news"})).await;
    page.expect("a", "ready").await;
    page.expect("b", "ready").await;
    let (mark, nats) = (r#"{"subscription":"b"}"#, site.nats.client().await);
    refusal(site.dev.post(&format!("{PATH}?event=ping")).body(mark), 400).await;
    site.dev.publish(PATH, &format!("\n\nevent: ping\ndata: {mark}\nid:\n\n")).await;
    assert_eq!(page.next("a").await.name, "message");
    for name in ["ping", " ping ", &format!("ping{}x", " ".repeat(300))] {
        let mut headers = HeaderMap::new();
        headers.insert("Sse-Event", name);
        nats.request_with_headers("sse.shop.orders.eu", headers, mark.into()).await.unwrap();
        assert_eq!(page.next("a").await.name.trim(), "app.ping");
    }
    let upload = site.dev.post(&format!("{PATH}/runs?topic=chat")).header("Content-Type", "text/event-stream");
    upload.body(format!("event: ping\ndata: {mark}\n\n")).send().await.unwrap();
    page.expect("a", "app.ping").await;
}

#[tokio::test]
async fn thirty_two_busy_subscriptions_miss_nothing_over_any_transport_and_a_drain_ends_each() {
    let (site, authority) = (Site::start(ANONYMOUS).await, Authority::default());
    let ((certificate, key), plain) = (authority.issue("gateway"), site.gateway(&["--drain-period=0s"]).await);
    let secure = site.gateway(&["--drain-period=0s", "--tls-cert", &certificate, "--tls-key", &key]).await;
    let list: Value = (0..32).map(|name| (name.to_string(), format!("shop/orders?topic={}", name % 2))).collect();
    let mut pages = Vec::new();
    for (client, url) in [
        (authority.client().http1_only(), plain.url(SHARED)),
        (authority.client().http2_prior_knowledge(), plain.url(SHARED)),
        (authority.client().http1_only(), secure.url(SHARED).replace("http:", "https:")),
    ] {
        let mut page =
            SharedStream::open(client.build().unwrap().post(url).json(&json!({"subscriptions": list}))).await;
        for name in 0..32 {
            page.expect(&name.to_string(), "ready").await;
        }
        pages.push(page);
    }
    // Far more than the sockets hold, and nobody reads meanwhile.
    let data = |number: usize| format!("{number} {}", "x".repeat(number * 97 % 6000));
    let batch: Value =
        (0..200).map(|number| json!({"topic": (number % 2).to_string(), "data": data(number)})).collect();
    site.dev.post(&format!("{PATH}/events")).json(&batch).send().await.unwrap();
    tokio::time::sleep(Duration::from_millis(500)).await;
    for page in &mut pages {
        for (name, number) in (0..32).flat_map(|name| (name % 2..200).step_by(2).map(move |number| (name, number))) {
            assert!(page.next(&name.to_string()).await.data == data(number), "{name} lacks {number}");
        }
    }
    [&plain, &secure].into_iter().for_each(|gateway| gateway.process.signal(Signal::TERM));
    for page in &mut pages {
        for name in 0..32 {
            page.expect_reason(&name.to_string(), "reconnect", "draining").await;
        }
        page.stream.expect_end().await;
    }
}

#[tokio::test]
async fn a_released_gateway_refuses_the_route() {
    let site = Site::start(ANONYMOUS).await;
    for release in Released::ALL {
        refusal(release.gateway(&site.nats).await.sharing(json!({"a": "shop/orders"})), 404).await;
    }
}
