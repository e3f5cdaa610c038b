//! What checks an install from outside: `tidegate probe`, which `helm test` runs, and a load balancer.

use rustix::process::Signal;
use tokio::process::Command;

use super::helm::output;
use crate::rig::{ANONYMOUS, Site, TOKEN, eventually, site::PATH, tidegate};

async fn probe(url: &str, args: &[&str]) -> Result<String, String> {
    output(Command::from(tidegate()).args(["probe", url]).args(args)).await
}

#[tokio::test]
async fn a_probe_passes_an_event_or_fails_with_the_cause() {
    let site = Site::start(ANONYMOUS).await;
    let gateway = site.gateway(&[]).await;
    let mut stream = gateway.live(PATH).await;
    assert_eq!(probe(&gateway.url(PATH), &["--token", TOKEN]).await.unwrap(), "published an event, and received it\n");
    assert!(stream.next().await.data.starts_with("tidegate probe "));

    let refusal = probe(&gateway.url(PATH), &["--token=wrong"]).await.unwrap_err();
    assert!(refusal.contains("401") && !refusal.contains("no event came"), "{refusal}");
    let refusal = probe(&gateway.url("/channels/shop/none"), &["--timeout=4"]).await.unwrap_err();
    assert!(refusal.contains("no event came through in 4 s") && refusal.contains("404"), "{refusal}");
}

#[tokio::test]
async fn a_probe_that_is_sent_away_gives_the_gateways_reason() {
    let site = Site::start(ANONYMOUS).await;
    let gateway = site.gateway(&["--max-connections=1"]).await;
    let _only_seat = gateway.live(PATH).await;
    let refusal = probe(&gateway.url(PATH), &["--token", TOKEN, "--timeout=4"]).await.unwrap_err();
    assert!(refusal.contains("the gateway said overloaded"), "{refusal}");
}

#[tokio::test]
async fn the_public_ports_root_answers_a_load_balancers_check() {
    let site = Site::start(ANONYMOUS).await;
    let gateway = site.gateway(&["--drain-period=10m"]).await;
    let check = async || gateway.http.get(gateway.url("/")).send().await.unwrap();
    let answer = check().await;
    assert_eq!((answer.status().as_u16(), answer.text().await.unwrap().as_str()), (200, "ok\n"));

    let mut streams = Vec::new();
    for _ in 0..20 {
        streams.push(gateway.live(PATH).await);
    }
    gateway.process.signal(Signal::TERM);
    eventually("a draining gateway fails the check", async || check().await.status() == 503).await;
}
