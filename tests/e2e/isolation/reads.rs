//! What readers of the past make NATS and the gateway do.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use futures_util::{StreamExt, future::join_all};
use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, NatsServer, Site, eventually,
    nats_cluster::NatsCluster,
    site::{PATH, STREAM, numbers},
    tenants::{NEIGHBOUR, channel},
};

/// Each matches every topic of [`wide_snapshots`], and none shares another's list.
const WILDCARDS: [&str; 6] = ["u.>", ">", "u.*.*", "*.*.*", "u.*.>", "*.*.>"];
/// How many topics get a second event.
const CHANGED: u64 = 100;

/// The bodies of the requests about the usual stream's state and consumers, from now on.
async fn overhear(nats: &NatsServer) -> Arc<Mutex<Vec<String>>> {
    let (client, heard) = (nats.client().await, Arc::new(Mutex::new(Vec::new())));
    for call in [format!("STREAM.INFO.{STREAM}"), format!("CONSUMER.CREATE.{STREAM}.>")] {
        let (requests, heard) = (client.subscribe(format!("$JS.API.{call}")).await.unwrap(), heard.clone());
        tokio::spawn(requests.for_each(move |request| {
            heard.lock().unwrap().push(String::from_utf8_lossy(&request.payload).into_owned());
            std::future::ready(())
        }));
    }
    client.flush().await.unwrap();
    heard
}

