//! Two namespaces on one gateway: the usual `shop/orders`, and a quiet neighbour, `blog/news`.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use super::{ANONYMOUS, Gateway, NatsServer, Site, site::manifest, tidegate};

pub const NEIGHBOUR: &str = "/channels/blog/news";

/// Another channel, with a Secret `orders` in its namespace that is like the usual one.
pub fn channel(namespace: &str, name: &str, spec: &str, with_secret: bool) -> String {
    let mut objects: Vec<Value> =
        manifest(spec).split("\n---\n").map(|text| serde_json::from_str(text).unwrap()).collect();
    objects.iter_mut().for_each(|object| object["metadata"]["namespace"] = namespace.into());
    objects[1]["metadata"]["name"] = name.into();
    objects.iter().skip(usize::from(!with_secret)).map(|object| format!("---\n{object}\n")).collect()
}

/// An SseQuota. `fields` are those of its spec.
pub fn quota(namespace: &str, fields: &str) -> String {
    let head = "---\napiVersion: tidegate.dev/v1alpha1\nkind: SseQuota";
    format!("{head}\nmetadata: {{name: default, namespace: {namespace}}}\nspec: {{{fields}}}\n")
}

impl Site {
    /// `shop/orders` with this spec, beside an anonymous `blog/news`, on one worker unless `flags` say otherwise.
    pub async fn with_neighbour(spec: &str, flags: &[&str]) -> Self {
        Self::with_others(NatsServer::start().await, spec, &channel("blog", "news", ANONYMOUS, true), flags).await
    }

    /// `others` are more manifests, in the file `others.yaml`. [`Site::edit`] leaves them alone.
    pub async fn with_others(nats: NatsServer, spec: &str, others: &str, flags: &[&str]) -> Self {
        let (folder, mut command) = (TempDir::new().unwrap(), tidegate());
        command.arg("dev");
        for (name, text) in [("orders.yaml", &*manifest(spec)), ("others.yaml", others)] {
            fs::write(folder.path().join(name), text).unwrap();
            command.arg(folder.path().join(name));
        }
        command.args(["--nats-url", &nats.url(), "--log-format", "json"]).args(flags);
        if !flags.iter().any(|flag| flag.starts_with("--workers")) {
            command.arg("--workers=1");
        }
        Self { dev: Gateway::spawn(command).ready().await, nats, folder }
    }
}

impl Gateway {
    /// The neighbour subscribes, publishes and polls, and is refused none of it.
    pub async fn serves_the_neighbour(&self) {
        let mut stream = self.live(NEIGHBOUR).await;
        let (before, data) = (stream.last_id.clone(), fastrand::u64(..).to_string());
        self.publish(NEIGHBOUR, &data).await;
        assert_eq!(stream.next().await.data, data);
        assert_eq!(self.poll(&format!("{NEIGHBOUR}/events?lastEventId={before}")).await["events"][0]["data"], data);
    }

    /// A namespace's figure for one resource, in `tidegate_share_used` or one of its like.
    pub async fn share(&self, metric: &str, namespace: &str, resource: &str) -> f64 {
        let labels = format!("channel_namespace=\"{namespace}\",resource=\"{resource}\"");
        self.metric(&format!("tidegate_share_{metric}"), &labels).await
    }
}
