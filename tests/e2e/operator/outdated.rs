//! A channel's status while a gateway of the first release is alive.

use rustix::process::Signal;

use super::stage::{Stage, channel, status};
use crate::rig::Released;

#[tokio::test]
async fn a_channel_that_uses_something_new_is_not_ready_until_the_last_old_gateway_has_gone() {
    let (stage, _operator, new) = Stage::running().await;
    let (old, shop) = (Released::First.gateway(&stage.nats).await, &stage.shop);
    let spec = |fields| format!("access: {{jwt: {{secretRef: {{name: keys, key: hmac}}, {fields}}}}}");
    shop.serve("plain", &spec("audience: a")).await;

    shop.apply(&channel("orders", &spec("audiences: [a, b]"))).await;
    let message = shop.reaches("orders", "Reconciling", "GatewayOutdated").await;
    assert!(message.contains("uses audiences") && message.contains("upgrade the gateways"), "{message}");
    assert_eq!(shop.get("orders").await["status"]["gateways"], "1/2");
    let path = shop.path("orders");
    assert_eq!([status(&old, &path).await, status(&new, &path).await], [503, 401]);
    shop.reaches("plain", "Ready", "Serving").await;

    old.process.signal(Signal::TERM);
    shop.wait_until_ready("orders").await;
}
