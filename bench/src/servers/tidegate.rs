//! Tidegate: `tidegate dev` with one worker, and a nats-server with file storage on the same core.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{BATCH, JWT_SECRET, PUBLISH_TOKEN, Rooms, Server, Setup, room_names, token};
use crate::load::{Endpoint, Publishing, Shared, Subscribing, Telling};
use crate::process::{Process, free_ports, listens};
use crate::rig::Rig;

pub const SESSION_COOKIE: &str = "session";
const MANIFESTS: &str = "channels.yaml";
const GUESTS: &str = "guests.yaml";
const JETSTREAM: &str = "jetstream {store_dir: \".\"}";
/// Four fifths of 1Gi.
const CHARTS_GOMEMLIMIT: &str = "819MiB";
/// JetStream reserves a channel's `maxBytes` up front, so the channels share this much.
const STORAGE: usize = 1 << 30;

#[derive(Clone, Default)]
pub struct Options {
    pub setup: Setup,
    pub runs: bool,
    /// Ask the app at this URL who may subscribe.
    pub callback: Option<String>,
    /// Give each of this many topics a channel of its own, instead of putting all topics in one.
    pub channels: Option<usize>,
    /// Log as the chart does by default, and send traces to this OTLP endpoint.
    pub collector: Option<String>,
    /// Other namespaces' channels and Secrets.
    pub guests: Vec<Value>,
    pub flags: Vec<String>,
    pub layout: Layout,
}

/// How NATS is run.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Layout {
    #[default]
    Plain,
    /// With the soft limit on memory that the chart gives it.
    Limited,
    /// The same, as a hub. The gateway is on a leaf node of it.
    BehindLeaf,
}

pub struct Nats {
    pub process: Process,
    pub url: String,
    port: u16,
}

impl Nats {
    pub fn start(rig: &Rig, folder: &Path) -> Result<Self> {
        Self::with(rig, folder, "nats-server", JETSTREAM, None)
    }

    fn with(rig: &Rig, folder: &Path, name: &str, config: &str, memory: Option<&str>) -> Result<Self> {
        let ([port], file) = (free_ports()?, format!("{name}.conf"));
        fs::write(folder.join(&file), config)?;
        let mut command = rig.server_command(&rig.settings.paths.nats_server);
        command.args(["--addr", "127.0.0.1", "--port", &port.to_string(), "--config", &file]);
        command.envs(memory.map(|limit| ("GOMEMLIMIT", limit)));
        let mut process = Process::spawn(name, &mut command, folder)?;
        process.wait_until(|| listens(port))?;
        Ok(Self { process, url: format!("nats://127.0.0.1:{port}"), port })
    }

    /// The server with JetStream, and the leaf node if there is one.
    fn lay_out(rig: &Rig, folder: &Path, layout: Layout) -> Result<(Self, Option<Self>)> {
        let memory = (layout != Layout::Plain).then_some(CHARTS_GOMEMLIMIT);
        if layout != Layout::BehindLeaf {
            return Ok((Self::with(rig, folder, "nats-server", JETSTREAM, memory)?, None));
        }
        let [port] = free_ports()?;
        let hub = format!("jetstream {{store_dir: \".\", domain: hub}}\nleafnodes {{listen: \"127.0.0.1:{port}\"}}");
        let hub = Self::with(rig, folder, "nats-server", &hub, memory)?;
        let leaf = format!("leafnodes {{reconnect: 1, remotes: [{{url: \"nats://127.0.0.1:{port}\"}}]}}");
        let mut leaf = Self::with(rig, folder, "leaf", &leaf, None)?;
        leaf.process.wait_until(|| hub.process.log().contains("Leafnode connection created"))?;
        Ok((hub, Some(leaf)))
    }
}

pub struct Tidegate {
    gateway: Option<Process>,
    nats: Nats,
    leaf: Option<Nats>,
    options: Options,
    pub port: u16,
    admin_port: u16,
    folder: TempDir,
}

/// An SseChannel that anybody may read, and the holder of the token in `secret` may publish to.
pub fn channel(namespace: &str, name: &str, max_bytes: usize) -> Value {
    json!({
        "apiVersion": "tidegate.dev/v1alpha1",
        "kind": "SseChannel",
        "metadata": {"name": name, "namespace": namespace},
        "spec": {
            "access": {"anonymous": true},
            "publish": {"tokenSecretRef": {"name": "publish", "key": "token"}},
            "retention": {"maxBytes": max_bytes, "storage": "File"},
        },
    })
}

