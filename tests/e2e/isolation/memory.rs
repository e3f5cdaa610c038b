//! Readers that take nothing, and the memory that they hold.

use futures_util::future::join_all;
use serde_json::json;

use crate::rig::{ANONYMOUS, Gateway, Site, eventually, site::PATH, socket::Socket, tenants::NEIGHBOUR};

const LARGE_EVENTS: &str = "limits: {maxEventSize: 1000Ki}";

/// Each has a list of topics of its own, and reads nothing after `ready`.
async fn slow_readers(gateway: &Gateway, count: usize, query: &str) -> Vec<Socket> {
    let open = async |reader| {
        let mut socket = Socket::subscribe(gateway.port, &format!("{PATH}?topic=all&topic=own.{reader}{query}")).await;
        socket.until("event: ready").await;
        socket
    };
    join_all((0..count).map(open)).await
}

#[tokio::test]
async fn a_large_event_is_held_once_however_its_readers_differ() {
    let site = Site::with_neighbour(&format!("{ANONYMOUS}\n{LARGE_EVENTS}"), &[]).await;
    let gateway = &site.dev;
    let mut readers = slow_readers(gateway, 100, "").await;
    readers.extend(slow_readers(gateway, 100, "&envelope=json").await);
    let (before, data) = (gateway.process.memory(), "x".repeat(1_000_000) + "!");
    gateway.publish(&format!("{PATH}?topic=all"), &data).await;
    eventually("all have their write", async || gateway.metric("tidegate_deliveries_total", "shop").await == 200.0)
        .await;
    let grown = gateway.process.memory().saturating_sub(before) >> 20;
    assert!(grown < 40, "{grown} MiB");
    for reader in [0, 199] {
        assert_eq!(readers[reader].until("!").await.matches('x').count() / 1000, 1000);
    }
}

#[tokio::test]
async fn near_the_limit_the_largest_holders_are_sent_away_and_resume_with_nothing_lost() {
    let site = Site::with_neighbour(ANONYMOUS, &[]).await;
    let gateway = site.gateway(&["--memory-limit=64Mi", "--workers=1"]).await;
    // The neighbour has a slow reader too, and the channel one that is idle.
    let mut slow_neighbour = Socket::subscribe(gateway.port, NEIGHBOUR).await;
    slow_neighbour.until("event: ready").await;
    gateway.publish(NEIGHBOUR, &("x".repeat(200_000) + "!")).await;
    let mut idle = gateway.live(&format!("{PATH}?topic=quiet")).await;
    let start = idle.last_id.clone();

    // Their sockets alone would hold more than the limit.
    let mut readers = slow_readers(&gateway, 400, "").await;
    let batch = (0..30).map(|number| format!("{}\n", json!({"topic": "all", "data": format!("{number:0>20000}")})));
    site.dev.post(&format!("{PATH}/events")).body(batch.collect::<String>()).send().await.unwrap();
    let mut peak: f64 = 0.0;
    eventually("readers are evicted", async || {
        peak = peak.max(gateway.metric("tidegate_memory_used_bytes", "").await);
        gateway.metric("tidegate_disconnects_total", "overloaded").await >= 100.0
    })
    .await;
    assert!(peak > f64::from(48 << 20), "sockets weren't counted: {peak}");
    gateway.serves_the_neighbour().await;
    slow_neighbour.until("!").await;
    assert_eq!(gateway.share("evictions_total", "blog", "backlog").await, 0.0);
    gateway.publish(&format!("{PATH}?topic=quiet"), "still here").await;
    assert_eq!(idle.next().await.data, "still here");

    readers.clear();
    eventually("a reader resumes with every event", async || {
        let mut stream = gateway.resume(&format!("{PATH}?topic=all"), &start).await;
        stream.next().await.name == "message" && stream.replayed().await.len() == 29
    })
    .await;
}
