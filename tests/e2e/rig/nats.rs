//! A real nats-server with JetStream, which can be killed and brought back.

use std::{fs, path::PathBuf, process::Command, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Process, free_port};

pub struct NatsServer {
    pub process: Process,
    pub port: u16,
    program: String,
    folder: TempDir,
}

/// A server of the last series that isn't supported.
pub const UNSUPPORTED: &str = "nats-server-unsupported";

/// `make test` runs some tests a second time, with this variable naming the oldest server that is.
pub fn program() -> String {
    std::env::var("TEST_NATS_SERVER").unwrap_or_else(|_| "nats-server".to_owned())
}

impl NatsServer {
    pub async fn start() -> Self {
        Self::with_config("").await
    }

    /// `config` is added to the server's configuration file.
    pub async fn with_config(config: &str) -> Self {
        Self::of(&program(), Some(""), config).await
    }

    /// `jetstream` is added to that block of the configuration. Without it, JetStream is off.
    pub async fn of(program: &str, jetstream: Option<&str>, config: &str) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let store = folder.path().join("store");
        let jetstream =
            jetstream.map(|more| format!("jetstream {{ store_dir: {store:?}\n{more} }}")).unwrap_or_default();
        fs::write(folder.path().join("nats.conf"), format!("listen: \"127.0.0.1:{port}\"\n{jetstream}\n{config}\n"))
            .unwrap();
        let process = Self::run(&mut Command::new(program), &folder).await;
        Self { process, port, program: program.to_owned(), folder }
    }

    /// Starts it again as the chart would under this limit. Nothing kills it for going past that.
    pub async fn with_memory_limit(mut self, bytes: u64) -> Self {
        self.kill();
        let limit = (bytes / 10 * 8).to_string();
        self.process = Self::run(Command::new(&self.program).env("GOMEMLIMIT", limit), &self.folder).await;
        self
    }

    async fn run(command: &mut Command, folder: &TempDir) -> Process {
        let process = Process::start(command.arg("-c").arg(folder.path().join("nats.conf")));
        process.wait_for_log("Server is ready").await;
        process
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    /// The JetStream folder.
    pub fn store(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    /// It is read at each start.
    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("nats.conf")
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills the server if it runs, and starts it on the same port and folder.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = Self::run(&mut Command::new(&self.program), &self.folder).await;
    }

    /// Kills the server, copies its store, and starts it again.
    pub async fn back_up(&mut self) {
        self.kill();
        assert!(Command::new("cp").arg("-a").arg(self.store()).arg(self.backup()).status().unwrap().success());
        self.restart().await;
    }

    /// Kills the server, and starts it on the copy that [`Self::back_up`] made.
    pub async fn restore(&mut self) {
        self.kill();
        fs::remove_dir_all(self.store()).unwrap();
        fs::rename(self.backup(), self.store()).unwrap();
        self.restart().await;
    }

    fn backup(&self) -> PathBuf {
        self.folder.path().join("backup")
    }

    pub async fn client(&self) -> async_nats::Client {
        let options = async_nats::ConnectOptions::new().request_timeout(Some(Duration::from_secs(30)));
        options.connect(self.url()).await.unwrap()
    }

    /// Calls `$JS.API.<call>`, and gives its answer whether or not that is an error.
    pub async fn try_api(&self, call: &str, body: Value) -> Value {
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        let answer = self.client().await.request(format!("$JS.API.{call}"), payload.into()).await.unwrap();
        serde_json::from_slice(&answer.payload).unwrap()
    }

    /// A channel's entry in the catalog and its revision, if it has one. `key` is `NAMESPACE.NAME`.
    pub async fn entry(&self, key: &str) -> Option<(Value, u64)> {
        let last = json!({"last_by_subj": format!("$KV.sse-catalog.{key}")});
        let message = self.try_api("STREAM.MSG.GET.KV_sse-catalog", last).await["message"].take();
        let mut entry: Value =
            serde_json::from_slice(&BASE64_STANDARD.decode(message["data"].as_str()?).unwrap()).unwrap();
        Some((entry["channel"].take(), message["seq"].as_u64().unwrap()))
    }

    pub async fn api(&self, call: &str, body: Value) -> Value {
        let answer = self.try_api(call, body).await;
        assert!(answer["error"].is_null(), "{call}: {answer}");
        answer
    }
}