pub fn secret(namespace: &str) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": "publish", "namespace": namespace},
        "stringData": {"token": PUBLISH_TOKEN, "hmac": JWT_SECRET},
    })
}

fn documents(objects: impl IntoIterator<Item = Value>) -> String {
    objects.into_iter().map(|object| format!("---\n{object}\n")).collect()
}

impl Tidegate {
    pub fn start(rig: &Rig, options: Options) -> Result<Self> {
        let folder = rig.new_folder()?;
        let count = options.channels.unwrap_or(1);
        let channels = (0..count).map(|number| {
            let mut channel = channel("bench", &format!("c{number}"), STORAGE / count);
            if options.runs {
                channel["spec"]["runs"] = json!({});
            }
            if options.setup.jwt {
                let key = json!({"name": "publish", "key": "hmac"});
                channel["spec"]["access"] =
                    json!({"jwt": {"secretRef": key, "topics": ["{sub}"], "topicsClaim": "rooms"}});
            }
            if let Some(url) = &options.callback {
                channel["spec"]["access"] = json!({"callback": {"url": url, "cookies": [SESSION_COOKIE]}});
            }
            if options.setup.presence {
                channel["spec"]["presence"] = json!({"topics": ["*"]});
            }
            if options.setup.transient {
                channel["spec"]["transient"] = json!({"topics": [">"]});
            }
            channel
        });
        fs::write(folder.path().join(MANIFESTS), documents(channels.chain([secret("bench")])))?;
        fs::write(folder.path().join(GUESTS), documents(options.guests.clone()))?;
        let (nats, leaf) = Nats::lay_out(rig, folder.path(), options.layout)?;
        let [port, admin_port] = free_ports()?;
        let mut tidegate = Self { gateway: None, nats, leaf, options, port, admin_port, folder };
        tidegate.launch(rig)?;
        Ok(tidegate)
    }

    fn launch(&mut self, rig: &Rig) -> Result<()> {
        let (Options { guests, flags, .. }, nats) = (&self.options, self.leaf.as_ref().unwrap_or(&self.nats));
        let mut command = rig.server_command(rig.tidegate());
        command.args(["dev", MANIFESTS]).args((!guests.is_empty()).then_some(GUESTS)).args(flags);
        command.args(["--nats-url", &nats.url, "--workers", "1", "--log-format", "json"]);
        command.args(self.leaf.as_ref().map(|_| "--nats-domain=hub"));
        if !flags.iter().any(|flag| flag.starts_with("--max-connections")) {
            // HTTP/2 streams take no descriptor each, and go past the default.
            command.args(["--max-connections", "100000"]);
        }
        command.args(["--listen", &format!("127.0.0.1:{}", self.port)]);
        command.args(["--admin-listen", &format!("127.0.0.1:{}", self.admin_port)]);
        command.args(["--log-level", if self.options.collector.is_some() { "info" } else { "warn" }]);
        if self.options.setup.tls {
            command.arg("--tls-cert").arg(&rig.certificate).arg("--tls-key").arg(&rig.key);
        }
        if let Some(collector) = &self.options.collector {
            command.envs([
                ("OTEL_EXPORTER_OTLP_ENDPOINT", collector.as_str()),
                ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/protobuf"),
                ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
                ("OTEL_TRACES_SAMPLER_ARG", "0.01"),
                // At the default of 5 s, the export would fall outside a short burst and go uncounted.
                ("OTEL_BSP_SCHEDULE_DELAY", "500"),
            ]);
        }
        let mut gateway = Process::spawn("tidegate", &mut command, self.folder.path())?;
        let served = || {
            let list: Value = rig.http.get(self.admin("/console/channels")).send().ok()?.json().ok()?;
            list["channels"].as_array().map(Vec::len)
        };
        let channels =
            self.options.channels.unwrap_or(1) + guests.iter().filter(|it| it["kind"] == "SseChannel").count();
        gateway.wait_until(|| rig.answers(&self.admin("/readyz")) && served() == Some(channels))?;
        self.gateway = Some(gateway);
        Ok(())
    }

