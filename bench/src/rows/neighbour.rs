//! A quiet namespace beside another's ordinary burst, and beside each abuse. Each gets fresh servers.

mod quiet;
mod record;

use std::process::Command;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::Signal;
use tidegate_abuse::{Abuse, Bout, Hostile, Tally, Target};

use self::quiet::Quiet;
use super::PUBLISHERS;
use crate::load::Pace;
use crate::meter::{Figure, Figures};
use crate::process::output;
use crate::rig::Rig;
use crate::servers::Server;
use crate::servers::tidegate::{Layout, Options, Tidegate};
use crate::usage::{self, Cpu};

pub const ORDINARY: &str = "ordinary-burst";
pub const MEASUREMENTS: [&str; Abuse::ALL.len() + 1] = {
    let (mut names, mut place) = ([ORDINARY; Abuse::ALL.len() + 1], 0);
    while place < Abuse::ALL.len() {
        names[place + 1] = Abuse::ALL[place].name();
        place += 1;
    }
    names
};

/// For an abuse to land, and to come to its peak.
const PATIENCE: Duration = Duration::from_secs(45);
/// Keys take this many times as long as other abuses, since their harm is what adds up in NATS.
const KEYS_TIME: u32 = 15;
const PAUSE: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(50);
/// What nats-server logs when it drops a client that reads too slowly, and when it loses its hub.
const CUTS: [&str; 2] = ["Slow Consumer Detected", "Leafnode connection closed"];

/// `None` for an abuse that `--abuses` leaves out.
pub fn run(rig: &Rig, name: &str) -> Result<Option<Figures>> {
    let chosen = &rig.settings.abuses;
    match Abuse::ALL.into_iter().find(|abuse| abuse.name() == name) {
        None => beside_a_burst(rig).map(Some),
        Some(abuse) if chosen.is_empty() || chosen.iter().any(|it| it == name) => beside(rig, abuse).map(Some),
        Some(_) => Ok(None),
    }
}

/// A gateway and its NATS, with the chart's limits on memory.
fn start(rig: &Rig, hostile: Option<&Hostile>) -> Result<Tidegate> {
    let mut options = Options { guests: quiet::manifests(), layout: Layout::Limited, ..Options::default() };
    options.flags.extend(["--memory-limit=512Mi", "--nats-memory=1Gi"].map(String::from));
    if let Some(hostile) = hostile {
        options.guests.extend(hostile.manifests());
        options.flags.extend(hostile.flags());
        if hostile.abuse == Abuse::LeafSnapshot {
            options.layout = Layout::BehindLeaf;
        }
    }
    Tidegate::start(rig, options)
}

/// The burst of the row `burst`, for twice as long as an abuse, since every ratio rests on it.
fn beside_a_burst(rig: &Rig) -> Result<Figures> {
    let server = start(rig, None)?;
    let burst = || {
        let (mut generator, publishing) = (rig.generator(1)?, server.publishing()?);
        generator.subscribe(&[server.subscribing()?], rig.scaled(1000))?;
        generator.publish(&publishing, PUBLISHERS, Pace::Burst(rig.burst_time() / 8))?;
        let quiet = Quiet::start(rig, &server)?;
        give_way(rig.settings.scale)?;
        generator.publish(&publishing, PUBLISHERS, Pace::Burst(rig.neighbour_time() * 2))?;
        quiet.stop()
    };
    // On a thread of its own, since one that has given way cannot take that back.
    let record = thread::scope(|scope| scope.spawn(burst).join().map_err(|_| anyhow!("it panicked"))?);
    let record = record.map_err(|error| server.explain(error))?;
    eprintln!("             quiet: {record}");
    record.figures()
}

