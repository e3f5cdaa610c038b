//! A set-up, running: the servers, the channel, and three gateways.

use std::fs;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_abuse::Abuse;

use super::{
    hostile::Neighbour,
    plan::Setup,
    presence, runs,
    servers::{self, ALL, Servers, address_for, api},
};
use crate::rig::{
    Gateway, Process, TOKEN, eventually,
    site::{PATH, STREAM, manifest},
    tidegate,
};

pub const BUCKETS: [&str; 4] = ["KV_sse-catalog", "KV_sse-members", "KV_sse-presence", "KV_sse-revocations"];
const SOURCE: &str = "ORDERS";

pub struct Stage {
    pub gateways: [Gateway; 3],
    pub servers: Servers,
    pub balancers: Vec<Process>,
    pub neighbour: Neighbour,
}

impl Setup {
    pub fn stream(&self) -> &'static str {
        if self.is_source { SOURCE } else { STREAM }
    }

    pub fn subject(&self, topic: &str) -> String {
        format!("{}.{topic}", if self.is_source { "orders" } else { "sse.shop.orders" })
    }

    fn source(&self) -> Value {
        json!({
            "name": SOURCE,
            "subjects": [self.subject(">")],
            "num_replicas": self.replicas,
            "storage": if self.in_memory { "memory" } else { "file" },
            "max_msgs_per_subject": self.per_topic.map_or(-1, |most| most as i64),
            "max_msgs": self.most_events.map_or(-1, |most| most as i64),
        })
    }

    fn spec(&self) -> Value {
        let mut spec = json!({"access": {"anonymous": true}, "heartbeat": {"interval": "1s"}, "retry": "300ms"});
        if self.is_source {
            spec["source"] = json!({"stream": SOURCE, "subjectPrefix": "orders"});
        } else {
            spec["retention"] = json!({
                "replicas": self.replicas,
                "storage": if self.in_memory { "Memory" } else { "File" },
                "maxEventsPerTopic": self.per_topic,
                "maxEvents": self.most_events,
            });
            spec["retention"].as_object_mut().unwrap().retain(|_, value| !value.is_null());
        }
        spec
    }

    /// Has `tidegate dev` create the channel, and then replicates its buckets as an operator would.
    async fn provision(&self, neighbour: &Neighbour) {
        if self.is_source {
            api(&format!("STREAM.CREATE.{SOURCE}"), self.source()).await;
        }
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("orders.yaml"), manifest(&self.spec().to_string())).unwrap();
        let retention = json!({"replicas": 3, "maxBytes": "1Mi"});
        let jobs = json!({"access": {"anonymous": true}, "runs": {}, "retention": retention});
        let access = json!({"jwt": {"secretRef": {"name": "orders", "key": "hmac"}}});
        let rooms =
            json!({"access": access, "presence": {"topics": ["hall"]}, "retention": retention, "retry": "300ms"});
        for (name, spec) in [("jobs", jobs), ("rooms", rooms)] {
            let text = manifest(&spec.to_string()).replace("orders", name);
            fs::write(folder.path().join(format!("{name}.yaml")), text).unwrap();
        }
        fs::write(folder.path().join("hostile.yaml"), neighbour.manifests()).unwrap();
        let mut command = tidegate();
        command.arg("dev").arg(folder.path()).args(["--nats-url", &servers::url(0)]);
        let dev = Gateway::spawn(command).ready().await;
        for path in [&format!("{PATH}/events"), &format!("{}/events", runs::PATH), presence::LIST] {
            let is_served = async || dev.get(path).bearer_auth(TOKEN).send().await.unwrap().status() == 200;
            eventually("the channel is served", is_served).await;
        }
        neighbour.prepare(&dev).await;
        drop(dev);
        for bucket in BUCKETS {
            let mut config = api(&format!("STREAM.INFO.{bucket}"), Value::Null).await["config"].take();
            config["num_replicas"] = 3.into();
            api(&format!("STREAM.UPDATE.{bucket}"), config).await;
        }
    }

    /// Waits until NATS is whole again, and gives the server that leads the channel's stream.
    pub async fn settle(&self) -> usize {
        api("STREAM.NAMES", Value::Null).await;
        join_all(BUCKETS.map(servers::settled)).await;
        servers::leader(self.stream()).await
    }
}

impl Stage {
    pub async fn start(setup: &Setup) -> Self {
        Self::beside(setup, &[]).await
    }

    /// With a hostile namespace that has what these abuses need.
    pub async fn beside(setup: &Setup, abuses: &[Abuse]) -> Self {
        let (servers, mut balancers) = (Servers::start().await, Vec::new());
        let neighbour = Neighbour::new(abuses);
        setup.provision(&neighbour).await;
        setup.settle().await;
        let urls = ALL.map(|gateway| {
            if !setup.one_address {
                return ALL.map(|server| format!("nats://{}:4222", address_for(gateway, server))).join(",");
            }
            let (url, balancer) = servers.balance(gateway);
            balancers.push(balancer);
            url
        });
        let limits = neighbour.flags();
        let flags = Vec::from_iter(limits.iter().map(String::as_str).chain(["--drain-period=500ms", "--workers=2"]));
        let start = |gateway: usize| Gateway::start(&urls[gateway], &flags);
        Self { gateways: tokio::join!(start(0), start(1), start(2)).into(), servers, balancers, neighbour }
    }
}
