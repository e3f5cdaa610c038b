//! What happens between two scrapes, before a gateway's first or after its last, reaches Prometheus all the same.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;

use super::{
    dashboard::panel,
    prometheus::{MONITORED, NAMESPACE, Prometheus},
};
use crate::{
    chart::helm::{Objects, items, text},
    rig::{ANONYMOUS, Gateway, Site, site::PATH, socket::Socket, within},
};

const STREAMS: usize = 120;

/// What `increase()` has to go by: the last sample less the first.
pub fn rise(series: &str, by: usize) -> String {
    format!("sum(max_over_time(tidegate_{series}[10m]) - min_over_time(tidegate_{series}[10m])) == {by}")
}

#[tokio::test]
async fn a_rollout_shows_whole_on_the_dashboard_and_a_crash_raises_the_storms_alert() {
    let (site, prometheus) = tokio::join!(Site::start(ANONYMOUS), Prometheus::start("2s"));
    let mut old = site.gateway(&["--drain-period=0s"]).await;
    let streams = join_all((0..STREAMS).map(|_| old.live(PATH))).await;
    prometheus.discover("gateway-old", old.admin_port);
    prometheus.wait_for(&rise("connects_total{start='latest'}", STREAMS)).await;

    let mut new = site.gateway(&[]).await;
    old.process.signal(Signal::TERM);
    let resume = async |gateway: &Gateway, id: &str| {
        let mut stream = gateway.resume(PATH, id).await;
        stream.expect("ready").await;
        stream
    };
    let moved = join_all(streams.into_iter().map(async |mut stream| {
        stream.expect_reason("reconnect", "draining").await;
        resume(&new, &stream.last_id).await
    }))
    .await;
    prometheus.discover("gateway-new", new.admin_port);
    assert!(old.process.exit().await.success());
    prometheus.wait_for(&rise("disconnects_total{reason='draining'}", STREAMS)).await;
    prometheus.wait_for(&rise("connects_total{start='resume'}", STREAMS)).await;
    prometheus.wait_for("max_over_time(tidegate_draining{pod='gateway-old'}[10m]) == 1").await;
    let shown = async |title| prometheus.query(&format!("{} > 0", panel(title).0)).await;
    assert_eq!(shown("Disconnects").await, [json!({"reason": "draining"})]);
    assert!(shown("Connects").await.contains(&json!({"start": "resume"})));
    let storm = "ALERTS{alertname='TidegateReconnectStorm', channel='shop/orders'}";
    assert!(prometheus.query(storm).await.is_empty());

    // Twice as many come back as the drain explains, and all before the first scrape.
    new.process.kill();
    let third = site.gateway(&[]).await;
    let _back = join_all(moved.iter().chain(&moved).map(|stream| resume(&third, &stream.last_id))).await;
    prometheus.discover("gateway-third", third.admin_port);
    prometheus.wait_for(storm).await;
}

async fn scrape(gateway: &Gateway) -> String {
    let request = gateway.http.get(gateway.admin_url("/metrics"));
    request.header("X-Prometheus-Scrape-Timeout-Seconds", "10").send().await.unwrap().text().await.unwrap()
}

#[tokio::test]
async fn a_gateway_that_waits_for_a_scrape_keeps_no_client_and_does_not_wait_for_ever() {
    let site = Site::start(ANONYMOUS).await;
    let mut gateway = site.gateway(&["--scrape-wait=10m", "--workers=2"]).await;
    scrape(&gateway).await;
    let mut idle = Vec::new();
    for _ in 0..2 {
        let mut socket = Socket::open(gateway.port, &format!("GET {PATH}/events HTTP/1.1\r\nHost: a\r\n\r\n")).await;
        socket.until("lastEventId").await;
        idle.push(socket);
    }
    gateway.process.signal(Signal::TERM);
    gateway.process.wait_for_log("waiting for a last scrape").await;
    within("the end of the idle connections", join_all(idle.iter_mut().map(Socket::rest))).await;
    assert!(gateway.get(PATH).send().await.unwrap_err().is_connect());
    // The channel is new to this scraper, so it is owed a second look.
    let nothing_sent = "tidegate_sent_bytes_total{channel=\"shop/orders\"} 0";
    assert!(scrape(&gateway).await.contains(nothing_sent));
    assert!(!scrape(&gateway).await.contains(nothing_sent));
    assert!(gateway.process.exit().await.success());

    for (wait, is_scraped) in [("--scrape-wait=1s", true), ("--scrape-wait=10m", false)] {
        let mut gateway = site.gateway(&[wait]).await;
        drop(if is_scraped { scrape(&gateway).await } else { gateway.metrics().await });
        gateway.process.signal(Signal::TERM);
        assert!(gateway.process.exit().await.success());
    }
}

#[tokio::test]
async fn the_chart_leaves_a_drained_gateway_time_for_one_more_scrape() {
    let objects = Objects::render(NAMESPACE, MONITORED).await;
    let seconds = |text: &str| text.strip_suffix('s').unwrap().parse::<u64>().unwrap();
    let interval = &objects.get("ServiceMonitor", "tidegate-metrics")["spec"]["endpoints"][0]["interval"];
    assert_eq!(*interval, panel("Connects").1["interval"]);
    let pod = &objects.get("Deployment", "tidegate-gateway")["spec"]["template"]["spec"];
    let container = &pod["containers"][0];
    let [drain, wait] = ["TIDEGATE_DRAIN_PERIOD", "TIDEGATE_SCRAPE_WAIT"].map(|name| {
        seconds(text(&items(&container["env"]).find(|variable| variable["name"] == name).unwrap()["value"]))
    });
    let pause = container["lifecycle"]["preStop"]["sleep"]["seconds"].as_u64().unwrap();
    assert!(wait > seconds(text(interval)));
    assert!(pod["terminationGracePeriodSeconds"].as_u64().unwrap() > pause + drain + wait);
    assert_eq!(objects.get("Service", "tidegate-gateway-admin")["spec"]["publishNotReadyAddresses"], true);
}
