//! Tests the promise on a simulated log, simulated links and a paused clock. docs/internals/simulation.md has the method.
//!
//! An `episode` draws everything from one seed: its `setup`, its `faults`, and what each `subscriber` does. Its
//! `gateway`s run the real feed, history, cursor, runs and fan-out. A `judge` holds each subscriber to the promise.

mod client;
mod episode;
mod faults;
mod gateway;
mod judge;
mod named_scenes;
mod runs;
mod scenes;
mod setup;
mod shared_scenes;
mod subscriber;
mod transient_scenes;
mod world;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use self::world::Counts;

/// The number in this variable of the environment, if it is set.
fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, and is {text:?}")))
}

/// Runs an episode for each seed while `goes_on`, and panics with the history of the first that fails.
fn run(seeds: impl Iterator<Item = u64>, goes_on: impl Fn(&Counts) -> bool) -> Counts {
    let mut counts = Counts::default();
    for seed in seeds {
        let report = episode::run(seed, false);
        if report.failure.is_some() {
            let again = episode::run(seed, true);
            assert_eq!(again.digest, report.digest, "seed {seed} failed, and doesn't repeat: {:?}", report.failure);
            panic!(
                "seed {seed} fails, after {} faults in all. Repeat it with: make simulate SEED={seed} FAULTS=1\n{}",
                counts.faults(),
                again.history
            );
        }
        counts.add(&report.counts);
        if !goes_on(&counts) {
            break;
        }
    }
    counts
}

#[test]
fn every_subscriber_gets_every_event_once_and_in_order_or_a_gap() {
    let counts = run(1..=30, |_| true);
    // An episode in which nothing happens would pass too.
    for what in ["deliveries", "gaps: reset", "gaps: expired", "runs: whole", "runs: cut short", "polls answered"] {
        assert!(counts.of(what) >= 20, "{what}: {counts}");
    }
}

#[test]
fn a_seed_repeats_exactly() {
    for seed in 1..=4 {
        let [first, second, other] = [seed, seed, seed + 10].map(|seed| episode::run(seed, false).digest);
        assert!(first == second && first != other, "seed {seed}");
    }
}

#[test]
#[ignore = "`make simulate` runs it"]
fn on_fresh_seeds() {
    static SEED: AtomicU64 = AtomicU64::new(0);
    let (first, began) = (setting("SEED").unwrap_or_else(|| fastrand::u64(..1 << 40)), Instant::now());
    let (faults, seconds) = (setting("FAULTS").unwrap_or(100_000), setting("SECONDS_AT_MOST").unwrap_or(u64::MAX));
    println!("SEED={first}");
    // A panic in one of the gateway's tasks ends the process, and a busy loop stops the paused clock.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        usual(panic);
        eprintln!("in the episode of seed {}", SEED.load(Relaxed));
    }));
    thread::spawn(|| {
        while let seed = SEED.load(Relaxed)
            && {
                thread::sleep(Duration::from_secs(20));
                SEED.load(Relaxed) != seed
            }
        {}
        eprintln!("seed {} fails: a task spins, and so time stands still", SEED.load(Relaxed));
        std::process::abort();
    });
    let seeds = (first..=u64::MAX).inspect(|seed| SEED.store(*seed, Relaxed));
    let counts = run(seeds, |counts| counts.faults() < faults && began.elapsed().as_secs() < seconds);
    let seconds = began.elapsed().as_secs_f64();
    println!(
        "{counts}{} faults in {seconds:.0} s: {:.0} a minute",
        counts.faults(),
        counts.faults() as f64 / seconds * 60.0
    );
}
