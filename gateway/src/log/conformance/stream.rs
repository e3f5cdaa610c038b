//! A stream of either kind, and what an administrator can do to it.

use std::{
    net::TcpListener,
    process::{Child, Command, Stdio},
    sync::Arc,
    time::Duration,
};

use async_nats::HeaderMap;
use clap::{Args, FromArgMatches};
use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_core::nats::{Ack, Nats, NatsOptions, Outgoing};
use tokio::time::{Instant, sleep};

use crate::log::{
    Error, EventLog, JetStream,
    simulated::{Limits, Removal, Server, SimulatedLog, Store, Wire},
};
use crate::process::clock;

pub enum Kind {
    Simulated,
    Real,
}

/// Its subjects are `s.>`.
pub struct Stream {
    pub log: Arc<dyn EventLog>,
    limits: Limits,
    home: Home,
}

enum Home {
    Simulated(Arc<Server>),
    Real(NatsServer, Nats),
}

pub enum Backup {
    Simulated(Store),
    Real(TempDir),
}

struct NatsServer {
    process: Child,
    port: u16,
    folder: TempDir,
}

impl NatsServer {
    fn start(port: u16, folder: TempDir) -> Self {
        let program = std::env::var("TEST_NATS_SERVER").unwrap_or_else(|_| "nats-server".to_owned());
        let mut command = Command::new(&program);
        command
            .args(["-js", "-a", "127.0.0.1", "-p", &port.to_string(), "-sd"])
            .arg(folder.path())
            .stderr(Stdio::null());
        let process = command
            .spawn()
            .unwrap_or_else(|error| panic!("can't start {program}, which `make tools` installs: {error}"));
        Self { process, port, folder }
    }

    fn stop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        self.stop();
    }
}

fn copy_of(folder: &TempDir) -> TempDir {
    let copy = TempDir::new().unwrap();
    assert!(Command::new("cp").arg("-a").arg(folder.path().join(".")).arg(copy.path()).status().unwrap().success());
    copy
}

fn config(limits: Limits) -> Value {
    let count = |limit: Option<u64>| limit.map_or(-1, u64::cast_signed);
    json!({
        "name": "S", "subjects": ["s.>"], "max_msgs": count(limits.messages), "max_msgs_per_subject": count(limits.per_subject),
        "max_age": limits.age.unwrap_or(0) * 1000, "allow_msg_ttl": limits.has_ttls, "allow_direct": limits.allows_direct,
    })
}

/// Tries until the server has started, and the client has connected.
async fn call(nats: &Nats, call: &str, body: Value) -> Value {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        match nats.api(call, body.clone()).await {
            Ok(answer) => return answer,
            Err(error) => {
                assert!(Instant::now() < deadline && !matches!(error, Error::Refused { .. }), "{call}: {error}")
            }
        }
        sleep(Duration::from_millis(20)).await;
    }
}

impl Stream {
    pub async fn create(kind: Kind, limits: Limits) -> Self {
        if let Kind::Simulated = kind {
            clock::start_at(clock::unix());
            let server = Server::new(limits);
            let log = Arc::new(SimulatedLog { wire: Wire::new(&server), is_behind_leaf: false });
            return Self { log, limits, home: Home::Simulated(server) };
        }
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let server = NatsServer::start(port, TempDir::new().unwrap());
        let flags = NatsOptions::augment_args(clap::Command::new("test")).get_matches_from([
            "test",
            "--nats-url",
            &format!("nats://127.0.0.1:{port}"),
        ]);
        let nats = NatsOptions::from_arg_matches(&flags).unwrap().connect("gateway").await.unwrap();
        call(&nats, "STREAM.CREATE.S", config(limits)).await;
        Self { log: JetStream::open(nats.clone(), "S"), limits, home: Home::Real(server, nats) }
    }

    pub async fn put(&self, topic: &str, headers: &[(&'static str, &str)]) -> Result<Ack, Error> {
        let mut all = None;
        headers.iter().for_each(|(name, value)| all.get_or_insert_with(HeaderMap::new).insert(*name, *value));
        self.log.append(Outgoing { subject: format!("s.{topic}"), headers: all, payload: "data".into() }).await
    }

    /// Stores a message for each letter, with that as its topic.
    pub async fn fill(&self, topics: &str) {
        for topic in topics.chars() {
            self.put(&topic.to_string(), &[]).await.unwrap();
        }
    }

    /// Does nothing if the message is gone already.
    pub async fn delete(&self, sequence: u64) {
        match &self.home {
            Home::Simulated(server) => server.change(|server| server.store.remove(sequence, Removal::ByHand)),
            Home::Real(_, nats) => drop(nats.api::<Value>("STREAM.MSG.DELETE.S", json!({"seq": sequence})).await),
        }
    }

    pub async fn purge(&self, below: u64) {
        match &self.home {
            Home::Simulated(server) => server.change(|server| server.store.purge(below)),
            // To NATS, 1 means everything.
            Home::Real(_, nats) if below > 1 => drop(call(nats, "STREAM.PURGE.S", json!({"seq": below})).await),
            Home::Real(..) => {}
        }
    }

    pub async fn configure(&self, limits: Limits) {
        match &self.home {
            Home::Simulated(server) => server.change(|server| server.store.configure(limits, 0)),
            Home::Real(_, nats) => drop(call(nats, "STREAM.UPDATE.S", config(limits)).await),
        }
    }

    pub async fn pause_consumers(&self) {
        match &self.home {
            Home::Simulated(server) => server.change(|server| server.silent_before = Instant::now()),
            Home::Real(_, nats) => {
                for name in call(nats, "CONSUMER.NAMES.S", Value::Null).await["consumers"].as_array().unwrap() {
                    let pause = format!("CONSUMER.PAUSE.S.{}", name.as_str().unwrap());
                    call(nats, &pause, json!({"pause_until": "2200-01-01T00:00:00Z"})).await;
                }
            }
        }
    }

    pub async fn recreate(&self) {
        match &self.home {
            Home::Simulated(server) => server.change(|server| server.recreate()),
            Home::Real(_, nats) => {
                call(nats, "STREAM.DELETE.S", Value::Null).await;
                call(nats, "STREAM.CREATE.S", config(self.limits)).await;
            }
        }
    }

    pub async fn back_up(&mut self) -> Backup {
        match &mut self.home {
            Home::Simulated(server) => Backup::Simulated(server.look().store.clone()),
            Home::Real(server, _) => {
                server.stop();
                let (backup, same) = (copy_of(&server.folder), copy_of(&server.folder));
                self.restore(Backup::Real(same)).await;
                Backup::Real(backup)
            }
        }
    }

    pub async fn restore(&mut self, backup: Backup) {
        match (&mut self.home, backup) {
            (Home::Simulated(server), Backup::Simulated(store)) => server.change(|server| server.restore(store)),
            (Home::Real(server, nats), Backup::Real(folder)) => {
                server.stop();
                *server = NatsServer::start(server.port, folder);
                call(nats, "STREAM.INFO.S", Value::Null).await;
            }
            _ => unreachable!("a backup of the other kind"),
        }
    }
}
