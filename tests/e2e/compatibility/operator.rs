//! An operator reads the reports of another release's gateways, and takes over another release's channels.

use rustix::process::Signal;
use serde_json::json;

use crate::{
    operator::stage::{OPEN, Stage, status},
    rig::{Process, Released, eventually, free_port},
};

#[tokio::test]
async fn the_last_releases_operator_and_then_ours_count_the_gateways_and_subscribers_of_every_release() {
    let stage = Stage::new().await;
    let (shop, path) = (&stage.shop, stage.shop.path("orders"));
    let mut command = Released::Last.command();
    command.env("KUBECONFIG", &stage.kubeconfig).env_remove("KUBERNETES_SERVICE_HOST");
    command.args(["operator", "--nats-url", &stage.nats.url(), "--namespaces", &shop.namespace]);
    let mut old = Process::start(command.arg(format!("--admin-listen=127.0.0.1:{}", free_port())));
    let gateways =
        tokio::join!(Released::First.gateway(&stage.nats), Released::Last.gateway(&stage.nats), stage.gateway());
    let gateways = <[_; 3]>::from(gateways);
    shop.serve("orders", OPEN).await;

    let mut streams = Vec::new();
    let mut one_more_on_each = async || {
        for gateway in &gateways {
            eventually("the gateway has the channel", async || status(gateway, &path).await == 200).await;
            streams.push(gateway.live(&path).await);
        }
        let wanted = json!(["3/3", streams.len()]);
        eventually(&format!("the status has {wanted}"), async || {
            let status = shop.get("orders").await["status"].take();
            json!([status["gateways"], status["subscribers"]]) == wanted
        })
        .await;
    };
    one_more_on_each().await;
    old.signal(Signal::TERM);
    assert!(old.exit().await.success());
    let _ours = stage.operator(&[]);
    one_more_on_each().await;
    shop.reaches("orders", "Ready", "Serving").await;

    gateways[2].publish(&path, "undisturbed").await;
    for stream in &mut streams {
        assert_eq!(stream.next().await.data, "undisturbed");
    }
}
