//! Listing a topic's runs, and reading any of them by its id.

use serde_json::{Value, json};

use super::{follow, to_the_end, upload};
use crate::rig::{
    Gateway, Site, TOKEN,
    gateway::{json, refusal},
    issuer::token,
    site::PATH,
    upload::RUNS,
};

/// Each run's id, events and end, and the list's `before`.
pub async fn listed(gateway: &Gateway, query: &str) -> (Value, Value) {
    let mut list = gateway.poll(&format!("{PATH}/runs?{query}")).await;
    let runs = list["runs"].as_array().unwrap().iter().map(|run| json!([run["id"], run["events"], run["end"]]));
    (runs.collect(), list["before"].take())
}

#[tokio::test]
async fn a_topics_runs_are_listed_newest_first_in_pages_and_each_can_be_read() {
    let site = Site::start(RUNS).await;
    let gateway = &site.dev;
    assert_eq!(listed(gateway, "topic=t").await, (json!([]), Value::Null));
    gateway.write("a&end=complete", "a1\na2\n").await;
    upload(gateway, "t", "unnamed\n").await;
    gateway.write("b", "b1\nb2\nb3\n").await;
    site.fill("t", 1..=40).await;
    for id in ["b", "never"] {
        gateway.stop(id).await;
    }
    gateway.write("c&end=aborted", "").await;
    gateway.write("d", "d1\n").await;
    gateway.write("a&topic=t.other", "x\n").await;

    let cold = &site.gateway(&[]).await;
    let all = [
        json!(["d", 1, null]),
        json!(["c", 0, "aborted"]),
        json!(["b", 3, "cancelled"]),
        json!([null, 1, "complete"]),
        json!(["a", 2, "complete"]),
    ];
    assert_eq!(listed(cold, "topic=t").await, (json!(all), Value::Null));
    let (first, before) = listed(cold, "topic=t&limit=4").await;
    assert_eq!(first, json!(all[..4]));
    assert_eq!(
        listed(cold, &format!("topic=t&limit=1&before={}", before.as_str().unwrap())).await,
        (json!(all[4..]), Value::Null)
    );
    assert_eq!(listed(cold, "topic=t&before=b").await.0, json!(all[3..]));
    let started = Vec::from_iter(
        cold.poll(&format!("{PATH}/runs?topic=t")).await["runs"].as_array().unwrap().iter().map(|run| {
            time::UtcDateTime::parse(run["started"].as_str().unwrap(), &time::format_description::well_known::Rfc3339)
                .unwrap()
        }),
    );
    assert!(started.is_sorted_by(|later, earlier| later > earlier));
    assert!(refusal(cold.get(&format!("{PATH}/runs?topic=t&before=a.b")), 400).await.contains("before is"));

    for (id, run) in
        [("a", &["a1", "a2", "complete"][..]), ("b", &["b1", "b2", "b3", "cancelled"]), ("c", &["aborted"])]
    {
        assert_eq!(to_the_end(&mut follow(cold, &format!("topic=t&run=id:{id}")).await).await, run);
    }
    let mut reader = follow(cold, "topic=t&run=id:b").await;
    while reader.next().await.data != "b1" {}
    let resume =
        async |id| to_the_end(&mut cold.resume(&format!("{PATH}?topic=t&run=id:{id}"), &reader.last_id).await).await;
    assert_eq!(resume("b").await, ["b2", "b3", "cancelled"]);
    assert_eq!(resume("a").await, ["gap", "aborted"], "the id is of another run");
}

#[tokio::test]
async fn only_those_who_may_read_a_topic_or_publish_get_its_list() {
    let site =
        Site::start("access: {jwt: {secretRef: {name: orders, key: hmac}, topics: ['chat.{sub}']}}\nruns: {}").await;
    site.dev.write("secret&topic=chat.ann", "1\n").await;
    let list = || site.dev.get(&format!("{PATH}/runs?topic=chat.ann"));
    refusal(list(), 401).await;
    refusal(list().bearer_auth(token(json!({"sub": "bo"}))), 403).await;
    for bearer in [token(json!({"sub": "ann"})), TOKEN.to_owned()] {
        assert_eq!(json(list().bearer_auth(bearer).send().await.unwrap(), 200).await["runs"][0]["id"], "secret");
    }
}

#[tokio::test]
async fn a_reader_waits_for_its_run_past_others_and_across_a_resume() {
    let site = Site::start(RUNS).await;
    let path = format!("{PATH}?topic=t&run=id:wanted");
    let (mut reader, leaver) = (site.dev.live(&path).await, site.dev.live(&path).await);
    site.dev.write("other&end=complete", "x\n").await;
    site.dev.write("wanted&end=complete", "1\n").await;
    upload(&site.dev, "t", "y\n").await;
    assert_eq!(to_the_end(&mut reader).await, ["1", "complete"]);
    assert_eq!(to_the_end(&mut site.dev.resume(&path, &leaver.last_id).await).await, ["1", "complete"]);
}

#[tokio::test]
async fn a_run_that_never_comes_is_a_gap_and_aborted_also_for_polls_that_are_shorter_than_the_wait() {
    let site = Site::start("access: {anonymous: true}\nruns: {idleTimeout: 2s}").await;
    let mut reader = site.dev.live(&format!("{PATH}?topic=t&run=id:lost")).await;
    let poll = async |query: &str| site.dev.poll(&format!("{PATH}/events?topic=t&run=id:lost&{query}")).await;
    let short_polls = async {
        let mut answer = poll("").await;
        assert!(answer["end"].is_null());
        for _ in 0..20 {
            if answer["end"].is_null() {
                answer = poll(&format!("wait=300ms&lastEventId={}", answer["lastEventId"].as_str().unwrap())).await;
            }
        }
        answer
    };
    for answer in <[Value; 2]>::from(tokio::join!(short_polls, poll("wait=50s"))) {
        assert_eq!((&answer["gap"]["reason"], &answer["end"]["reason"]), (&json!("expired"), &json!("aborted")));
    }
    assert_eq!(to_the_end(&mut reader).await, ["gap", "aborted"]);
}

#[tokio::test]
async fn with_no_control_events_a_reader_gets_the_upload_as_it_was_and_a_cut_unless_it_is_whole() {
    let site = Site::start(&format!("{RUNS}\nheartbeat: {{interval: 1s}}")).await;
    let http2 = reqwest::Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    let body = format!(
        "event: ping\ndata: {{}}\n\nevent: message\ndata: id: 1\ndata: {}\n\ndata: [DONE]\n\n",
        "x".repeat(3000)
    );
    for (version, client) in [&site.dev.http, &http2].into_iter().enumerate() {
        for end in ["complete", "aborted"] {
            let id = format!("{end}{version}");
            let read = || client.get(site.dev.url(&format!("{PATH}?topic=t&run=id:{id}&control=none"))).send();
            let mut live = read().await.unwrap();
            assert_eq!(live.chunk().await.unwrap().unwrap(), "\n");
            let request = site.dev.part(&format!("{id}&end={end}")).header("Content-Type", "text/event-stream");
            json(request.body(format!("retry: 5\nid: 7\n{body}")).send().await.unwrap(), 200).await;
            for answer in [Ok(live), read().await] {
                let text = async { answer?.text().await }.await.ok();
                assert_eq!(text.as_deref().map(str::trim_start), (end == "complete").then_some(&*body), "{id}");
            }
        }
    }
    site.dev.stop("empty").await;
    let empty = site.dev.get(&format!("{PATH}?topic=t&run=id:empty&control=none")).send().await.unwrap();
    assert_eq!(empty.text().await.unwrap(), "");
}
