//! Every loss is a `gap`, to resuming and to connected subscribers, and nothing else is.

mod compacted;
mod sources;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{
    ANONYMOUS, EventStream, Gateway, Site, eventually,
    site::{PATH, STREAM, numbers},
    within,
};

async fn until_empty(site: &Site) {
    eventually("the events have aged out", async || site.stream_state().await["messages"] == 0).await;
}

/// Publishes the numbers, and gives a live subscriber that has had them.
async fn having_read(site: &Site, gateway: &Gateway, last: u64) -> EventStream {
    let mut stream = gateway.live(PATH).await;
    site.fill("a", 1..=last).await;
    for data in numbers(1..=last) {
        assert_eq!(stream.next().await.data, data);
    }
    stream
}

/// After a gap, the stream goes on live.
async fn expect_gap(site: &Site, mut stream: EventStream, reason: &str) {
    assert_eq!(stream.expect_reason("gap", reason).await.id, None);
    stream.expect("ready").await;
    site.dev.publish(PATH, "after").await;
    assert_eq!(stream.next().await.data, "after");
}

/// Keeps the gateway from reading while `meanwhile` runs, as a stalled node would.
async fn behind_its_back(site: &Site, gateway: &Gateway, meanwhile: impl Future<Output = ()>) {
    gateway.process.signal(Signal::STOP);
    for name in site.nats.api(&format!("CONSUMER.NAMES.{STREAM}"), Value::Null).await["consumers"].as_array().unwrap() {
        site.nats.try_api(&format!("CONSUMER.DELETE.{STREAM}.{}", name.as_str().unwrap()), Value::Null).await;
    }
    meanwhile.await;
    gateway.process.signal(Signal::CONT);
}

#[tokio::test]
async fn an_id_that_names_no_event_of_this_stream_is_a_gap() {
    let site = Site::start(ANONYMOUS).await;
    let id = having_read(&site, &site.dev, 3).await.last_id;
    let tag = id.split_once('-').unwrap().1;
    for (id, reason) in [
        ("nonsense", "unknown"),
        ("-1", "unknown"),
        ("99999999999999999999999", "unknown"),
        ("4000", "reset"),
        ("18446744073709551615", "reset"),
        ("2-zzz", "reset"),
        (&format!("4000-{tag}"), "reset"),
    ] {
        expect_gap(&site, site.dev.resume(PATH, id).await, reason).await;
    }
    assert_eq!(site.dev.resume(PATH, "1").await.replayed().await[..2], ["2", "3"]);
}

#[tokio::test]
async fn a_purge_is_a_gap_to_those_who_had_not_read_that_far() {
    let site = Site::start(ANONYMOUS).await;
    let gateway = site.gateway(&[]).await;
    let connected = having_read(&site, &gateway, 3).await;
    let id = connected.last_id.clone();
    behind_its_back(&site, &gateway, async {
        site.fill("a", 4..=8).await;
        site.nats.api(&format!("STREAM.PURGE.{STREAM}"), json!({"seq": 7})).await;
    })
    .await;
    expect_gap(&site, connected, "expired").await;

    let mut again = site.dev.resume(&format!("{PATH}?from=earliest"), &id).await;
    again.expect_reason("gap", "expired").await;
    assert_eq!(again.replayed().await, ["7", "8", "after"]);
    assert_eq!(site.dev.resume(PATH, "6").await.replayed().await, ["7", "8", "after"]);
    expect_gap(&site, gateway.resume(PATH, &id).await, "expired").await;
}

#[tokio::test]
async fn age_is_a_gap_only_to_those_who_lack_an_event() {
    let site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxAge: 3s}}")).await;
    let gateway = site.gateway(&[]).await;
    let start = gateway.live(PATH).await.last_id;
    let connected = having_read(&site, &gateway, 3).await;
    until_empty(&site).await;
    let mut had_all = site.dev.resume(PATH, &connected.last_id).await;
    assert!(had_all.replayed().await.is_empty());
    assert!(gateway.resume(PATH, &had_all.last_id).await.replayed().await.is_empty());
    gateway.resume(PATH, &start).await.expect_reason("gap", "expired").await;

    behind_its_back(&site, &gateway, async {
        site.fill("a", 4..=5).await;
        until_empty(&site).await;
    })
    .await;
    expect_gap(&site, connected, "expired").await;
}