fn beside(rig: &Rig, abuse: Abuse) -> Result<Figures> {
    let (hostile, scale) = (Hostile::new(abuse, rig.settings.scale)?, rig.settings.scale);
    let server = start(rig, Some(&hostile))?;
    let target = Target { port: server.port, nats: server.nats_address() };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(hostile.prepare(target.nats))?;

    let time = rig.neighbour_time() * if abuse == Abuse::Keys { KEYS_TIME } else { 1 };
    let quiet = Quiet::start(rig, &server).map_err(|error| server.explain(error))?;
    let (pids, began) = (server.pids(), Instant::now());
    let cpu = Cpu::of(&pids)?;
    let bout = hostile.start(target, 2 * PATIENCE + time, move || give_way(scale))?;
    let mut watch = Watch { pids: &pids, bout: &bout, peaks: vec![0.0; pids.len()] };

    watch.until(PATIENCE, |tally| abuse.has_landed(tally));
    if abuse == Abuse::BusyChannels {
        watch.until(time / 4, |_| false);
        quiet.leaving_out(|| {
            server.signal(Signal::STOP)?;
            sleep(PAUSE);
            server.signal(Signal::CONT)
        })?;
    } else if abuse == Abuse::Uploads {
        server.replace_guests([quiet::manifests(), hostile.manifests_with_another_token()].concat())?;
    }
    let landed = Instant::now();
    watch.until(rig.shortened(PATIENCE).saturating_sub(began.elapsed()), |tally| abuse.has_peaked(tally));
    watch.until(time.saturating_sub(landed.elapsed()).max(time / 4), |_| false);

    let (peaks, busy) = (watch.peaks, Cpu::of(&pids)?.since(&cpu).div_duration_f64(began.elapsed()));
    let (record, was_cut_short) = (quiet.stop()?, bout.is_over());
    let deaths = pids.iter().filter(|pid| usage::peak_mib(**pid).is_err()).count();
    let tally = bout.stop().or_else(|error| if deaths > 0 { Ok(Default::default()) } else { Err(error) })?;
    eprintln!("             hostile, in {:.0?}: {tally}\n             quiet: {record}", began.elapsed());
    if deaths > 0 {
        eprintln!("             {}", server.explain(anyhow!("A SERVER HAS DIED")));
    }
    // A server that has died, or answers nobody, has met the abuse too.
    let has_landed = abuse.has_landed(&tally) && !was_cut_short;
    ensure!(has_landed || record.refusals() > 0, "the abuse did not take place: {tally}");

    let mut figures = record.figures()?;
    let cuts: usize = CUTS.iter().map(|words| server.nats_log().matches(words).count()).sum();
    figures.extend([
        (Figure::ServerCpuPercent, busy.min(1.0) * 100.0),
        (Figure::GatewayPeakMib, peaks[0]),
        (Figure::NatsPeakMib, peaks[1]),
        (Figure::LinksCut, cuts as f64),
    ]);
    let count = |figure, kind| Some((figure, tally.count(kind) as f64));
    figures.extend(match abuse {
        Abuse::WideSnapshots | Abuse::LeafSnapshot => count(Figure::SnapshotsServed, Tally::SERVED),
        Abuse::Cookies => count(Figure::UsersSentAway, Tally::USERS_SENT_AWAY),
        Abuse::Uploads => {
            ensure!(abuse.has_peaked(&tally), "the old token was never refused: {tally}");
            count(Figure::StoredLate, Tally::STORED_LATE)
        }
        _ => None,
    });
    Ok(figures)
}

/// Follows the servers' memory while it waits, since a process that has died no longer shows its peak.
struct Watch<'a> {
    pids: &'a [u32],
    bout: &'a Bout,
    peaks: Vec<f64>,
}

impl Watch<'_> {
    /// Also ends when the abuse or a server does.
    fn until(&mut self, limit: Duration, is_done: impl Fn(&Tally) -> bool) {
        let began = Instant::now();
        while !is_done(&self.bout.tally) && !self.bout.is_over() && began.elapsed() < limit {
            sleep(TICK);
            for (pid, peak) in self.pids.iter().zip(&mut self.peaks) {
                let Ok(now) = usage::peak_mib(*pid) else { return };
                *peak = now;
            }
        }
    }
}

/// Lets the calling thread run only while the quiet client has no use for their core. A trial does without, since on
/// a busy machine the thread would then never run.
fn give_way(scale: f64) -> Result<()> {
    if scale < 1.0 {
        return Ok(());
    }
    let path = std::fs::read_link("/proc/thread-self")?;
    let thread = path.file_name().context("/proc/thread-self names no thread")?;
    output(Command::new("chrt").args(["--idle", "--pid", "0"]).arg(thread)).map(drop)
}
