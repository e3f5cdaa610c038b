//! Runs: many uploads at once with a reader each, one long log, and joining one in a crowded channel.

use std::io::{BufRead, BufReader};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::side_by_side::topic_each;
use super::stage::Stage;
use super::{PUBLISHERS, Record};
use crate::load::{Endpoint, Pace, Subscribing};
use crate::meter::{Figure, Figures};
use crate::rig::Rig;
use crate::servers::tidegate::{Options, Tidegate, authorized};
use crate::servers::{Kind, PUBLISH_TOKEN, Server};
use crate::usage::Cpu;

const UPLOADS: usize = 500;
const TOKENS_A_SECOND: f64 = 30.0;
const RUNS: usize = 20;
const TOKENS: usize = 2000;
const LOG_LINES: usize = 100_000;
const LINE_BYTES: usize = 100;
const LARGEST_BATCH: usize = 1000;

fn start(rig: &Rig) -> Result<Tidegate> {
    Tidegate::start(rig, Options { runs: true, ..Default::default() })
}

/// A peer takes a POST for each token.
pub fn uploads(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let (uploads, burst) = (rig.scaled(UPLOADS), Pace::Burst(rig.burst_time()));
    if kind != Kind::Tidegate {
        return record(topic_each(rig, kind, uploads)?.publish(PUBLISHERS, burst)?);
    }
    let server = start(rig)?;
    let readers = [Subscribing::new(Endpoint::parse(&server.url("c0?topic=t{topic}&run=next"))?, "event: ready")];
    let writers = authorized(Endpoint::parse(&server.url("c0/runs?topic=t{topic}"))?);
    let mut stage = Stage::new(rig, Box::new(server), uploads)?;
    stage.generator.subscribe(&readers, uploads)?;
    let baseline = stage.baseline()?;
    stage.generator.upload_to(&writers)?;
    stage.publish(1, Pace::Count(uploads as u64))?;
    let open = stage.grow_with(&baseline, &readers, uploads)?;
    let per_second = TOKENS_A_SECOND * uploads as f64;
    let paced = stage.publish(1, Pace::Steady { per_second, duration: rig.paced_time() })?;
    record(stage.publish(1, burst)?)?;
    record(paced)?;
    record(open)
}

/// The same lines in batches and then in one upload, each to a reader that is waiting.
pub fn log(rig: &Rig, record: Record) -> Result<()> {
    let server = start(rig)?;
    let (channel, lines) = (server.url("c0"), rig.scaled(LOG_LINES));
    let line = |number| format!("{number:x<LINE_BYTES$}");
    let entries =
        Vec::from_iter((0..lines).map(|number| json!({"topic": "batches", "data": line(number)}).to_string()));
    let batches = entries.chunks(LARGEST_BATCH).map(|batch| (format!("{channel}/events"), batch.join("\n")));
    let upload = Vec::from_iter((0..lines).map(line)).join("\n");
    let upload = (format!("{channel}/runs/log?topic=upload&end=complete"), upload);
    for (query, requests) in [("topic=batches", Vec::from_iter(batches)), ("topic=upload&run=id:log", vec![upload])] {
        let mut events = BufReader::new(rig.http.get(format!("{channel}?{query}")).send()?.error_for_status()?).lines();
        let (last, began) = (format!("data: {}", line(lines - 1)), Instant::now());
        let reader = thread::spawn(move || events.find(|line| line.as_ref().map_or(true, |line| *line == last)));
        for (url, body) in requests {
            rig.http.post(url).bearer_auth(PUBLISH_TOKEN).body(body).send()?.error_for_status()?;
        }
        reader.join().ok().flatten().context("the reader never got the last line")??;
        record(Figures::from([(Figure::EventsPerSecond, lines as f64 / began.elapsed().as_secs_f64())]))?;
    }
    Ok(())
}

pub fn joins(rig: &Rig, record: Record) -> Result<()> {
    record(join(rig, 0)?)?;
    record(join(rig, rig.scaled(1_000_000))?)
}

/// Reads each of some runs once, on a cold gateway. They lie at even steps among `others` events.
fn join(rig: &Rig, others: usize) -> Result<Figures> {
    let server = start(rig)?;
    let (channel, batching) = (server.url("c0"), server.batching()?);
    let mut stage = Stage::new(rig, Box::new(server), 10_000)?;
    for run in 0..RUNS {
        let upload = rig.http.post(format!("{channel}/runs?topic=r{run}")).bearer_auth(PUBLISH_TOKEN);
        upload.body(format!("{:x<200}\n", "").repeat(TOKENS)).send()?.error_for_status()?;
        if let Some(how) = batching.as_ref().filter(|_| others > 0) {
            stage.generator.publish(how, 4, Pace::Count((others / RUNS / how.batch) as u64))?;
        }
    }
    stage.server.go_cold(rig)?;
    let (pids, began) = (stage.server.pids(), Instant::now());
    let before = Cpu::of(&pids)?;
    for run in 0..RUNS {
        let text = rig.http.get(format!("{channel}?topic=r{run}&run=latest")).send()?.error_for_status()?.text()?;
        let tokens = text.matches("data: x").count();
        ensure!(tokens == TOKENS && text.contains("complete"), "run {run} came with {tokens} tokens");
    }
    let each = |time: Duration| time.as_secs_f64() * 1e3 / RUNS as f64;
    let cpu = Cpu::of(&pids)?.since(&before);
    Ok(Figures::from([(Figure::ElapsedMs, each(began.elapsed())), (Figure::CpuMs, each(cpu))]))
}