#[tokio::test]
async fn a_quiet_topic_on_a_busy_channel_meets_no_gap() {
    let site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxEvents: 10}}\nheartbeat: {{interval: 1s}}")).await;
    let path = format!("{PATH}?topic=quiet");
    let mut quiet = site.dev.live(&path).await;
    let mut busy = site.dev.live(PATH).await;
    for number in 1..=50 {
        site.fill("busy", [number]).await;
        busy.next().await;
    }
    while !quiet.last_id.starts_with("50-") {
        assert_eq!(within("a ping", quiet.try_next()).await.unwrap().name, "ping");
    }
    site.fill("quiet", [51]).await;
    assert_eq!(site.gateway(&[]).await.resume(&path, &quiet.last_id).await.replayed().await, ["51"]);
}

#[tokio::test]
async fn superseded_events_are_no_gap() {
    let site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxEventsPerTopic: 1}}")).await;
    let gateway = site.gateway(&[]).await;
    let mut connected = gateway.live(PATH).await;
    site.fill("a", [1]).await;
    let id = connected.next().await.id.unwrap();
    behind_its_back(&site, &gateway, async {
        site.fill("b", 2..=20).await;
        site.fill("a", 21..=40).await;
    })
    .await;
    assert_eq!([connected.next().await.data, connected.next().await.data], ["20", "40"]);
    assert_eq!(site.dev.resume(PATH, &id).await.replayed().await, ["20", "40"]);
}

#[tokio::test]
async fn a_recreated_stream_is_a_reset_whether_it_is_shorter_or_longer() {
    for length in [0, 2, 9] {
        let site = Site::start(ANONYMOUS).await;
        let gateway = site.gateway(&[]).await;
        let connected = having_read(&site, &gateway, 5).await;
        let id = connected.last_id.clone();
        let config = site.nats.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["config"].take();
        behind_its_back(&site, &gateway, async {
            site.nats.api(&format!("STREAM.DELETE.{STREAM}"), Value::Null).await;
            // `dev` may have been quicker.
            site.nats.try_api(&format!("STREAM.CREATE.{STREAM}"), config).await;
            site.fill("a", 1..=length).await;
        })
        .await;
        expect_gap(&site, connected, "reset").await;
        expect_gap(&site, site.dev.resume(PATH, &id).await, "reset").await;
        expect_gap(&site, gateway.resume(PATH, &id).await, "reset").await;
    }
}

#[tokio::test]
async fn a_stream_restored_from_an_older_copy_is_a_reset_even_once_it_has_grown_past_the_id() {
    let mut site = Site::start(ANONYMOUS).await;
    let gateway = site.gateway(&[]).await;
    let mut connected = having_read(&site, &gateway, 2).await;
    let before_the_copy = connected.last_id.clone();
    site.nats.back_up().await;
    site.until_served().await;
    site.fill("a", 3..=4).await;
    while connected.next().await.data != "4" {}
    let after_the_copy = connected.last_id.clone();

    gateway.process.signal(Signal::STOP);
    site.nats.restore().await;
    site.until_served().await;
    site.fill("a", 103..=106).await;
    gateway.process.signal(Signal::CONT);

    expect_gap(&site, connected, "reset").await;
    assert_eq!(gateway.resume(PATH, &before_the_copy).await.replayed().await, ["103", "104", "105", "106", "after"]);
    expect_gap(&site, gateway.resume(PATH, &after_the_copy).await, "reset").await;
    eventually("an unknown channel is a 404 again", async || {
        gateway.get("/channels/no/such").send().await.unwrap().status() == 404
    })
    .await;
}

#[tokio::test]
async fn a_slow_reader_that_retention_overtakes_is_told_so() {
    let site = Site::start(&format!("{ANONYMOUS}\nretention: {{maxEvents: 20}}")).await;
    let gateway = site.gateway(&["--ring-memory=256Ki"]).await;
    let mut slow = gateway.live(PATH).await;
    for number in 1..=300 {
        site.dev.publish(PATH, &format!("{number: <65000}")).await;
    }
    // On a busy machine retention overtakes the gateway too, so there may be several gaps.
    let (mut last, mut gaps) = (0, 0);
    while last < 300 {
        let event = slow.next().await;
        if event.name == "gap" {
            assert_eq!(event.json()["reason"], "expired");
            let id = slow.expect("ready").await.id.unwrap();
            let sequence: u64 = id.split_once('-').unwrap().0.parse().unwrap();
            assert!(sequence > last, "a gap from {last} to {id}");
            (last, gaps) = (sequence, gaps + 1);
        } else {
            last += 1;
            assert_eq!(event.data.trim(), last.to_string());
        }
    }
    assert!(last == 300 && gaps > 0, "{gaps} gaps up to {last}");
}
