//! The servers that are compared, each started afresh on the server's core.

mod centrifugo;
mod floor;
mod nchan;
mod redis;
pub mod tidegate;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use jsonwebtoken::{EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::load::{Publishing, Subscribing, Telling};
use crate::process::{Process, output};
use crate::rig::Rig;

pub const PUBLISH_TOKEN: &str = "bench";
const JWT_SECRET: &str = "a secret for the benchmark alone, on loopback";
/// Events that the peers keep for each topic.
const HISTORY: usize = 5000;
const BATCH: usize = 100;

#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Tidegate,
    /// The build of Tidegate that --baseline names
    Baseline,
    Nchan,
    Centrifugo,
    NchanRedis,
    CentrifugoRedis,
    Floor,
}

#[derive(Clone, Copy, Default)]
pub struct Setup {
    pub tls: bool,
    /// Where a server can trade memory for speed, whether to favour memory.
    pub frugal: bool,
    /// Whether each subscriber needs a token, which grants its own topics.
    pub jwt: bool,
    /// Whether every topic has members, who are told of each other.
    pub presence: bool,
    /// Whether Tidegate's topics are transient.
    pub transient: bool,
}

/// Signs `claims`, for a day.
pub fn token(mut claims: Value) -> Result<String> {
    claims["exp"] = (jsonwebtoken::get_current_timestamp() + 86_400).into();
    Ok(jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(JWT_SECRET.as_bytes())?)?)
}

impl Setup {
    fn origin(self, port: u16) -> String {
        format!("{}://127.0.0.1:{port}", if self.tls { "https" } else { "http" })
    }
}

pub trait Server {
    fn processes(&self) -> Vec<&Process>;
    fn subscribing(&self) -> Result<Subscribing>;
    fn publishing(&self) -> Result<Publishing>;
    /// `None` if the server takes no batches.
    fn batching(&self) -> Result<Option<Publishing>>;
    /// Publishes an event that no run counts, and tells how a client that has had it resumes.
    fn resuming(&self, rig: &Rig, topic: usize) -> Result<Subscribing>;

    /// How the user of this topic subscribes, with a token.
    fn signed_in(&self, _topic: usize) -> Result<Subscribing> {
        bail!("this server checks no JWT by itself")
    }

    fn rooms(&self) -> Result<&dyn Rooms> {
        bail!("this server has no presence")
    }

    /// Drops all that the server holds in memory, if its history can survive that.
    fn go_cold(&mut self, _rig: &Rig) -> Result<()> {
        Ok(())
    }

    fn pids(&self) -> Vec<u32> {
        self.processes().iter().map(|process| process.pid()).collect()
    }

    /// Adds the end of the server's logs to a failure.
    fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let logs: String = self.processes().iter().map(|process| process.last_words()).collect();
        anyhow::anyhow!("{error:#}{logs}")
    }
}

/// A server's presence. Room `n` is the topic `t{n}`.
pub trait Rooms {
    /// How the user `u{user}` subscribes to its rooms, with a token that grants them.
    fn entering(&self, user: usize, rooms: &[usize]) -> Result<Subscribing>;
    fn telling(&self) -> Telling;
    /// How many members the server's own API says that a room has.
    fn count(&self, rig: &Rig, room: usize) -> Result<u64>;
    /// In this time, a server at rest does each of its chores for each stream at least once.
    fn longest_timer(&self) -> Duration;
}

fn room_names(rooms: &[usize]) -> Vec<String> {
    rooms.iter().map(|room| format!("t{room}")).collect()
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Tidegate,
        Self::Baseline,
        Self::Nchan,
        Self::Centrifugo,
        Self::NchanRedis,
        Self::CentrifugoRedis,
        Self::Floor,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tidegate => "Tidegate",
            Self::Nchan => "Nchan",
            Self::Centrifugo => "Centrifugo",
            Self::Baseline => "baseline",
            Self::NchanRedis => "Nchan on Redis",
            Self::CentrifugoRedis => "Centrifugo on Redis",
            Self::Floor => "floor",
        }
    }

    pub fn start(self, rig: &Rig, setup: Setup) -> Result<Box<dyn Server>> {
        Ok(match self {
            Self::Tidegate | Self::Baseline => {
                let options = tidegate::Options { setup, ..Default::default() };
                Box::new(tidegate::Tidegate::start(rig, options)?)
            }
            Self::Nchan | Self::NchanRedis => Box::new(nchan::Nchan::start(rig, setup, self == Self::NchanRedis)?),
            Self::Centrifugo | Self::CentrifugoRedis => {
                Box::new(centrifugo::Centrifugo::start(rig, setup, self == Self::CentrifugoRedis)?)
            }
            Self::Floor => Box::new(floor::Floor::start(rig)?),
        })
    }

    /// What the server's programs say they are. Asking also shows that they are there.
    pub fn version(self, rig: &Rig) -> Result<String> {
        let paths = &rig.settings.paths;
        let ask = |program: &Path, flag| output(Command::new(program).arg(flag)).map(|text| text.replace(": ", " "));
        Ok(match self {
            Self::Tidegate => format!("{} with {}", ask(rig.tidegate(), "--version")?, ask(&paths.nats_server, "-v")?),
            Self::Nchan => {
                ensure!(paths.nchan_module.exists(), "there is no Nchan at {}", paths.nchan_module.display());
                nchan::Nchan::start(rig, Setup::default(), false)?.version(rig)?
            }
            Self::Baseline => ask(paths.baseline.as_ref().context("--baseline is missing")?, "--version")?,
            Self::NchanRedis => format!("{}; {}", Self::Nchan.version(rig)?, redis::version(&paths.redis_server)?),
            Self::CentrifugoRedis => {
                format!("{}; {}", Self::Centrifugo.version(rig)?, redis::version(&paths.redis_server)?)
            }
            Self::Centrifugo => centrifugo::version(&paths.centrifugo)?,
            Self::Floor => String::new(),
        })
    }
}
