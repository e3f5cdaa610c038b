//! One episode: a stream, two gateways and their clients, through a series of faults and a calm at the end.

use std::{cell::RefCell, rc::Rc, time::Duration};

use tokio::{
    runtime,
    task::{LocalSet, spawn_local},
    time::{Instant, sleep, timeout},
};

use super::{
    faults::{LONGEST, Nemesis},
    runs::{self, RunReader},
    setup::{Setup, one_in, period},
    subscriber::Subscriber,
    world::{Counts, World},
};
use crate::{
    process::{clock, panic::abort_on_panic},
    shares::Resource,
};

const FAULTS: usize = 80;
const SUBSCRIBERS: usize = 4;
/// After the last fault has passed, every client must have everything within this.
const RECOVERY: Duration = Duration::from_secs(60);
const START_DATE: Duration = Duration::from_secs(1_800_000_000);

pub struct Report {
    pub counts: Counts,
    pub failure: Option<String>,
    /// Of all that clients were told, and when.
    pub digest: u64,
    pub history: String,
}

/// Runs `test` on this thread with a paused clock, and with all chance drawn from the seed.
pub fn simulate<T>(seed: u64, test: impl Future<Output = T>) -> T {
    let runtime = runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let (_entered, tasks) = (runtime.enter(), LocalSet::new());
    fastrand::seed(seed);
    clock::start_at(START_DATE);
    tasks.block_on(&runtime, test)
}

pub fn run(seed: u64, keeps_history: bool) -> Report {
    let world = simulate(seed, async {
        let world = World::new(Setup::draw(), keeps_history);
        play(&world).await;
        world
    });
    // What a pool keeps for a time keeps that pool alive.
    for shares in world.shares.take() {
        Resource::ALL.iter().for_each(|resource| shares.start_afresh(*resource));
    }
    let failure = world.failure.borrow().as_ref().map(|(who, how)| format!("{who}: {how}"));
    Report { counts: world.counts.take(), failure, digest: world.final_digest(), history: world.history() }
}

async fn play(world: &Rc<World>) {
    world.count("episodes", 1);
    world.server.change(|server| world.publish(server, world.setup.backlog, None));
    world.gateways.replace(vec![world.start_gateway(), world.start_gateway()]);
    let subscribers = Vec::from_iter((0..SUBSCRIBERS).map(|number| Subscriber::draw(number, world)));
    for (subscriber, world) in subscribers.iter().map(|subscriber| (subscriber.clone(), world.clone())) {
        spawn_local(abort_on_panic(async move { subscriber.follow(&world).await }));
    }
    let readers = Rc::<RefCell<Vec<Rc<RunReader>>>>::default();
    if world.setup.has_runs {
        spawn_local(abort_on_panic(runs::exercise(world.clone(), readers.clone())));
    }
    spawn_local(abort_on_panic(publish_and_tidy(world.clone())));

    let mut nemesis = Nemesis::draw(world);
    for _ in (0..FAULTS).take_while(|_| world.failure.borrow().is_none()) {
        sleep(period(if one_in(30) { 40 } else { 4 })).await;
        // A fault that comes between two requests of one gateway would otherwise be rare.
        for _ in 0..fastrand::u8(..6).saturating_sub(2) {
            drop(timeout(Duration::from_secs(1), world.server.served.notified()).await);
        }
        match fastrand::choice(&*readers.borrow()).filter(|_| one_in(2)) {
            Some(reader) => nemesis.strike(world, &reader.client, false),
            None => nemesis.strike(world, &subscribers[fastrand::usize(..SUBSCRIBERS)].client, true),
        }
    }

    world.is_calm.set(true);
    let deadline = Instant::now() + Duration::from_secs(LONGEST) + RECOVERY;
    while world.failure.borrow().is_none()
        && let Some((who, owed)) = still_owed(world, &subscribers, &readers)
    {
        if Instant::now() > deadline {
            // A snapshot that takes several polls begins again at each hole. That is a gap each time, and no silence.
            let lately = world.server.look().now() - 10_000_000;
            if subscribers.iter().any(|found| found.client.name == who && found.judge.borrow().last_gap > lately) {
                world.count("polls that never got past a hole", 1);
                break;
            }
            world.fail(&who, format!("long after the last fault, it is still owed {owed}"));
        }
        sleep(Duration::from_secs(1)).await;
    }
    subscribers
        .iter()
        .for_each(|subscriber| world.count("resets that left no trace", subscriber.judge.borrow().traceless_resets));
    world.count("simulated seconds", clock::steady_ms() / 1000);
}

fn still_owed(
    world: &World,
    subscribers: &[Rc<Subscriber>],
    readers: &RefCell<Vec<Rc<RunReader>>>,
) -> Option<(String, String)> {
    let (server, readers) = (world.server.look(), readers.borrow());
    let of_events =
        subscribers.iter().find_map(|found| Some((found.client.name.clone(), found.judge.borrow().owed(&server)?)));
    of_events.or_else(|| {
        readers
            .iter()
            .find(|found| found.is_owed_an_end.get())
            .map(|found| (found.client.name.clone(), "its run's end".to_owned()))
    })
}

/// Publishes a few events now and then until the calm, and does the gateways' upkeep.
async fn publish_and_tidy(world: Rc<World>) {
    loop {
        sleep(Duration::from_millis(20) + period(if one_in(20) { 30 } else { 5 })).await;
        if !world.is_calm.get() {
            world.server.change(|server| world.publish(server, fastrand::u32(1..4), None));
        }
        world.gateways.borrow().iter().for_each(|gateway| gateway.memory.tidy());
    }
}
