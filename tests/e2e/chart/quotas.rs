//! Quotas arrive with an upgrade from the last release.

use serde_json::json;

use super::{helm::chart, release::Release};
use crate::{
    operator::stage::quota,
    rig::{Cluster, eventually, released::Released},
};

#[tokio::test]
async fn an_upgrade_that_reuses_values_brings_the_crd_the_rights_and_a_default_quota() {
    let cluster = Cluster::start();
    let (release, old, new) = (Release::prepare(&cluster).await, Released::Last.chart(), chart());
    release.helm(&["install", "tidegate", old.to_str().unwrap()], Some("gateway: {replicas: 1}")).await.unwrap();
    let upgrade = ["upgrade", "tidegate", new.to_str().unwrap(), "--reuse-values"];
    release.helm(&upgrade, None).await.unwrap();
    let default =
        "operator: {defaultQuota: {channels: 1, subscribers: 2000000, bytesPerSecond: 1.5Mi, storage: 5000000000}}";
    release.helm(&upgrade, Some(default)).await.unwrap();

    let _pods = release.start_all().await;
    let shop = cluster.namespace("shop").await;
    release.channel(&shop, "first").await;
    let second = release.channel(&shop, "second");
    let is_refused = async || cluster.get(&shop, "sse").await.to_string().contains("channels quota of 1, and uses 1");
    tokio::join!(second, async {
        eventually("the second is refused", is_refused).await;
        cluster.apply(&shop, &quota("default", "channels: 2")).await;
    });
    let used = json!({"channels": 2, "storage": "128Mi", "subscribers": 0});
    eventually("it shows both", async || cluster.get(&shop, "ssequota/default").await["status"]["used"] == used).await;

    release.helm(&["uninstall", "tidegate"], None).await.unwrap();
    assert_eq!(cluster.get(&shop, "ssequota/default").await["spec"], json!({"channels": 2}));
}
