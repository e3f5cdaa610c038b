//! What an upload's body may hold, and the answers that it gets.

use futures_util::future::join_all;
use rustix::process::Signal;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::{follow, to_the_end, upload, waiting};
use crate::rig::{
    Site, TOKEN, eventually,
    gateway::refusal,
    site::PATH,
    socket::Socket,
    upload::{RUNS, Upload},
};

fn event_stream(site: &Site) -> Upload {
    Upload::by(
        site.dev.post(&format!("{PATH}/runs?topic=t")).header("Content-Type", "text/event-stream; charset=utf-8"),
    )
}

#[tokio::test]
async fn an_event_stream_keeps_its_names_and_data_and_nothing_else() {
    let site = Site::start(RUNS).await;
    let (mut reader, open) = (waiting(&site.dev, "t").await, event_stream(&site));
    let body = "\u{feff}retry: 1\r\n: note\r\nid: theirs\r\nevent: ping\r\ndata: é\r\ndata:b\r\n\r\ndata: [DONE]\n";
    body.bytes().for_each(|byte| open.send(vec![byte]));
    assert_eq!(open.finish().await, json!({"events": 2}));
    let event = reader.expect("app.ping").await;
    assert!(event.data == "é\nb" && event.id.unwrap().starts_with("2-") && reader.retry > Some(1));
    assert_eq!(to_the_end(&mut reader).await, ["[DONE]", "complete"]);
}

#[tokio::test]
async fn an_event_stream_whose_source_has_failed_is_never_complete() {
    let site = Site::start(RUNS).await;
    for (rest, cause) in [
        ("{\"error\":{\"code\":503}}\n", "line 3 of the event stream is neither a field nor a comment"),
        ("{\n  \"error\": 503\n}", "line 3 "),
        ("data: b\n<html>Bad Gateway</html>\n\n", "line 4 "),
        ("data: {\"text\":\"Hel", "ends inside a line"),
        ("event: del", "ends inside a line"),
    ] {
        let mut reader = waiting(&site.dev, "t").await;
        let request = site.dev.post(&format!("{PATH}/runs?topic=t")).header("Content-Type", "text/event-stream");
        let detail = refusal(request.body(format!("data: a\n\n{rest}")), 400).await;
        assert!(detail.contains(cause) && detail.contains("aborted after 1 events"), "{detail}");
        assert_eq!(to_the_end(&mut reader).await, ["a", "aborted"]);
    }
}

#[tokio::test]
async fn a_bad_event_an_oversized_one_and_an_idle_upload_each_abort_with_their_cause() {
    let site = Site::start("access: {anonymous: true}\nruns: {idleTimeout: 2s}\nlimits: {maxEventSize: 1Ki}").await;
    for (rest, status, cause) in [
        ("event: a\u{7}\ndata: x\n\n".to_owned(), 400, "control character"),
        (format!("data: {}", "x".repeat(1025)), 413, "maxEventSize"),
        (String::new(), 408, "idleTimeout"),
    ] {
        let (mut reader, open) = (waiting(&site.dev, "t").await, event_stream(&site));
        open.send(format!("data: good\n\n{rest}"));
        let detail = open.refusal(status).await;
        assert!(detail.contains(cause) && detail.contains("aborted after 1 events"), "{detail}");
        assert_eq!(to_the_end(&mut reader).await, ["good", "aborted"]);
    }
    refusal(site.dev.http.post(site.dev.url(&format!("{PATH}/runs"))).body("x"), 401).await;
    refusal(site.dev.http.delete(site.dev.url(&format!("{PATH}/runs"))), 401).await;
    refusal(site.dev.post(&format!("{PATH}/runs?topic=a.*")).body("x"), 400).await;
}

#[tokio::test]
async fn of_uploads_that_race_for_a_topic_one_runs_and_the_others_are_refused_at_once() {
    let site = Site::start(RUNS).await;
    let other = site.gateway(&[]).await;
    let head = format!(
        "POST {PATH}/runs?topic=t HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nTransfer-Encoding: chunked\r\n\r\n"
    );
    let mut sockets = join_all((0..6).map(|racer| Socket::open([site.dev.port, other.port][racer % 2], &head))).await;
    let mut refusals: Vec<_> = sockets.iter_mut().map(|socket| Box::pin(socket.until("has an open run"))).collect();
    while refusals.len() > 1 {
        let (answer, _, rest) = futures_util::future::select_all(refusals).await;
        assert!(answer.starts_with("HTTP/1.1 409"), "{answer}");
        refusals = rest;
    }
    drop(refusals);
    let mut reader = follow(&other, "topic=t&run=open").await;
    upload(&other, "another", "is free").await;
    drop(sockets);
    assert_eq!(to_the_end(&mut reader).await, ["aborted"]);
}

#[tokio::test]
async fn a_slow_jetstream_slows_the_sender_and_fills_no_memory() {
    let site = Site::start(RUNS).await;
    let gateway = site.gateway(&[]).await;
    let mut reader = waiting(&site.dev, "t").await;
    let head = format!(
        "POST {PATH}/runs?topic=t HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 999999999\r\n\r\n1\n"
    );
    let mut socket = Socket::open(gateway.port, &head).await;
    reader.next().await;
    site.nats.process.signal(Signal::STOP);
    let (before, lines) = (gateway.process.memory(), "0123456789abcde\n".repeat(4 << 20));
    let sent = tokio::time::timeout(std::time::Duration::from_secs(3), socket.tcp.write_all(lines.as_bytes())).await;
    assert!(sent.is_err(), "the gateway took 64 MiB");
    assert!(gateway.process.memory() < before + (4 << 20));
    site.nats.process.signal(Signal::CONT);
    assert_eq!(reader.next().await.data, "0123456789abcde");
}

#[tokio::test]
async fn a_gateway_at_its_memory_limit_refuses_new_uploads_and_lets_the_others_finish() {
    let site = Site::start(RUNS).await;
    let (gateway, mut uploads) = (site.gateway(&["--memory-limit=16Mi", "--workers=1"]).await, Vec::new());
    eventually("an upload is refused", async || {
        let topics = uploads.len()..uploads.len() + 10;
        uploads.extend(topics.map(|topic| Upload::start(&gateway, &format!("t{topic}"))));
        gateway.metric("tidegate_refusals_total", "overloaded").await > 0.0
    })
    .await;
    let mut complete = 0;
    for open in uploads {
        open.send("token\n");
        let Some(answer) = open.try_finish().await else { continue };
        complete += usize::from(answer.status() == 201);
        let text = answer.text().await.unwrap_or_default();
        assert!(!text.contains("aborted"), "{text}");
    }
    assert!(complete >= 50, "{complete}");
}
