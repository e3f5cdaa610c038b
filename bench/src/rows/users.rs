//! Users come back, each to a topic of its own and from a position of its own.

use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Record;
use super::stage::Stage;
use crate::load::{Pace, Publishing, Subscribing};
use crate::meter::Figures;
use crate::rig::Rig;
use crate::servers::tidegate::{Options, Tidegate};
use crate::servers::{Kind, Server, Setup};

const USERS: usize = 1000;
const EVENTS_A_TOPIC: usize = 20;
const PUBLISHERS: usize = 4;

pub fn run(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let measure =
        |spread, scatters| Users::leave(rig, kind.start(rig, Setup::default())?, spread, scatters)?.come_back(rig);
    if kind != Kind::Tidegate {
        // A peer keeps each topic's history apart, so it is spared the topics that nobody resumes.
        record(measure(1, true)?)?;
        return record(measure(1, false)?);
    }
    record(measure(50, true)?)?;
    let server = Tidegate::start(rig, Options::default())?;
    let whole_channel = server.url("c0?from=earliest");
    let mut users = Users::leave(rig, Box::new(server), 50, false)?;
    record(users.come_back(rig)?)?;
    // These two find nats-server's cache alike.
    record(users.come_back(rig)?)?;
    record(users.come_back_beside(rig, &whole_channel)?)?;
    drop(users);
    record(measure(5, false)?)
}

struct Users {
    stage: Stage,
    ways: Vec<Subscribing>,
}

impl Users {
    /// Fills a channel in which one topic in `spread` is a user's. The users leave at even steps, in no order.
    fn leave(rig: &Rig, server: Box<dyn Server>, spread: usize, scatters: bool) -> Result<Self> {
        let (users, step) = (rig.scaled(USERS), EVENTS_A_TOPIC * spread);
        let how = server.batching()?.filter(|how| step.is_multiple_of(how.batch));
        let how = Publishing { scatters, ..how.map_or_else(|| server.publishing(), Ok)? };
        let mut stage = Stage::new(rig, server, users * spread)?;
        let mut topics: Vec<_> = (0..users).map(|user| user * spread).collect();
        let (mut random, mut ways) = (fastrand::Rng::with_seed(1), Vec::new());
        random.shuffle(&mut topics);
        for topic in topics {
            ways.push(stage.server.resuming(rig, topic)?.of_topic(topic));
            stage.generator.bookmark(topic);
            let published = stage.generator.publish(&how, PUBLISHERS, Pace::Count((step / how.batch) as u64));
            published.map_err(|error| stage.server.explain(error))?;
        }
        random.shuffle(&mut ways);
        Ok(Self { stage, ways })
    }

    fn come_back(&mut self, rig: &Rig) -> Result<Figures> {
        self.go_cold(rig)?;
        self.resume()
    }

    fn come_back_beside(&mut self, rig: &Rig, whole_channel: &str) -> Result<Figures> {
        self.go_cold(rig)?;
        let reader = DeepReader::default();
        thread::scope(|scope| {
            let reading = scope.spawn(|| reader.replay(rig, whole_channel));
            while reader.events.load(Relaxed) == 0 && !reading.is_finished() {
                thread::sleep(Duration::from_millis(5));
            }
            let figures = self.resume();
            reader.stop.store(true, Relaxed);
            reading.join().map_err(|_| anyhow!("it panicked"))?.context("the reader of the whole channel")?;
            figures
        })
    }

    fn go_cold(&mut self, rig: &Rig) -> Result<()> {
        self.stage.generator.hang_up();
        self.stage.server.go_cold(rig)
    }

    fn resume(&mut self) -> Result<Figures> {
        self.stage.measure(|generator| generator.subscribe(&self.ways, self.ways.len()))
    }
}

/// Replays a whole channel over and over, and checks that no sequence is missing.
#[derive(Default)]
struct DeepReader {
    events: AtomicU64,
    stop: AtomicBool,
}

impl DeepReader {
    fn replay(&self, rig: &Rig, url: &str) -> Result<()> {
        while !self.stop.load(Relaxed) {
            let response = rig.http.get(url).send()?.error_for_status()?;
            let (mut body, mut line, mut last) = (BufReader::with_capacity(1 << 16, response), String::new(), 0);
            while line != "event: ready\n" && !self.stop.load(Relaxed) {
                line.clear();
                ensure!(body.read_line(&mut line)? > 0, "the server ended its stream");
                let Some(id) = line.strip_prefix("id: ") else { continue };
                let sequence: u64 = id.trim_end().split('-').next().unwrap_or_default().parse()?;
                match sequence.checked_sub(last) {
                    // A control event repeats the position.
                    Some(0) => {}
                    Some(1) => drop(self.events.fetch_add(1, Relaxed)),
                    _ => bail!("sequence {sequence} came after {last}"),
                }
                last = sequence;
            }
        }
        Ok(())
    }
}