async fn wide_snapshots(nats: NatsServer, retention: &str, topics: u64, readers: usize) {
    let spec = format!("{ANONYMOUS}\nretention: {{maxBytes: 256Mi, {retention}}}");
    let site = Site::with_others(nats, &spec, &channel("blog", "news", ANONYMOUS, true), &[]).await;
    eventually("the stream has a leader", async || {
        site.dev.get(&format!("{PATH}/events")).send().await.unwrap().status() == 200
    })
    .await;
    // The second events are for topics from the tenth on, which leaves holes where they supersede.
    let place = |number: u64| if number < topics { number } else { number - topics + 10 };
    site.fill_topics(0..topics + CHANGED, |number| format!("u.{}.{}", place(number) / 10, place(number) % 10)).await;
    let (gateway, heard) = (site.gateway(&["--workers=1"]).await, overhear(&site.nats).await);
    let requests_with = |text| heard.lock().unwrap().iter().filter(|body| body.contains(text)).count();

    let began = Instant::now();
    let snapshot = async |topic: &str| {
        let mut stream = gateway.subscribe(&format!("{PATH}?from=snapshot&topic={topic}")).await;
        let mut first = None;
        for number in (0..10).chain(10 + CHANGED..topics + CHANGED) {
            // A long listing is borne for as long as the stream has its heartbeat.
            let mut event = stream.try_next().await.expect("the stream has ended");
            while event.name == "ping" {
                event = stream.try_next().await.expect("the stream has ended");
            }
            assert_eq!(event.data, number.to_string());
            first.get_or_insert_with(|| began.elapsed());
        }
        stream.expect("ready").await;
        println!("{topic}: the first event after {first:?}, and all after {:?}", began.elapsed());
    };
    let neighbour = async {
        loop {
            gateway.serves_the_neighbour().await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        _ = join_all(WILDCARDS[..readers].iter().map(|topic| snapshot(topic))) => {}
        () = neighbour => {}
    }
    println!("MiB in use: gateway {}, NATS {}", gateway.process.memory() >> 20, site.nats.process.memory() >> 20);
    assert_eq!([requests_with("subjects_filter"), requests_with("last_per_subject")], [0, 0]);
    let (consumers, pages) =
        (requests_with("deliver_policy") - requests_with("headers_only"), readers * topics as usize / 1024);
    assert!(consumers < pages / 2, "{consumers} consumers for {pages} pages");

    let (before, began) = (gateway.metric("tidegate_history_messages_total", "").await, Instant::now());
    let narrow = gateway.subscribe(&format!("{PATH}?from=snapshot&topic=u.77.>")).await.replayed().await;
    println!("a narrow one: {:?}", began.elapsed());
    assert_eq!(narrow, numbers(770..780));
    assert!(gateway.metric("tidegate_history_messages_total", "").await - before <= 10.0);
    eventually("the lists are freed", async || gateway.share("used", "shop", "lists").await == 0.0).await;
}

#[tokio::test]
async fn wide_snapshots_are_served_and_nats_lists_no_subjects() {
    wide_snapshots(NatsServer::start().await, "", 51_000, 2).await;
}

#[tokio::test]
async fn a_wide_snapshot_of_latest_values_is_served_from_replicas_with_few_consumers() {
    let mut servers = NatsCluster::start().await.nodes;
    wide_snapshots(servers.remove(0), "maxEventsPerTopic: 1, replicas: 3", 51_000, 1).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn six_snapshots_of_a_million_topics() {
    wide_snapshots(NatsServer::start().await, "", 1_000_000, 6).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn six_snapshots_of_a_million_latest_values() {
    wide_snapshots(NatsServer::start().await, "maxEventsPerTopic: 1", 1_000_000, 6).await;
}

#[tokio::test]
async fn channels_whose_streams_do_not_answer_leave_a_neighbour_its_turns() {
    let names = ["orders", "second", "third"];
    let denied = json!(names.map(|name| format!("$JS.API.STREAM.MSG.GET.sse_shop_{name}")));
    let user = format!("{{user: app, password: app, permissions: {{publish: {{deny: {denied}}}}}}}");
    let nats = NatsServer::with_config(&format!("no_auth_user: app\nauthorization {{ users: [{user}] }}")).await;
    let siblings = names[1..].iter().map(|name| channel("shop", name, ANONYMOUS, false));
    let others: String = siblings.chain([channel("blog", "news", ANONYMOUS, true)]).collect();
    let site = Site::with_others(nats, ANONYMOUS, &others, &[]).await;
    let stuck = async |reader: usize| {
        let path = format!("/channels/shop/{}/events?from=snapshot&topic=t{reader}", names[reader % names.len()]);
        loop {
            drop(site.dev.get(&path).send().await);
        }
    };
    let neighbour = async {
        eventually("shop has its share", async || site.dev.share("used", "shop", "short-reads").await >= 9.0).await;
        for number in numbers(1..=5) {
            site.dev.publish(NEIGHBOUR, &number).await;
            let snapshot = site.dev.poll(&format!("{NEIGHBOUR}/events?from=snapshot&topic=default")).await;
            assert_eq!(snapshot["events"][0]["data"], Value::from(number));
        }
    };
    tokio::select! {
        _ = join_all((0..60).map(stuck)) => {}
        () = neighbour => {}
    }
    assert!(site.dev.share("waits_total", "shop", "short-reads").await > 0.0);
    for resource in ["short-reads", "api-requests", "read-bytes"] {
        assert_eq!(site.dev.share("waits_total", "blog", resource).await, 0.0, "{resource}");
    }
}

#[tokio::test]
async fn pages_that_were_read_for_different_topics_hold_a_large_event_once() {
    let site = Site::start(&format!("{ANONYMOUS}\nlimits: {{maxEventSize: 1000Ki}}")).await;
    let large = "x".repeat(1_000_000);
    site.dev.publish(&format!("{PATH}?topic=large"), &large).await;
    site.fill("other", 1..=8000).await;
    let gateway = site.gateway(&["--workers=1"]).await;
    let mut memory = Vec::new();
    // The cache has room for the pages of 15 readers.
    for reader in 0..15 {
        let path = format!("{PATH}?from=earliest&topic=large&topic=user.{reader}");
        assert!(gateway.subscribe(&path).await.replayed().await == [large.as_str()]);
        memory.push(gateway.process.memory());
    }
    assert!(gateway.metric("tidegate_history_reads_total", "").await >= 15.0);
    assert!(memory[14].saturating_sub(memory[2]) < 6 << 20, "{memory:?}");
}
