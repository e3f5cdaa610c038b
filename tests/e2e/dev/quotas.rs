//! SseQuotas among the files of `tidegate dev`.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    operator::stage::{channel, quota, status},
    rig::{ANONYMOUS, Gateway, NatsServer, eventually, tidegate},
};

#[tokio::test]
async fn dev_holds_channels_to_a_quota_and_follows_its_edits() {
    let (nats, folder) = (NatsServer::start().await, TempDir::new().unwrap());
    let save = |name: &str, text: String| fs::write(folder.path().join(format!("{name}.json")), text).unwrap();
    let add = |name: &str| save(name, channel(name, &format!("{ANONYMOUS}\nretention: {{deletionPolicy: Delete}}")));
    save("quota", quota("default", "channels: 1, eventsPerSecond: 5"));
    add("first");
    let mut command = tidegate();
    command.arg("dev").arg(folder.path()).args(["--nats-url", &nats.url()]);
    let dev = Gateway::spawn(command).ready().await;
    let answer = async |name: &str| status(&dev, &format!("/channels/default/{name}")).await;
    let told = async || nats.entry("default.first").await.unwrap().0["quota"].take();
    assert_eq!((answer("first").await, told().await), (200, json!({"eventsPerSecond": 5})));

    add("second");
    dev.process.wait_for_log("channels quota of 1, and uses 1").await;
    eventually("it is closed", async || answer("second").await == 503).await;
    save("quota", quota("default", "storage: 1Mi"));
    dev.process.wait_for_log("storage quota of 1Mi, its other streams reserve 64Mi").await;
    eventually("the rate is lifted", async || told().await == Value::Null).await;
    assert_eq!((answer("first").await, answer("second").await), (200, 503));

    save("quota", quota("default", "channels: 1, storage: 64Mi"));
    fs::remove_file(folder.path().join("first.json")).unwrap();
    eventually("the second has the first one's room", async || answer("second").await == 200).await;
}
