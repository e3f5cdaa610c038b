//! A namespace that misbehaves, for the benchmark and the tests to run on servers that they have started themselves.
//!
//! Serve [`Hostile::manifests`] with [`Hostile::flags`], call [`Hostile::prepare`] once, and then [`Hostile::start`].
//! A gateway is reached only on loopback, and every bout has a time limit.

mod abuse;
mod app;
mod bout;
mod caller;
mod channels;
mod nats;
mod readers;
mod strangers;
mod tally;
mod writers;

use std::{net::SocketAddr, time::Duration};

use anyhow::Result;
use serde_json::Value;

pub use self::{abuse::Abuse, bout::Bout, caller::reaches_ready, tally::Tally};
use self::{app::App, caller::Caller};

pub const NAMESPACE: &str = "hostile";

/// The servers that the caller has started.
#[derive(Clone, Copy)]
pub struct Target {
    /// The gateway's port on 127.0.0.1.
    pub port: u16,
    /// A NATS server with no login, for events that the namespace publishes there.
    pub nats: SocketAddr,
}

/// Multiplies an abuse's counts and sizes. At 1 they are as docs/internals/benchmark.md gives them.
#[derive(Clone, Copy)]
struct Scale(f64);

impl Scale {
    fn of(self, count: usize) -> usize {
        (count as f64 * self.0).ceil() as usize
    }
}

pub struct Hostile {
    pub abuse: Abuse,
    scale: Scale,
    app: App,
}

impl Hostile {
    pub fn new(abuse: Abuse, scale: f64) -> Result<Self> {
        Ok(Self { abuse, scale: Scale(scale), app: App::start()? })
    }

    /// The abuse's channels and their Secret, all named after it, so that one namespace can hold several abuses.
    pub fn manifests(&self) -> Vec<Value> {
        channels::manifests(self.abuse, self.scale, self.app.port, channels::TOKEN)
    }

    /// The same, with a publish token that the abuse doesn't know.
    pub fn manifests_with_another_token(&self) -> Vec<Value> {
        channels::manifests(self.abuse, self.scale, self.app.port, "another")
    }

    /// The gateway's limits that the abuse is meant to reach.
    pub fn flags(&self) -> Vec<String> {
        match self.abuse {
            Abuse::Streams => vec![format!("--max-connections={}", readers::seats(self.scale))],
            Abuse::Connects => vec![format!("--max-connect-rate={}", self.scale.of(1000).max(100))],
            _ => Vec::new(),
        }
    }

    /// Stores the events that the abuse reads.
    pub async fn prepare(&self, nats: SocketAddr) -> Result<()> {
        channels::fill(self.abuse, self.scale, nats).await
    }

    /// Misbehaves on a thread of its own, which calls `first` before anything else, for at most `limit`.
    pub fn start(
        &self,
        target: Target,
        limit: Duration,
        first: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<Bout> {
        Ok(Bout::start(Caller::new(self.abuse, self.scale, target)?, limit, first))
    }
}
