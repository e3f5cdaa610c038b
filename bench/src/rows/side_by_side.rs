//! The rows that every server runs in the same way.

use anyhow::Result;

use super::stage::Stage;
use super::{PUBLISHERS, Record};
use crate::load::Pace;
use crate::meter::{Figure, Figures};
use crate::rig::Rig;
use crate::servers::{Kind, Setup};

const FAST: Setup = Setup { tls: false, frugal: false, jwt: false, presence: false, transient: false };

fn stage(rig: &Rig, kind: Kind, setup: Setup, topics: usize) -> Result<Stage> {
    Stage::new(rig, kind.start(rig, setup)?, topics)
}

pub fn idle(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let mut stage = stage(rig, kind, Setup { frugal: true, ..FAST }, 1)?;
    let baseline = stage.baseline()?;
    record(stage.grow(&baseline, rig.scaled(10_000), None)?)?;
    let figures = stage.grow(&baseline, rig.scaled(15_000), None)?;
    // Streams count only if they are alive.
    stage.publish(1, Pace::Count(1))?;
    record(figures)
}

pub fn burst(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let mut stage = stage(rig, kind, FAST, 1)?;
    stage.subscribe(rig.scaled(1000), None)?;
    record(stage.burst(rig, PUBLISHERS)?)?;
    record(stage.publish(1, Pace::Burst(rig.burst_time()))?)
}

pub fn paced(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let mut stage = stage(rig, kind, FAST, 1)?;
    stage.subscribe(rig.scaled(10_000), None)?;
    stage.publish(1, Pace::Count(1))?;
    for per_second in [2.0, 50.0] {
        record(stage.publish(PUBLISHERS, Pace::Steady { per_second, duration: rig.paced_time() })?)?;
    }
    Ok(())
}

/// A stream for each topic, and one event in each, so that no measured event is its topic's first.
pub fn topic_each(rig: &Rig, kind: Kind, streams: usize) -> Result<Stage> {
    topic_each_with(rig, kind, FAST, streams)
}

fn topic_each_with(rig: &Rig, kind: Kind, setup: Setup, streams: usize) -> Result<Stage> {
    let mut stage = stage(rig, kind, setup, streams)?;
    stage.subscribe(streams, None)?;
    stage.publish(PUBLISHERS, Pace::Count(streams as u64))?;
    Ok(stage)
}

pub fn topics(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let mut stage = topic_each(rig, kind, rig.scaled(10_000))?;
    let pace = Pace::Burst(rig.burst_time());
    let single = stage.publish(PUBLISHERS, pace)?;
    record(single.clone())?;
    match stage.server.batching()? {
        Some(batching) => record(stage.publish_with(&batching, PUBLISHERS, pace)?)?,
        // A server that takes no batches competes with its best.
        None => record(single.clone())?,
    }
    drop(stage);
    transient(rig, kind, single, record, |setup| {
        topic_each_with(rig, kind, setup, rig.scaled(10_000))?.publish(PUBLISHERS, pace)
    })
}

/// Measures the same again with transient events. Any other server, and a baseline, competes with the `usual` figures.
fn transient(
    rig: &Rig,
    kind: Kind,
    usual: Figures,
    record: Record,
    measure: impl FnOnce(Setup) -> Result<Figures>,
) -> Result<()> {
    let has_them = kind == Kind::Tidegate && !rig.is_on_baseline;
    record(if has_them { measure(Setup { transient: true, ..FAST })? } else { usual })
}

/// A topic for each user, who has a token for it.
pub fn jwt(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let users = rig.scaled(10_000);
    let sign_in = |frugal| {
        let mut stage = stage(rig, kind, Setup { jwt: true, frugal, ..FAST }, users)?;
        let ways = (0..users).map(|topic| stage.server.signed_in(topic)).collect::<Result<Vec<_>>>()?;
        let growth = stage.grow_with(&stage.baseline()?, &ways, users)?;
        anyhow::Ok((growth, stage))
    };
    record(sign_in(true)?.0)?;
    let (growth, mut stage) = sign_in(false)?;
    stage.publish(PUBLISHERS, Pace::Count(users as u64))?;
    let mut figures = stage.publish(PUBLISHERS, Pace::Burst(rig.burst_time()))?;
    figures.extend(growth.into_iter().filter(|(figure, _)| *figure == Figure::CpuUsEach));
    record(figures)
}

pub fn latency(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let measure = |setup| {
        let mut stage = stage(rig, kind, setup, 1)?;
        stage.subscribe(1, None)?;
        stage.publish(1, Pace::Count(100))?;
        stage.publish(1, Pace::OneAtATime(rig.burst_time() / 4))
    };
    let usual = measure(FAST)?;
    record(usual.clone())?;
    transient(rig, kind, usual, record, measure)
}

pub fn resume(rig: &Rig, kind: Kind, record: Record) -> Result<()> {
    let mut stage = stage(rig, kind, FAST, 1)?;
    record(stage.resume(rig, rig.scaled(10_000), |stage| stage.publish(1, Pace::Count(100)))?)
}

pub fn encrypted(rig: &Rig, kind: Kind, multiplex: Option<usize>, record: Record) -> Result<()> {
    let streams = rig.scaled(1000);
    let mut frugal = stage(rig, kind, Setup { tls: true, frugal: true, ..FAST }, 1)?;
    let baseline = frugal.baseline()?;
    record(frugal.grow(&baseline, streams, multiplex)?)?;
    drop(frugal);
    let mut fast = stage(rig, kind, Setup { tls: true, ..FAST }, 1)?;
    fast.subscribe(streams, multiplex)?;
    record(fast.burst(rig, PUBLISHERS)?)
}
