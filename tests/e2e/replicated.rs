//! Publishing gets the same answers from three replicas as from one.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, Gateway, NatsServer, Site, eventually,
    gateway::{json, refusal},
    nats_cluster::NatsCluster,
    site::{PATH, STREAM, numbers},
    upload::{RUNS, Upload},
};

/// A channel with three replicas, and the two servers that the site doesn't hold. `retention` ends with a comma.
async fn replicated(retention: &str) -> (Site, Vec<NatsServer>) {
    with_replicas(ANONYMOUS, retention).await
}

async fn with_replicas(spec: &str, retention: &str) -> (Site, Vec<NatsServer>) {
    let mut servers = NatsCluster::start().await.nodes;
    let spec = format!("{spec}\nretention: {{{retention} replicas: 3}}");
    let site = Site::with(servers.remove(0), &spec, &[]).await;
    eventually("the stream has three current replicas", async || {
        let cluster = site.nats.try_api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["cluster"].take();
        cluster["replicas"].as_array().into_iter().flatten().filter(|replica| replica["current"] == true).count() == 2
    })
    .await;
    (site, servers)
}

#[tokio::test]
async fn a_key_repeated_in_a_batch_or_by_requests_at_once_is_a_duplicate() {
    let (site, _servers) = replicated("").await;
    let batch: Vec<_> = (0..1000).map(|data| json!({"key": format!("k{}", data / 4), "data": data})).collect();
    let answer = json(site.dev.post(&format!("{PATH}/events")).json(&batch).send().await.unwrap(), 201).await;
    for (place, result) in answer["results"].as_array().unwrap().iter().enumerate() {
        assert_eq!((&result["sequence"], &result["duplicate"]), (&json!(place / 4 + 1), &json!(place % 4 > 0)));
    }

    for round in 0..10 {
        let key = format!("round-{round}");
        let answers = join_all((0..8).map(|_| site.dev.post(PATH).header("idempotency-key", &key).send())).await;
        let mut statuses: Vec<_> = answers.into_iter().map(|answer| answer.unwrap().status().as_u16()).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 200, 200, 200, 200, 200, 200, 201]);
    }
    assert_eq!(site.stream_state().await["messages"], 260);
}

#[tokio::test]
async fn a_run_whose_writer_never_pauses_can_be_taken_over_and_cancelled() {
    let (site, _servers) = with_replicas(RUNS, "").await;
    let (other, lines) = (site.gateway(&[]).await, numbers(0..50_000).join("\n") + "\n");
    let stored = async || other.try_to_write("a", "", 200).await["events"].as_u64().unwrap();
    let first = Upload::by(site.dev.part("a"));
    first.send(lines.clone());
    eventually("it has begun", async || stored().await > 100).await;
    let second = Upload::by(other.part("a"));
    second.send(lines);
    let taken = first.answer(409).await;
    assert_eq!(taken["conflict"], "taken-over");
    eventually("it goes on", async || stored().await > taken["events"].as_u64().unwrap() + 100).await;
    site.dev.stop("a").await;
    let cancelled = second.answer(409).await;
    assert_eq!(cancelled["end"], "cancelled");
    let all = other.subscribe(&format!("{PATH}?topic=t&from=earliest")).await.replayed().await;
    assert!(all == numbers(0..cancelled["events"].as_u64().unwrap()));
}

async fn post(gateway: &Gateway, topic: &str, data: &str) -> u16 {
    gateway.post(&format!("{PATH}?topic={topic}")).body(data.to_owned()).send().await.unwrap().status().as_u16()
}

/// Sends one batch, again if a busy machine makes it run out of time.
async fn store(gateway: &Gateway, name: &str, events: impl Iterator<Item = (u64, u64)>) {
    let entry = |(topic, data)| json!({"topic": format!("t{topic}"), "data": data, "key": format!("{name}-{data}")});
    let batch: Vec<_> = events.map(entry).collect();
    eventually("the batch is stored", async || {
        let answer = gateway.post(&format!("{PATH}/events")).json(&batch).send().await.unwrap();
        let (status, text) = (answer.status(), answer.text().await.unwrap());
        assert!(status == 201 || text.contains("in time"), "{text}");
        status == 201
    })
    .await;
}

