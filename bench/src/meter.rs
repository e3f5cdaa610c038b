//! Turns a step of the generator, and what the server used meanwhile, into figures.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::load::{Generator, Outcome, Subscribing};
use crate::usage::{Cpu, Memory};

/// How long to watch for a delivery too many, and to let a server finish what a step gave it.
pub const LINGER: Duration = Duration::from_millis(100);
/// A core that is busy for this percentage of the time has little left to give.
const SATURATED: f64 = 90.0;

#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Figure {
    DeliveriesPerSecond,
    EventsPerSecond,
    MedianMs,
    P99Ms,
    ElapsedMs,
    CpuMs,
    /// Time and memory for each stream or channel that was added.
    MsEach,
    KibEach,
    KernelKibEach,
    /// The first, and the server's half of the second.
    WholeKibEach,
    CpuUsEach,
    CpuUsPerDelivery,
    CpuUsPerEvent,
    CpuUsPerMember,
    /// What presence adds to the same streams without it.
    MoreKibPerMember,
    RestCpuPercent,
    /// Only a step that was stopped at its time limit has this.
    PercentDone,
    ResidentMib,
    /// Of the quiet namespace's requests and streams.
    Refusals,
    GatewayPeakMib,
    NatsPeakMib,
    LinksCut,
    SnapshotsServed,
    UsersSentAway,
    StoredLate,
    ServerCpuPercent,
    GeneratorCpuPercent,
}

pub type Figures = BTreeMap<Figure, f64>;

/// Whether the generator had little time to spare, and less than the server if that was watched.
pub fn generator_was_the_limit(figures: &Figures) -> bool {
    let percent = |figure| figures.get(&figure).copied().unwrap_or_default();
    percent(Figure::GeneratorCpuPercent) >= percent(Figure::ServerCpuPercent).max(SATURATED)
}

/// Measures a step that delivers events. `pids` are the server's processes, if they are known.
pub fn deliveries(
    pids: &[u32],
    generator: &mut Generator,
    step: impl FnOnce(&mut Generator) -> Result<Outcome>,
) -> Result<Figures> {
    let before = Cpu::of(pids)?;
    let outcome = step(generator)?;
    let cpu = Cpu::of(pids)?.since(&before).as_secs_f64();
    generator.linger(LINGER)?;
    let (seconds, events, deliveries) = (outcome.elapsed.as_secs_f64(), outcome.events, outcome.deliveries);
    let mut figures = Figures::from([
        (Figure::ElapsedMs, seconds * 1e3),
        (Figure::GeneratorCpuPercent, outcome.generator_share * 100.0),
    ]);
    figures.extend(outcome.cut_short_at.map(|done| (Figure::PercentDone, done * 100.0)));
    if events > 0 {
        figures.insert(Figure::EventsPerSecond, events as f64 / seconds);
    }
    if deliveries > 0 {
        figures.insert(Figure::DeliveriesPerSecond, deliveries as f64 / seconds);
        figures.insert(Figure::MedianMs, outcome.median.as_secs_f64() * 1e3);
        figures.insert(Figure::P99Ms, outcome.p99.as_secs_f64() * 1e3);
    }
    if !pids.is_empty() {
        figures.insert(Figure::CpuMs, cpu * 1e3);
        figures.insert(Figure::ServerCpuPercent, (cpu / seconds).min(1.0) * 100.0);
        for (figure, count) in [(Figure::CpuUsPerDelivery, deliveries), (Figure::CpuUsPerEvent, events)] {
            figures.extend((count > 0).then(|| (figure, cpu * 1e6 / count as f64)));
        }
    }
    Ok(figures)
}

/// What a server used before any stream was open.
pub struct Baseline {
    pids: Vec<u32>,
    memory: Memory,
    cpu: Cpu,
}

impl Baseline {
    pub fn take(pids: &[u32]) -> Result<Self> {
        sleep(LINGER);
        Ok(Self { pids: pids.to_vec(), memory: Memory::of(pids)?, cpu: Cpu::of(pids)? })
    }

    /// Opens streams until there are `total`, and gives the growth for each.
    pub fn streams(&self, generator: &mut Generator, ways: &[Subscribing], total: usize) -> Result<Figures> {
        generator.subscribe(ways, total)?;
        generator.linger(LINGER)?;
        let (cpu, memory, total) = (Cpu::of(&self.pids)?.since(&self.cpu), Memory::of(&self.pids)?, total as f64);
        let (data, kernel) = ((memory.data - self.memory.data) / total, (memory.kernel - self.memory.kernel) / total);
        Ok(Figures::from([
            (Figure::KibEach, data),
            (Figure::KernelKibEach, kernel),
            (Figure::WholeKibEach, data + kernel / 2.0),
            (Figure::CpuUsEach, cpu.as_secs_f64() * 1e6 / total),
        ]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generator_is_the_limit_when_it_is_saturated_and_the_busier_side() {
        let limit = |generator, server| {
            let figures = [(Figure::GeneratorCpuPercent, generator), (Figure::ServerCpuPercent, server)];
            generator_was_the_limit(&figures.into())
        };
        assert!(limit(95.0, 60.0));
        assert!(limit(99.0, 92.0));
        assert!(!limit(92.0, 99.0));
        assert!(!limit(70.0, 60.0));
    }
}
