//! A released gateway and one of ours serve the same channel, under either one's operator.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use super::{SIGNED_IN, path_for, publish_once, revoke, status_of};
use crate::{
    presence::{enter, join, listed, spec as rooms, until_listed},
    rig::{
        Gateway, Released, Site, eventually,
        gateway::refusal,
        site::PATH,
        upload::{RUNS, Upload},
    },
    runs::{cancel, follow, to_the_end, waiting},
};

/// Whatever is done on one gateway holds on the other.
async fn work_as_one(old: &Gateway, new: &Gateway) {
    for (name, here, there) in [("old", old, new), ("new", new, old)] {
        let mut stream = there.live(&path_for(name, "?")).await;
        let sequence = publish_once(here, name, 201).await["sequence"].take();
        assert_eq!(stream.next().await.data, name);
        assert_eq!(publish_once(there, name, 200).await["sequence"], sequence);

        let seen = stream.last_id.clone();
        there.publish(PATH, "later").await;
        assert_eq!(stream.next().await.data, "later");
        let mut moved = here.resume(&path_for("ann", "?"), &seen).await;
        assert_eq!(moved.replayed().await, ["later"]);
        assert_eq!(moved.last_id, stream.last_id);

        revoke(here, name).await;
        stream.expect_reason("close", "revoked").await;
        assert_eq!(status_of(there, name).await, 401);
    }
}

#[tokio::test]
async fn under_our_operator_a_released_gateway_works_as_one_with_ours_and_hands_its_streams_over() {
    for release in Released::ALL {
        let site = Site::start(SIGNED_IN).await;
        let mut old = release.gateway(&site.nats).await;
        work_as_one(&old, &site.dev).await;

        let mut stream = old.live(&path_for("ann", "?")).await;
        old.process.signal(Signal::TERM);
        stream.expect_reason("reconnect", "draining").await;
        site.dev.publish(PATH, "between").await;
        assert_eq!(site.dev.resume(&path_for("ann", "?"), &stream.last_id).await.replayed().await, ["between"]);
        assert!(old.process.exit().await.success());
    }
}

#[tokio::test]
async fn under_a_released_operator_our_gateway_works_as_one_with_that_releases() {
    for release in Released::ALL {
        let site = release.site(SIGNED_IN).await;
        work_as_one(&site.dev, &site.gateway(&["--workers=1"]).await).await;
    }
}

#[tokio::test]
async fn a_run_is_uploaded_to_either_release_and_followed_and_cancelled_on_the_other() {
    let site = Site::start(RUNS).await;
    let old = Released::Last.gateway(&site.nats).await;
    for (topic, here, there) in [("old", &old, &site.dev), ("new", &site.dev, &old)] {
        let (mut reader, upload) = (waiting(there, topic).await, Upload::start(here, topic));
        upload.send("one\n");
        assert_eq!(reader.next().await.data, "one");
        Upload::start(there, topic).refusal(409).await;
        cancel(there, topic).await;
        upload.refusal(409).await;
        assert_eq!(to_the_end(&mut reader).await, ["cancelled"]);

        let upload = Upload::start(here, topic);
        upload.send("two\n");
        upload.finish().await;
        let mut late = follow(there, &format!("topic={topic}&run=latest")).await;
        assert_eq!(to_the_end(&mut late).await, ["two", "complete"]);
    }
}

#[tokio::test]
async fn named_runs_wait_for_the_last_released_gateway_which_can_still_read_and_follow_them() {
    let site = Site::start(RUNS).await;
    site.dev.write("a&end=complete", "one\ntwo\n").await;
    site.dev.write("b", "three\n").await;
    site.dev.write("a&topic=stopped", "one\n").await;
    site.dev.stop("never").await;
    let mut old = Released::Last.gateway(&site.nats).await;
    let start = || site.dev.part("c&topic=other&end=complete").body("x");
    sleep(Duration::from_millis(250)).await;
    assert!(refusal(start(), 503).await.contains("until every gateway is upgraded"));
    refusal(old.part("c").body("x"), 404).await;
    for query in ["run=id:a", "run=latest&control=none"] {
        refusal(old.get(&format!("{PATH}?topic=t&{query}")), 400).await;
    }
    assert_eq!(follow(&old, "topic=t&from=earliest").await.replayed().await, ["one", "two", "three"]);
    site.dev.write("b&offset=1&end=complete", "four\n").await;
    assert_eq!(to_the_end(&mut follow(&old, "topic=t&run=latest").await).await, ["three", "four", "complete"]);
    cancel(&old, "stopped").await;
    assert_eq!(site.dev.conflict("a&topic=stopped&offset=1", "two\n").await, "ended 1 cancelled");

    old.process.signal(Signal::TERM);
    old.process.exit().await;
    eventually("named runs start", async || start().send().await.unwrap().status() == 200).await;
    site.dev.write("b&topic=stopped", "one\n").await;
    assert_eq!(to_the_end(&mut follow(&site.dev, "topic=stopped&run=id:a").await).await, ["one", "cancelled"]);
}

#[tokio::test]
async fn both_releases_list_the_members_of_both_and_those_that_an_old_gateway_left_behind() {
    // A member who is sent away stays for as long as it was told to wait.
    let site = Site::start(&(rooms() + "retry: 60s")).await;
    let mut old = Released::Last.gateway(&site.nats).await;
    let _streams = [join(&old, "ann").await, join(&site.dev, "bo").await];
    until_listed(&old, &["ann", "bo"]).await;
    until_listed(&site.dev, &["ann", "bo"]).await;

    let _elsewhere = enter(&old, "topic=room.2", json!({"profile": [7]})).await;
    old.process.signal(Signal::TERM);
    assert!(old.process.exit().await.success());
    let new = site.gateway(&["--workers=1"]).await;
    until_listed(&new, &["ann", "bo"]).await;
    let with_info = json!({"count": 1, "members": [{"subject": "ann", "info": [7]}]});
    assert_eq!(listed(&new, "room.2").await, Some(with_info));
}