#[tokio::test]
async fn a_full_channel_takes_replacements_in_order_from_every_gateway_and_no_new_topic() {
    let (site, _servers) = replicated("maxEventsPerTopic: 1, maxEvents: 200,").await;
    let other = site.gateway(&[]).await;
    store(&site.dev, "fill", (0..200).map(|topic| (topic, topic))).await;
    for gateway in [&site.dev, &other] {
        assert_eq!(post(gateway, "t0", "replaced").await, 201);
        let detail = refusal(gateway.post(&format!("{PATH}?topic=new")), 503).await;
        assert_eq!(detail, "not stored: JetStream refused: maximum messages exceeded (code 10077)");
    }
    let answer = site.nats.client().await.request("sse.shop.orders.t1", "straight to NATS".into()).await.unwrap();
    assert!(!String::from_utf8_lossy(&answer.payload).contains("error"));

    let half = |start: u64| (0..300).map(move |data| (start + data % 100, data));
    tokio::join!(store(&site.dev, "low", half(0)), store(&other, "high", half(100)));
    for (topic, last) in [(0, 200), (99, 299), (100, 200), (199, 299)] {
        let held = other.subscribe(&format!("{PATH}?from=earliest&topic=t{topic}")).await.replayed().await;
        assert_eq!(held, numbers([last]));
    }
    let singles = (0..40).map(async |n| post([&site.dev, &other][n % 2], &format!("t{}", n % 7), "at once").await);
    assert_eq!(join_all(singles).await, [201; 40]);
    let state = site.stream_state().await;
    assert_eq!((&state["messages"], &state["last_seq"]), (&json!(200), &json!(200 + 3 + 600 + 40)));
}

/// The same random publishes go to one replica and to three, until and after both are full.
#[tokio::test]
async fn one_replica_and_three_take_and_refuse_the_same_events() {
    let limits = ["maxEventsPerTopic: 1, maxEvents: 5,", "maxEventsPerTopic: 2, maxBytes: 4Ki,"];
    let (three, _servers) = replicated(limits[0]).await;
    let one = Site::start(&format!("{ANONYMOUS}\nretention: {{{}}}", limits[0])).await;
    // An older cluster can't be asked about a key without harm.
    let tells_of_keys = three.nats.client().await.is_server_compatible(2, 12, 0);
    let mut random = fastrand::Rng::with_seed(12);
    for (round, limits) in limits.into_iter().enumerate() {
        for (site, replicas) in [(&one, 1), (&three, 3)].into_iter().filter(|_| round > 0) {
            site.edit(&format!("{ANONYMOUS}\nretry: 3s\nretention: {{{limits} replicas: {replicas}}}")).await;
        }
        let mut refused = 0;
        for step in 0..80 {
            let entry = |_| {
                let key = tells_of_keys.then(|| format!("{round}-{:03}", random.u8(..200)));
                json!({"topic": format!("t{}", random.u8(..8)), "data": "x".repeat(random.usize(1..600)), "key": key})
            };
            let batch: Vec<_> = (0..1 + step % 4).map(entry).collect();
            let answer = async |site: &Site| {
                site.dev.post(&format!("{PATH}/events")).json(&batch).send().await.unwrap().text().await.unwrap()
            };
            let (expected, found) = tokio::join!(answer(&one), answer(&three));
            assert_eq!(found, expected, "step {step} under {limits}");
            refused += usize::from(expected.contains("exceeded"));
        }
        assert!((10..75).contains(&refused), "{refused} of 80 were refused under {limits}");
        assert_eq!(three.stream_state().await["bytes"], one.stream_state().await["bytes"]);
    }
}
