//! How long the operator takes from an apply to Ready, and what it holds for each channel.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Lines};
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use reqwest::Method;
use reqwest::blocking::Response;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::Record;
use super::control_plane::{Api, ControlPlane};
use crate::meter::{Figure, Figures};
use crate::process::{Process, free_ports};
use crate::report::median;
use crate::rig::Rig;
use crate::servers::tidegate::{self, Nats};
use crate::usage::Memory;

const SINGLE_APPLIES: usize = 11;
const APPLIERS: usize = 4;
const LONGEST_RUN: Duration = Duration::from_secs(150);

pub fn run(rig: &Rig, record: Record) -> Result<()> {
    let plane = ControlPlane::start(rig)?;
    let mut install = Install::start(rig, &plane, "hundred")?;
    record(install.add_many(rig.scaled(100))?)?;
    let times = (0..SINGLE_APPLIES).map(|_| install.add(1)).collect::<Result<Vec<_>>>()?;
    record(median(times.into_iter()).map(|ms| (Figure::MedianMs, ms)).into_iter().collect())?;
    drop(install);
    record(Install::start(rig, &plane, "thousand")?.add_many(rig.scaled(1000))?)
}

/// An operator, a gateway and a nats-server on the server's core, serving one namespace.
struct Install<'a> {
    api: &'a Api,
    namespace: &'static str,
    watch: Lines<BufReader<Response>>,
    ready: HashSet<String>,
    operator: Process,
    _gateway: Process,
    _nats: Nats,
    _folder: TempDir,
}

fn channels_path(namespace: &str) -> String {
    format!("/apis/tidegate.dev/v1alpha1/namespaces/{namespace}/ssechannels")
}

impl<'a> Install<'a> {
    fn start(rig: &Rig, plane: &'a ControlPlane, namespace: &'static str) -> Result<Self> {
        let (api, folder, path) = (&plane.api, rig.new_folder()?, format!("/api/v1/namespaces/{namespace}"));
        api.apply(&path, json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}}))?;
        api.apply(&format!("{path}/secrets/publish"), tidegate::secret(namespace))?;
        let nats = Nats::start(rig, folder.path())?;
        let launch = |role: &str, flags: &[&str]| {
            let [admin] = free_ports()?.map(|port| format!("127.0.0.1:{port}"));
            let mut command = rig.server_command(rig.tidegate());
            command.args([role, "--nats-url", &nats.url, "--admin-listen", &admin]).args(flags);
            let mut process = Process::spawn(role, command.env("KUBECONFIG", &plane.kubeconfig), folder.path())?;
            process.wait_until(|| rig.answers(&format!("http://{admin}/readyz")))?;
            anyhow::Ok(process)
        };
        let operator = launch("operator", &["--namespaces", namespace, "--lease-namespace", namespace])?;
        let gateway = launch("gateway", &["--listen", "127.0.0.1:0", "--workers", "1"])?;
        let watch = api.request(Method::GET, &format!("{}?watch=true", channels_path(namespace))).timeout(LONGEST_RUN);
        let watch = BufReader::new(watch.send()?.error_for_status()?).lines();
        let ready = HashSet::new();
        let mut install =
            Self { api, namespace, watch, ready, operator, _gateway: gateway, _nats: nats, _folder: folder };
        // The first channel also waits for the election and for the gateway's first report.
        install.add(1)?;
        Ok(install)
    }

    fn add_many(&mut self, count: usize) -> Result<Figures> {
        let before = Memory::of(&[self.operator.pid()])?;
        let elapsed_ms = self.add(count)?;
        let after = Memory::of(&[self.operator.pid()])?;
        Ok(Figures::from([
            (Figure::ElapsedMs, elapsed_ms),
            (Figure::MsEach, elapsed_ms / count as f64),
            (Figure::KibEach, (after.data - before.data) / count as f64),
            (Figure::ResidentMib, after.resident / 1024.0),
        ]))
    }

    /// Applies new channels, and gives the milliseconds until the API server shows all of them Ready.
    fn add(&mut self, count: usize) -> Result<f64> {
        let (api, namespace, first, start) = (self.api, self.namespace, self.ready.len(), Instant::now());
        let apply = move |numbers: Range<usize>| {
            numbers.step_by(APPLIERS).try_for_each(|number| {
                let name = format!("c{number}");
                api.apply(&format!("{}/{name}", channels_path(namespace)), tidegate::channel(namespace, &name, 1 << 20))
            })
        };
        thread::scope(|scope| {
            let shares = (first..first + count.min(APPLIERS)).map(|from| from..first + count);
            let appliers: Vec<_> = shares.map(|numbers| scope.spawn(move || apply(numbers))).collect();
            // The watch is read meanwhile, since the API server drops a watcher that falls behind.
            let waited = self.wait_for_ready(first + count);
            appliers
                .into_iter()
                .try_for_each(|applier| applier.join().map_err(|_| anyhow!("an applier panicked"))?)?;
            waited.with_context(|| {
                format!("{} of {count} channels became Ready{}", self.ready.len() - first, self.operator.last_words())
            })
        })?;
        Ok(start.elapsed().as_secs_f64() * 1e3)
    }

    fn wait_for_ready(&mut self, total: usize) -> Result<()> {
        while self.ready.len() < total {
            let change: Value = serde_json::from_str(&self.watch.next().context("the watch ended")??)?;
            ensure!(change["type"] != "ERROR", "the watch failed: {}", change["object"]["message"]);
            let mut conditions = change["object"]["status"]["conditions"].as_array().into_iter().flatten();
            if conditions.any(|condition| condition["type"] == "Ready" && condition["status"] == "True") {
                self.ready.insert(change["object"]["metadata"]["name"].to_string());
            }
        }
        Ok(())
    }
}
