//! The usual set-up: nats-server, and `tidegate dev` serving the channel `shop/orders` from a file.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Gateway, NatsServer, eventually, tidegate};

/// The channel's publish token.
pub const TOKEN: &str = "publish-s3cret";
/// The value of the key `hmac` in the Secret `orders`.
pub const HMAC: &str = "0123456789abcdef0123456789abcdef";
pub const PATH: &str = "/channels/shop/orders";
pub const STREAM: &str = "sse_shop_orders";
/// The smallest spec.
pub const ANONYMOUS: &str = "access: {anonymous: true}";

/// The channel and its Secret. `spec` is YAML. Unless it has a `source`, `publish.tokenSecretRef` is added if it is absent.
pub fn manifest(spec: &str) -> String {
    let mut spec: Value = serde_saphyr::from_str(spec).unwrap();
    if spec["source"].is_null() && spec.pointer("/publish/tokenSecretRef").is_none() {
        spec["publish"]["tokenSecretRef"] = json!({"name": "orders", "key": "token"});
    }
    let metadata = json!({"name": "orders", "namespace": "shop"});
    let strings = json!({"token": TOKEN, "hmac": HMAC});
    let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": strings});
    let channel =
        json!({"apiVersion": "tidegate.dev/v1alpha1", "kind": "SseChannel", "metadata": metadata, "spec": spec});
    format!("{secret}\n---\n{channel}\n")
}

pub struct Site {
    pub dev: Gateway,
    pub nats: NatsServer,
    pub folder: TempDir,
}

impl Site {
    pub async fn start(spec: &str) -> Self {
        Self::with(NatsServer::start().await, spec, &[]).await
    }

    /// `flags` go to `tidegate dev`.
    pub async fn with(nats: NatsServer, spec: &str, flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("orders.yaml");
        fs::write(&file, manifest(spec)).unwrap();
        let mut command = tidegate();
        command.arg("dev").arg(file).args(["--nats-url", &nats.url(), "--log-format", "json"]).args(flags);
        Self { dev: Gateway::spawn(command).ready().await, nats, folder }
    }

    /// With a second gateway, whose NATS user may not publish to these subjects.
    pub async fn with_gateway_denied(subjects: &str, spec: &str) -> (Self, Gateway) {
        let users = format!(
            r#"no_auth_user: admin
            authorization {{ users: [
                {{user: admin, password: a}}
                {{user: gateway, password: g, permissions: {{publish: {{deny: "{subjects}"}}}}}}
            ] }}"#
        );
        let site = Self::with(NatsServer::with_config(&users).await, spec, &[]).await;
        let gateway = Gateway::start(&site.nats.url().replace("//", "//gateway:g@"), &["--workers=1"]).await;
        (site, gateway)
    }

    /// One more gateway on the same NATS.
    pub async fn gateway(&self, flags: &[&str]) -> Gateway {
        Gateway::start(&self.nats.url(), flags).await
    }

    /// Waits until the channel is served again, as after a restart of NATS.
    pub async fn until_served(&self) {
        let poll = async || self.dev.get(&format!("{PATH}/events")).send().await.unwrap().status() == 200;
        eventually("NATS is back", poll).await;
    }

    /// Replaces the spec with another, and waits until the catalog has changed.
    pub async fn edit(&self, spec: &str) {
        let revision =
            async || self.nats.api("STREAM.INFO.KV_sse-catalog", Value::Null).await["state"]["last_seq"].take();
        let before = revision().await;
        let draft = self.folder.path().join("draft");
        fs::write(&draft, manifest(spec)).unwrap();
        fs::rename(draft, self.folder.path().join("orders.yaml")).unwrap();
        eventually("the edit is in the catalog", async || revision().await != before).await;
    }
}

impl Site {
    /// Publishes the numbers as events, in batches.
    pub async fn fill(&self, topic: &str, numbers: impl IntoIterator<Item = u64>) {
        self.fill_topics(numbers, |_| topic.to_owned()).await;
    }

    /// As [`fill`](Self::fill), with a topic for each number. A batch waits for the one before, since NATS drops what
    /// overruns a stream's queue.
    pub async fn fill_topics(&self, numbers: impl IntoIterator<Item = u64>, topic: impl Fn(u64) -> String) {
        let line = |data| json!({"topic": topic(data), "data": data}).to_string();
        let lines: Vec<_> = numbers.into_iter().map(line).collect();
        for batch in lines.chunks(1000) {
            let answer = self.dev.post(&format!("{PATH}/events")).body(batch.join("\n")).send().await.unwrap();
            super::gateway::json(answer, 201).await;
        }
    }

    /// The channel's JetStream stream's `state`.
    pub async fn stream_state(&self) -> Value {
        self.nats.api(&format!("STREAM.INFO.{STREAM}"), Value::Null).await["state"].take()
    }
}

/// The data of the events that [`Site::fill`] makes.
pub fn numbers(range: impl IntoIterator<Item = u64>) -> Vec<String> {
    range.into_iter().map(|number| number.to_string()).collect()
}
