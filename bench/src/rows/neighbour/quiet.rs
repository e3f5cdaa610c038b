//! The quiet namespace's client. It starts requests at a steady pace, whether or not the earlier ones are answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use parking_lot::Mutex;
use reqwest::{Client, RequestBuilder, Response};
use serde_json::{Value, json};
use tidegate_abuse::reaches_ready;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{interval, sleep, timeout};

use super::record::{Record, Request, Request::*};
use crate::rig::Rig;
use crate::servers::tidegate::{self, Tidegate};
use crate::servers::{PUBLISH_TOKEN, token};

const NAMESPACE: &str = "quiet";
const PER_SECOND: f64 = 250.0;
#[rustfmt::skip]
const CYCLE: [Request; 20] = [
    Publish, Poll, Subscribe, Publish, Poll, Publish, Snapshot, Poll, Publish, Revoke,
    Publish, Poll, Subscribe, Publish, Poll, Publish, Snapshot, Poll, Publish, Probe,
];
/// A request that takes longer counts as refused.
const PATIENCE: Duration = Duration::from_secs(8);
/// Each has one event from before the gateway read the channel, so that polls and snapshots go to NATS.
const OLD_TOPICS: usize = 1000;

pub fn manifests() -> Vec<Value> {
    let mut channel = tidegate::channel(NAMESPACE, "app", 64 << 20);
    channel["spec"]["access"] = json!({"jwt": {"secretRef": {"name": "publish", "key": "hmac"}}});
    vec![channel, tidegate::secret(NAMESPACE)]
}

pub struct Quiet {
    app: Arc<App>,
    asking: JoinHandle<()>,
    runtime: Runtime,
}

struct App {
    http: Client,
    /// Keeps no connection, so that each subscriber has to be accepted.
    newcomer: Client,
    url: String,
    probe: String,
    jwt: String,
    /// The sequence that the stream which stays open has come to.
    delivered: watch::Sender<u64>,
    record: Mutex<Record>,
    is_paused: AtomicBool,
    is_stopped: AtomicBool,
}

impl Quiet {
    pub fn start(rig: &Rig, server: &Tidegate) -> Result<Self> {
        let client = || Client::builder().no_proxy().tls_certs_only([]);
        let app = Arc::new(App {
            http: client().build()?,
            newcomer: client().pool_max_idle_per_host(0).build()?,
            url: format!("http://127.0.0.1:{}/channels/{NAMESPACE}/app", server.port),
            probe: server.admin("/healthz"),
            jwt: token(json!({"sub": "ann"}))?,
            delivered: watch::Sender::new(0),
            record: Mutex::default(),
            is_paused: false.into(),
            is_stopped: false.into(),
        });
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let warm_up = async {
            let old = (0..OLD_TOPICS).map(|topic| json!({"topic": format!("old.{topic}"), "data": "x".repeat(200)}));
            answer(app.post("/events").json(&Vec::from_iter(old))).await?;
            tokio::spawn(app.clone().follow(answer(app.get(&app.newcomer, "?topic=live")).await?));
            for (number, request) in CYCLE.into_iter().enumerate() {
                app.make(request, OLD_TOPICS - 1 - number).await?;
            }
            anyhow::Ok(())
        };
        runtime.block_on(async { timeout(4 * PATIENCE, warm_up).await? }).context("the quiet namespace, alone")?;
        let period = Duration::from_secs_f64(1.0 / (PER_SECOND * rig.settings.scale.clamp(0.2, 1.0)));
        Ok(Self { asking: runtime.spawn(app.clone().ask(period)), app, runtime })
    }

    /// No request starts during `pause`, and its time counts for none that is under way.
    pub fn leaving_out(&self, pause: impl FnOnce() -> Result<()>) -> Result<()> {
        self.app.is_paused.store(true, Relaxed);
        let began = Instant::now();
        pause()?;
        self.app.record.lock().pause = Some(began..Instant::now());
        self.app.is_paused.store(false, Relaxed);
        Ok(())
    }

