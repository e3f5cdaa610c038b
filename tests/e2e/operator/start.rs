//! The operator's first moments: wrong settings, missing rights, and a cluster that has nothing yet.

use std::{fs, path::Path};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::stage::{OPEN, Operator, Stage, Tenant, channel, rights, status};
use crate::rig::{ANONYMOUS, Cluster, Gateway, NatsServer, Process, eventually, free_port, repository, tidegate};

#[tokio::test]
async fn a_wrong_setting_ends_the_operator_with_its_cause() {
    let nats = NatsServer::start().await;
    for (flag, cause) in [
        ("--default-replicas=1", "can't find a cluster"),
        ("--default-replicas=6", "1..=5"),
        ("--namespaces=Shop", "lower-case"),
        ("--allow-source=ORDERS", "NAMESPACE:STREAM"),
        ("--allow-source=shop:*", "no wildcard"),
        ("--storage-quota=1GB", "SIZE or NAMESPACE=SIZE"),
        ("--memory-quota=Shop=1Gi", "lower-case"),
        ("--default-quota=10", "FIELD=VALUE pairs"),
        ("--default-quota=channel=1", "unknown field `channel`"),
        ("--default-quota=channels=1,channels=2", "channels is given twice"),
        ("--default-quota=storage=1GB", "storage: \"1GB\" must be a size"),
        ("--hold-binding=b", "--namespaces"),
        ("--nats-domain=$JS.hub.API", "name alone"),
        ("--public-url=events.example.com", "https://events.example.com"),
    ] {
        let mut process = Process::start(Operator::command(Path::new("/no/such/file"), &nats, free_port()).arg(flag));
        assert!(!process.exit().await.success());
        assert!(process.log().contains(cause), "{flag}: {}", process.log());
    }
}

#[tokio::test]
async fn an_api_server_that_is_away_is_waited_for_and_the_log_says_why() {
    let (nats, kubeconfig) = (NatsServer::start().await, tempfile::NamedTempFile::new().unwrap());
    let config = json!({
        "current-context": "away",
        "clusters": [{"name": "away", "cluster": {"server": format!("http://127.0.0.1:{}", free_port())}}],
        "contexts": [{"name": "away", "context": {"cluster": "away"}}],
    });
    fs::write(&kubeconfig, config.to_string()).unwrap();
    let mut operator = Operator::spawn(kubeconfig.path(), &nats, &[]);
    operator.process.wait_for_log("Connection refused").await;
    assert_eq!(operator.admin("/readyz").await.0, 503);
    operator.process.signal(Signal::TERM);
    assert!(operator.process.exit().await.success());
}

#[tokio::test]
async fn an_operator_without_rights_is_healthy_but_not_ready_until_it_gets_them() {
    let stage = Stage::new().await;
    stage.shop.kubectl("delete rolebinding operator").await;
    let operator = stage.operator(&[]);
    operator.process.wait_for_log("can't use the Lease").await;
    assert_eq!((operator.admin("/healthz").await.0, operator.admin("/readyz").await.0), (200, 503));

    stage.shop.apply(&rights(&stage.shop.namespace)).await;
    let _gateway = stage.gateway().await;
    assert_eq!(operator.admin("/readyz").await.0, 200);
}

#[tokio::test]
async fn dev_refuses_a_nats_whose_catalog_is_an_operators() {
    let (stage, _operator, gateway) = Stage::running().await;
    stage.shop.serve("orders", OPEN).await;
    let mut command = tidegate();
    command.args(["dev", "--nats-url", &stage.nats.url()]);
    let mut dev = Gateway::spawn(command);
    assert!(!dev.process.exit().await.success());
    assert!(dev.process.log().contains("give it another --prefix"), "{}", dev.process.log());
    assert_eq!(status(&gateway, &stage.shop.path("orders")).await, 200);
}

/// One story, since a cluster of its own is dear: NATS outlives its cluster, and the manifests are restored to another.
#[tokio::test]
async fn on_an_empty_cluster_the_operator_deletes_no_stream_and_a_channel_it_cannot_read_stops_no_other() {
    let (stage, mut old, gateway) = Stage::running().await;
    let (path, spec) = (stage.shop.path("orders"), format!("{ANONYMOUS}\nretention: {{deletionPolicy: Delete}}"));
    stage.shop.serve("orders", &spec).await;
    let subject = format!("sse.{}.orders.eu", stage.shop.namespace);
    stage.nats.client().await.request(subject, "precious".into()).await.unwrap();
    old.process.kill();

    let cluster = Cluster::start();
    let operator = Operator::spawn(&cluster.kubeconfig(), &stage.nats, &[]);
    operator.process.wait_for_log("is the CRD installed?").await;
    assert_eq!(status(&gateway, &path).await, 200, "an absent CRD proves nothing");

    let definition = fs::read_to_string(repository().join("crds/ssechannel.yaml")).unwrap();
    let mut newer: Value = serde_saphyr::from_str(&definition).unwrap();
    let fields = &mut newer["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"];
    fields["future"] = json!({"type": "boolean"});
    cluster.apply("default", &newer.to_string()).await;
    eventually("the channel is no longer served", async || status(&gateway, &path).await == 404).await;

    let shop = Tenant { cluster: &cluster, namespace: stage.shop.namespace.clone() };
    cluster.kubectl(&["create", "namespace", &shop.namespace]).await;
    cluster.kubectl(&["annotate", "namespace", "--all", "tidegate.dev/adopt-streams=any"]).await;
    shop.apply(&channel("novel", &format!("{ANONYMOUS}\nfuture: true"))).await;
    shop.serve("orders", &spec).await;
    assert_eq!(gateway.subscribe(&format!("{path}?from=earliest")).await.replayed().await, ["precious"]);
    let message = shop.reaches("novel", "Stalled", "InvalidSpec").await;
    assert!(message.contains("future"), "{message}");
    assert_eq!(status(&gateway, &shop.path("novel")).await, 503);
    shop.delete("novel").await;
}
