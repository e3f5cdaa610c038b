//! A run never ends in silence.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use super::{cancel, follow, to_the_end, upload, waiting};
use crate::rig::{
    Released, Site, eventually,
    gateway::refusal,
    site::{PATH, STREAM, numbers},
    upload::{RUNS, Upload},
};

#[tokio::test]
async fn a_cancel_on_another_gateway_ends_the_readers_and_the_upload() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    cancel(&other, "t").await;
    let (mut reader, open) = (waiting(&other, "t").await, Upload::start(&site.dev, "t"));
    open.send("so far\n");
    assert_eq!(reader.next().await.data, "so far");
    let start = Instant::now();
    cancel(&other, "t").await;
    upload(&other, "t", "the next").await;
    assert!(open.refusal(409).await.contains("cancelled after 1 events"));
    assert!(start.elapsed() < Duration::from_secs(7), "only the run's renewal noticed");
    assert_eq!(to_the_end(&mut reader).await, ["cancelled"]);
    assert_eq!(other.metric("tidegate_runs_total", "cancelled").await, 1.0);
}

#[tokio::test]
async fn a_cut_upload_is_aborted_in_each_version_of_http() {
    let site = Site::start(RUNS).await;
    let http2 = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    for client in [&site.dev.http, &http2] {
        let mut reader = waiting(&site.dev, "t").await;
        let open =
            Upload::by(client.post(site.dev.url(&format!("{PATH}/runs?topic=t"))).bearer_auth(crate::rig::TOKEN));
        open.send("whole\nhalf");
        assert_eq!(reader.next().await.data, "whole");
        open.cut();
        assert_eq!(to_the_end(&mut reader).await, ["aborted"]);
    }
}

#[tokio::test]
async fn the_runs_of_a_killed_gateway_are_aborted_while_a_quiet_one_goes_on() {
    let site = Site::start(RUNS).await;
    let mut doomed = site.gateway(&[]).await;
    let mut readers = Vec::new();
    let mut uploads = Vec::new();
    for (gateway, topic) in [(&site.dev, "quiet"), (&doomed, "read"), (&doomed, "joined")] {
        let (mut reader, open) = (waiting(&site.dev, topic).await, Upload::start(gateway, topic));
        open.send("first\n");
        assert_eq!(reader.next().await.data, "first");
        readers.push(reader);
        uploads.push(open);
    }
    doomed.process.kill();
    let (start, cold) = (Instant::now(), site.gateway(&[]).await);
    let mut joined = follow(&cold, "topic=joined&run=open").await;
    assert_eq!(to_the_end(&mut readers[1]).await, ["aborted"]);
    assert_eq!(to_the_end(&mut joined).await, ["first", "aborted"]);
    assert!(start.elapsed() < Duration::from_secs(35), "{:?}", start.elapsed());
    upload(&cold, "read", "again").await;
    uploads.remove(0).finish().await;
    assert_eq!(to_the_end(&mut readers[0]).await, ["complete"]);
}

#[tokio::test]
async fn an_upload_outlives_a_restart_of_nats_with_every_event_once() {
    let mut site = Site::start(RUNS).await;
    let (mut reader, open) = (waiting(&site.dev, "t").await, Upload::start(&site.dev, "t"));
    open.send(numbers(1..=500).join("\n") + "\n");
    assert_eq!(reader.next().await.data, "1");
    site.nats.restart().await;
    open.send("501");
    assert_eq!(open.finish().await["events"], 501);
    assert_eq!(to_the_end(&mut reader).await, [numbers(2..=501), vec!["complete".to_owned()]].concat());
}

#[tokio::test]
async fn a_run_whose_stream_is_recreated_is_never_complete_and_leaves_the_next_alone() {
    tokio::join!(recreate_under_a_run(0), recreate_under_a_run(9));
}

async fn recreate_under_a_run(earlier_events: u64) {
    let site = Site::start(RUNS).await;
    site.fill("other", 1..=earlier_events).await;
    let (mut reader, open) = (waiting(&site.dev, "t").await, Upload::start(&site.dev, "t"));
    open.send("lost\n");
    reader.next().await;
    let config = site.nats.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["config"].take();
    site.nats.api(&format!("STREAM.DELETE.{STREAM}"), Value::Null).await;
    site.nats.try_api(&format!("STREAM.CREATE.{STREAM}"), config).await;
    assert_eq!(open.try_finish().await.unwrap().status(), 503);
    assert_eq!(to_the_end(&mut reader).await, ["gap", "aborted"]);

    site.fill("other", 1..=20).await;
    let mut later = site.dev.live(&format!("{PATH}?topic=t&run=latest")).await;
    upload(&site.dev, "t", "new").await;
    assert_eq!(to_the_end(&mut later).await, ["new", "complete"]);
}

#[tokio::test]
async fn a_drain_waits_for_uploads_for_their_grace_and_no_longer() {
    let site = Site::start(RUNS).await;
    let mut gateway = site.gateway(&["--drain-period=100ms", "--upload-grace=6s"]).await;
    let (mut brief, mut long) = (waiting(&site.dev, "brief").await, waiting(&site.dev, "long").await);
    let [finishing, lasting] = ["brief", "long"].map(|topic| Upload::start(&gateway, topic));
    for (open, reader) in [(&finishing, &mut brief), (&lasting, &mut long)] {
        open.send("before\n");
        reader.next().await;
    }
    gateway.process.signal(Signal::TERM);
    eventually("it takes no more connections", async || gateway.get("/").send().await.is_err()).await;
    finishing.send("during\n");
    finishing.finish().await;
    assert_eq!(to_the_end(&mut brief).await, ["during", "complete"]);
    assert!(lasting.refusal(503).await.contains("shutting down"));
    assert_eq!(to_the_end(&mut long).await, ["aborted"]);
    assert!(gateway.process.exit().await.success());
}

#[tokio::test]
async fn the_first_release_lets_nobody_read_a_channel_with_runs() {
    let site = Site::start(RUNS).await;
    let old = Released::First.gateway(&site.nats).await;
    refusal(old.get(&format!("{PATH}?topic=t&run=latest")), 503).await;
}

#[tokio::test]
async fn a_run_whose_start_a_restore_has_taken_never_passes_for_whole() {
    let mut site = Site::start(RUNS).await;
    site.nats.back_up().await;
    site.until_served().await;
    upload(&site.dev, "other", "so that the run doesn't start at the first sequence").await;
    let (mut reader, open) = (waiting(&site.dev, "t").await, Upload::start(&site.dev, "t"));
    open.send("0\n1\n");
    assert_eq!([reader.next().await.data, reader.next().await.data], ["0", "1"]);

    site.nats.restore().await;
    site.until_served().await;
    let mut late = site.dev.live(&format!("{PATH}?topic=t&run=latest")).await;
    open.send("2\n3\n");
    open.try_finish().await;
    assert_eq!(to_the_end(&mut reader).await, ["gap", "aborted"]);
    upload(&site.dev, "t", "the next").await;
    let told = to_the_end(&mut late).await;
    assert!(told == ["aborted"] || told == ["the next", "complete"], "{told:?}");
}
