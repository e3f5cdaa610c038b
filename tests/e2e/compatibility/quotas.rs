//! A released gateway knows no quota, and serves a channel as it did without one.

use std::fs;

use crate::{
    operator::stage::status,
    rig::{
        ANONYMOUS, NatsServer, Released, Site, eventually,
        gateway::refusal,
        site::PATH,
        tenants::{channel, quota},
        upload::RUNS,
    },
};

/// The quota is there from the start, is lifted, and comes back. The release's stream stays open throughout.
async fn a_quota_never_closes_the_channel(release: Released, spec: &str) {
    let nothing = quota("shop", "subscribers: 0, eventsPerSecond: 0, bytesPerSecond: 1Ki");
    let site = Site::with_others(NatsServer::start().await, spec, &nothing, &[]).await;
    let old = release.gateway(&site.nats).await;
    let mut stream = old.live(&format!("{PATH}?topic=default")).await;
    let save = |manifests: &str| {
        let draft = site.folder.path().join("draft");
        fs::write(&draft, manifests).unwrap();
        fs::rename(draft, site.folder.path().join("others.yaml")).unwrap();
    };
    for (step, manifest, ours) in [("lifted", &quota("shop", ""), 201), ("back", &nothing, 429)] {
        save(manifest);
        let publish = async || site.dev.post(&format!("{PATH}?topic=ours")).send().await.unwrap().status();
        eventually("our gateway follows the quota", async || publish().await == ours).await;
        // A gateway follows the catalog in order, so one that has a later channel has read the quota.
        save(&format!("{manifest}{}", channel("blog", step, ANONYMOUS, true)));
        let later = format!("/channels/blog/{step}");
        eventually("the old gateway has caught up", async || status(&old, &later).await == 200).await;

        old.publish(PATH, step).await;
        assert_eq!(stream.expect("message").await.data, step);
        assert_eq!(status(&old, PATH).await, 200);
    }
    assert!(refusal(site.dev.get(PATH), 503).await.contains("quota of 0 subscribers"));
    assert!(!old.process.log().contains("can't read"));
}

#[tokio::test]
async fn a_quota_never_closes_a_channel_on_a_released_gateway() {
    for release in Released::ALL {
        a_quota_never_closes_the_channel(release, ANONYMOUS).await;
    }
}

#[tokio::test]
async fn a_quota_in_an_extended_entry_never_closes_it_on_the_last_release() {
    a_quota_never_closes_the_channel(Released::Last, RUNS).await;
}
