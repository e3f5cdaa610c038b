//! A release stores something and ends. This checkout then opens it.

use serde_json::{Value, json};

use super::{SIGNED_IN, path_for, publish_once, revoke, status_of};
use crate::{
    chart::helm::{items, text},
    rig::{
        Gateway, Released, Site,
        app::App,
        eventually,
        gateway::{json, refusal},
        issuer::token,
        site::{HMAC, PATH, STREAM},
        tidegate,
        upload::{RUNS, Upload},
    },
    runs::{cancel, finding::listed, follow, to_the_end, upload},
};

/// Ends the release's `dev`, and starts a gateway of ours. No operator runs, so the catalog stays the release's.
async fn our_gateway_alone(site: &mut Site) -> Gateway {
    site.dev.process.kill();
    site.gateway(&["--workers=1"]).await
}

/// Starts our `dev` on the release's files and NATS.
async fn our_dev(site: &Site) -> Gateway {
    let mut command = tidegate();
    command.arg("dev").arg(site.folder.path().join("orders.yaml")).args(["--nats-url", &site.nats.url()]);
    Gateway::spawn(command).ready().await
}

async fn catalog_events_ids_keys_and_revocations_open_whole(release: Released) {
    let mut site = release.site(SIGNED_IN).await;
    let start = site.dev.live(&path_for("ann", "?")).await.last_id;
    let batch = json!([
        {"topic": "eu.fr", "event": "created", "data": {"order": 7}},
        {"topic": "eu.de", "data": "two\nlines 潮"},
        {"topic": "us.ny", "data": ""},
    ]);
    json(site.dev.post(&format!("{PATH}/events")).json(&batch).send().await.unwrap(), 201).await;
    // The longest key that there may be.
    let key = "k".repeat(255);
    publish_once(&site.dev, &key, 201).await;
    revoke(&site.dev, "bob").await;
    let history = async |gateway: &Gateway| gateway.poll(&path_for("ann", "/events?from=earliest")).await;
    let theirs = history(&site.dev).await;
    let events: Vec<_> = items(&theirs["events"]).collect();
    let data: Vec<_> = events.iter().map(|event| text(&event["data"])).collect();
    assert_eq!(data, [r#"{"order":7}"#, "two\nlines 潮", "", &key]);

    let check = async |gateway: &Gateway| {
        let ours = history(gateway).await;
        assert_eq!([&ours["events"], &ours["lastEventId"]], [&theirs["events"], &theirs["lastEventId"]]);
        let ids = [&*start].into_iter().chain(events.iter().map(|event| text(&event["id"])));
        for (seen, id) in ids.enumerate() {
            assert_eq!(gateway.resume(&path_for("ann", "?"), id).await.replayed().await, data[seen..]);
        }
        assert_eq!(publish_once(gateway, &key, 200).await["sequence"], 4);
        assert_eq!(status_of(gateway, "bob").await, 401);
        refusal(gateway.get(&format!("{PATH}/events")), 401).await;
    };
    let gateway = our_gateway_alone(&mut site).await;
    check(&gateway).await;
    let dev = our_dev(&site).await;
    check(&dev).await;
    assert_eq!(dev.publish(PATH, "new").await, 5);
}

#[tokio::test]
async fn the_first_releases_catalog_events_ids_keys_and_revocations_open_whole() {
    catalog_events_ids_keys_and_revocations_open_whole(Released::First).await;
}

#[tokio::test]
async fn the_last_releases_catalog_events_ids_keys_and_revocations_open_whole() {
    catalog_events_ids_keys_and_revocations_open_whole(Released::Last).await;
}

#[tokio::test]
async fn the_last_releases_runs_keep_their_events_their_ids_and_their_ends() {
    let mut site = Released::Last.site(RUNS).await;
    upload(&site.dev, "done", "one\ntwo\n").await;
    let mut reader = follow(&site.dev, "topic=done&run=latest").await;
    while reader.next().await.data != "one" {}
    let middle = reader.last_id.clone();
    assert_eq!(to_the_end(&mut reader).await, ["two", "complete"]);
    let mut uploads = Vec::new();
    for topic in ["stopped", "open"] {
        let open = Upload::start(&site.dev, topic);
        open.send("begun\n");
        let mut reader = follow(&site.dev, &format!("topic={topic}&run=latest")).await;
        while reader.next().await.data != "begun" {}
        uploads.push(open);
    }
    cancel(&site.dev, "stopped").await;

    let ours = our_gateway_alone(&mut site).await;
    cancel(&ours, "open").await;
    for (topic, run) in [
        ("done", &["one", "two", "complete"][..]),
        ("stopped", &["begun", "cancelled"]),
        ("open", &["begun", "cancelled"]),
    ] {
        assert_eq!(to_the_end(&mut follow(&ours, &format!("topic={topic}&run=latest")).await).await, run);
    }
    let start = || ours.part("named&topic=stopped&end=complete").send();
    eventually("the killed gateway's report has expired", async || start().await.unwrap().status() == 200).await;
    let runs = json!([["named", 0, "complete"], [null, 1, "cancelled"]]);
    assert_eq!(listed(&ours, "topic=stopped").await.0, runs);
    assert_eq!(listed(&ours, "topic=done").await.0, json!([[null, 2, "complete"]]));
    let done = format!("{PATH}?topic=done&run=latest");
    assert_eq!(to_the_end(&mut ours.resume(&done, &middle).await).await, ["two", "complete"]);
    assert_eq!(ours.get(&done).header("Last-Event-ID", &reader.last_id).send().await.unwrap().status(), 204);
}

#[tokio::test]
async fn the_last_releases_extended_entry_keeps_every_rule() {
    let spec = "access: {jwt: {secretRef: {name: orders, key: hmac}, audiences: [admin], audienceClaim: client, \
            subjectClaim: user.oid, header: X-Token, topics: ['org.{user.org}']}}\n\
        revoke: {tokenSecretRef: {name: orders, key: hmac}}\n\
        cors: {allowedOrigins: ['http://localhost:*']}";
    let mut site = Released::Last.site(spec).await;
    let ours = our_gateway_alone(&mut site).await;
    let poll = |client: &str, topic: &str| {
        let token = token(json!({"client": client, "user": {"oid": "7", "org": "acme"}}));
        ours.get(&format!("{PATH}/events?topic={topic}")).header("X-Token", token)
    };
    let answer = poll("admin", "org.acme").header("Origin", "http://localhost:5173").send().await.unwrap();
    assert_eq!(answer.status(), 200);
    assert_eq!(answer.headers()["access-control-allow-origin"], "http://localhost:5173");
    refusal(poll("admin", "org.other"), 403).await;
    refusal(poll("shop", "org.acme"), 401).await;
    let revocation = ours.http.post(ours.url(&format!("{PATH}/revocations"))).bearer_auth(HMAC);
    assert_eq!(revocation.json(&json!({"subject": "7"})).send().await.unwrap().status(), 204);
    assert!(refusal(poll("admin", "org.acme"), 401).await.contains("revoked"));
}

#[tokio::test]
async fn without_a_quota_an_extended_entry_and_its_stream_are_stored_as_the_last_release_stores_them() {
    let spec = App::start().await.access("") + "presence: {topics: ['room.*']}\nruns: {}";
    let (ours, theirs) = tokio::join!(Site::start(&spec), Released::Last.site(&spec));
    let stored = async |site: &Site| {
        let last = json!({"last_by_subj": "$KV.sse-catalog.shop.orders"});
        let entry = site.nats.api("STREAM.MSG.GET.KV_sse-catalog", last).await["message"]["data"].take();
        let stream = site.nats.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await;
        (text(&entry).to_owned(), stream["config"]["subjects"].clone())
    };
    assert_eq!(stored(&ours).await, stored(&theirs).await);
}