    pub fn replace_guests(&self, guests: Vec<Value>) -> Result<()> {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, documents(guests))?;
        Ok(fs::rename(draft, self.folder.path().join(GUESTS))?)
    }

    /// Signals the gateway.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.gateway.as_ref().context("the gateway isn't running")?.signal(signal)
    }

    pub fn nats_address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.nats.port).into()
    }

    /// Of the server that the gateway is connected to.
    pub fn nats_log(&self) -> String {
        self.leaf.as_ref().unwrap_or(&self.nats).process.log()
    }

    pub fn admin(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.admin_port)
    }

    pub fn polling(&self) -> Result<Subscribing> {
        let url = self.url("c0/events?topic=t{topic}");
        Ok(Subscribing::polling(Endpoint::parse(&url)?, Endpoint::parse(&format!("{url}&wait=60s"))?))
    }

    /// How one connection subscribes to every channel.
    pub fn sharing(&self) -> Result<Subscribing> {
        let channels = 0..self.options.channels.unwrap_or(1);
        let list: Value = channels.clone().map(|number| (format!("s{number}"), format!("bench/c{number}"))).collect();
        let endpoint = Endpoint::parse(&format!("{}/channels/-/stream", self.options.setup.origin(self.port)))?;
        let shared = Shared { body: json!({"subscriptions": list}).to_string(), subscriptions: channels.len() };
        Ok(Subscribing { shared: Some(shared), ..Subscribing::new(endpoint, "event: ready") })
    }

    /// How the user of this topic subscribes, with a cookie that names it.
    pub fn with_session(&self, topic: usize) -> Result<Subscribing> {
        Ok(Subscribing::new(self.topic()?.header("cookie", &format!("{SESSION_COOKIE}=t{topic}")), "event: ready"))
    }

    /// `path` starts with a channel's name.
    pub fn url(&self, path: &str) -> String {
        format!("{}/channels/bench/{path}", self.options.setup.origin(self.port))
    }

    fn topic(&self) -> Result<Endpoint> {
        Endpoint::parse(&self.url(if self.options.channels.is_some() { "c{topic}" } else { "c0?topic=t{topic}" }))
    }
}

pub fn authorized(endpoint: Endpoint) -> Endpoint {
    endpoint.header("authorization", &format!("Bearer {PUBLISH_TOKEN}"))
}

fn with_token(endpoint: Endpoint, claims: Value) -> Result<Subscribing> {
    Ok(Subscribing::new(endpoint.header("authorization", &format!("Bearer {}", token(claims)?)), "event: ready"))
}

impl Server for Tidegate {
    fn processes(&self) -> Vec<&Process> {
        self.gateway.iter().chain([&self.nats.process]).chain(self.leaf.iter().map(|leaf| &leaf.process)).collect()
    }

    fn subscribing(&self) -> Result<Subscribing> {
        Ok(Subscribing::new(self.topic()?, "event: ready"))
    }

    fn publishing(&self) -> Result<Publishing> {
        Ok(Publishing::new(authorized(self.topic()?), "{data}"))
    }

    fn batching(&self) -> Result<Option<Publishing>> {
        let endpoint = authorized(Endpoint::parse(&self.url("c0/events"))?);
        Ok(Some(Publishing { batch: BATCH, ..Publishing::new(endpoint, r#"{"topic":"t{topic}","data":{data}}"#) }))
    }

    fn resuming(&self, rig: &Rig, topic: usize) -> Result<Subscribing> {
        let request = rig.http.post(self.url(&format!("c0?topic=t{topic}"))).bearer_auth(PUBLISH_TOKEN);
        request.body("{}").send()?.error_for_status()?;
        let poll: Value = rig.http.get(self.url("c0/events")).send()?.error_for_status()?.json()?;
        let id = poll["lastEventId"].as_str().context("the poll gave no lastEventId")?;
        Ok(Subscribing::resuming(self.topic()?.header("last-event-id", id)))
    }

    fn signed_in(&self, topic: usize) -> Result<Subscribing> {
        with_token(self.topic()?, json!({"sub": format!("t{topic}")}))
    }

    fn rooms(&self) -> Result<&dyn Rooms> {
        Ok(self)
    }

    fn go_cold(&mut self, rig: &Rig) -> Result<()> {
        self.gateway = None;
        self.launch(rig)
    }
}

impl Rooms for Tidegate {
    fn entering(&self, user: usize, rooms: &[usize]) -> Result<Subscribing> {
        let names = room_names(rooms);
        let url = self.url(&format!("c0?presence=true&topic={}", names.join("&topic=")));
        with_token(Endpoint::parse(&url)?, json!({"sub": format!("u{user}"), "rooms": names}))
    }

    fn telling(&self) -> Telling {
        Telling::Counts
    }

    fn count(&self, rig: &Rig, room: usize) -> Result<u64> {
        let request = rig.http.get(self.url(&format!("c0/presence?topic=t{room}"))).bearer_auth(PUBLISH_TOKEN);
        request.send()?.error_for_status()?.json::<Value>()?["count"].as_u64().context("the answer had no count")
    }

    /// A channel's default heartbeat.
    fn longest_timer(&self) -> Duration {
        Duration::from_secs(15)
    }
}