    /// Waits for the requests under way.
    pub fn stop(self) -> Result<Record> {
        self.app.is_stopped.store(true, Relaxed);
        self.runtime.block_on(self.asking)?;
        Ok(std::mem::take(&mut *self.app.record.lock()))
    }
}

/// A refusal is an error that has its `detail`.
async fn answer(request: RequestBuilder) -> Result<Response> {
    let answer = request.send().await.map_err(reqwest::Error::without_url)?;
    let status = answer.status();
    if !status.is_success() {
        bail!("{status} {}", answer.json::<Value>().await.unwrap_or_default()["detail"]);
    }
    Ok(answer)
}

impl App {
    fn get(&self, client: &Client, rest: &str) -> RequestBuilder {
        client.get(format!("{}{rest}", self.url)).bearer_auth(&self.jwt)
    }

    fn post(&self, rest: &str) -> RequestBuilder {
        self.http.post(format!("{}{rest}", self.url)).bearer_auth(PUBLISH_TOKEN)
    }

    async fn ask(self: Arc<Self>, period: Duration) {
        let (mut ticks, mut under_way) = (interval(period), JoinSet::new());
        for (number, request) in CYCLE.into_iter().cycle().enumerate() {
            ticks.tick().await;
            if self.is_stopped.load(Relaxed) {
                break;
            }
            if !self.is_paused.load(Relaxed) {
                under_way.spawn(self.clone().time(request, number, Instant::now()));
            }
        }
        under_way.join_all().await;
    }

    async fn time(self: Arc<Self>, request: Request, number: usize, began: Instant) {
        let outcome = timeout(PATIENCE, self.make(request, number)).await;
        let mut record = self.record.lock();
        record.requests.push((request, began..Instant::now()));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("no answer in {PATIENCE:?}"))) {
            record.refuse(format!("{request:?}: {error:#}"));
        }
    }

    async fn make(&self, request: Request, number: usize) -> Result<()> {
        let old = format!("topic=old.{}", number % OLD_TOPICS);
        match request {
            Publish => {
                let receipt: Value = answer(self.post("?topic=live").body("x".repeat(200))).await?.json().await?;
                let sequence = receipt["sequence"].as_u64().context("the receipt has no sequence")?;
                self.delivered.subscribe().wait_for(|delivered| *delivered >= sequence).await?;
            }
            Poll => {
                let poll = self.get(&self.http, &format!("/events?from=earliest&limit=1&{old}"));
                let page: Value = answer(poll).await?.json().await?;
                ensure!(page["events"][0].is_object(), "the answer lacks its event");
            }
            Subscribe | Snapshot => {
                let from = if request == Snapshot { "snapshot" } else { "latest" };
                let stream = answer(self.get(&self.newcomer, &format!("?from={from}&{old}"))).await?;
                ensure!(reaches_ready(stream).await, "the stream ended before its `ready`");
            }
            Revoke => drop(answer(self.post("/revocations").json(&json!({"subject": number}))).await?),
            Probe => drop(answer(self.newcomer.get(&self.probe)).await?),
        }
        Ok(())
    }

    /// Reads the stream that stays open. If it is ended, that is a refusal, and it resumes.
    async fn follow(self: Arc<Self>, mut stream: Response) {
        loop {
            let (mut text, mut last_data) = (String::new(), String::new());
            while let Ok(Some(chunk)) = stream.chunk().await {
                text += &String::from_utf8_lossy(&chunk);
                let whole = text.rfind('\n').map_or(0, |end| end + 1);
                for line in text.drain(..whole).as_str().lines() {
                    if let Some(sequence) = line.strip_prefix("id: ").and_then(|id| id.split('-').next()?.parse().ok())
                    {
                        self.delivered.send_replace(sequence);
                    } else if let Some(data) = line.strip_prefix("data: {") {
                        data.clone_into(&mut last_data);
                    }
                }
            }
            self.record.lock().refuse(format!("the open stream was ended after {{{last_data}"));
            stream = loop {
                sleep(Duration::from_millis(100)).await;
                let resume = format!("?topic=live&lastEventId={}", *self.delivered.borrow());
                if let Ok(stream) = answer(self.get(&self.newcomer, &resume)).await {
                    break stream;
                }
            };
        }
    }
}
