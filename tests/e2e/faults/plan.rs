//! An episode's set-up, subscribers and faults, all drawn from its seed before anything runs.

use std::time::Duration;

use fastrand::Rng;
use tidegate_abuse::Abuse;

pub struct Plan {
    pub setup: Setup,
    pub habits: Vec<Habits>,
    pub rounds: Vec<Round>,
    /// What the hostile namespace does in each round.
    pub abuses: Vec<Abuse>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub replicas: usize,
    pub in_memory: bool,
    /// The channel serves a stream that isn't its own.
    pub is_source: bool,
    pub per_topic: Option<usize>,
    pub most_events: Option<u64>,
    /// How many topics each publisher goes round.
    pub topics: usize,
    /// Events stored before the start, each on a topic of its own.
    pub backlog: usize,
    pub header_bytes: usize,
    /// Of every sixteenth event.
    pub event_bytes: usize,
    /// Gateways know one address, which leads to any server.
    pub one_address: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Latest,
    Earliest,
    Snapshot,
}

#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// It takes the topic `mark` too.
    pub topic: &'static str,
    /// Only events with this name.
    pub event: Option<&'static str>,
    pub from: Origin,
    /// It polls with this `limit`.
    pub poll: Option<usize>,
    /// It knows one gateway, and not the proxy.
    pub gateway: Option<usize>,
    /// It reads for two seconds, and then stays away for this long.
    pub nap: Option<Duration>,
    /// It comes back from every third nap without its id.
    pub forgets: bool,
}

/// Something happens to NATS, and meanwhile three gateways fail, one after another.
#[derive(Debug)]
pub struct Round {
    pub fault: Fault,
    pub target: Target,
    /// How soon it is over. Without this, it lasts until subscribers are served in spite of it, if they can be.
    pub brief: Option<Duration>,
    /// This gateway keeps running, so that no restart hides a stall. Packets that are dropped are its own.
    pub spared: usize,
    pub gateways: [GatewayFault; 3],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Pause,
    Stop,
    Split,
    /// Between the spared gateway and its server.
    DropOne,
    /// Between the spared gateway and every server.
    DropAll,
    FullDisk,
    Restore,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Leader,
    Follower,
    /// The one that the spared gateway is connected to.
    GatewaysServer,
}

#[derive(Debug)]
pub struct GatewayFault {
    pub gateway: usize,
    /// Else it is drained.
    pub kill: bool,
    pub delay: Duration,
}

/// Episodes begin with one half of these or the other, so two seeds in a row have them all in their first four rounds.
const FAULTS: [Fault; 8] = {
    use Fault::*;
    [Kill, DropAll, Restore, Stop, Pause, DropOne, FullDisk, Split]
};

fn pick<T: Copy>(rng: &mut Rng, among: &[T]) -> T {
    among[rng.usize(..among.len())]
}

impl Plan {
    /// A plan with fewer rounds is the start of one with more.
    pub fn draw(seed: u64, rounds: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let setup = Setup::draw(rng);
        let habits = (0..12).map(|place| Habits::draw(rng, place)).collect();
        let round = |place: u64| {
            let fault = if place < 8 { FAULTS[((seed % 2 * 4 + place) % 8) as usize] } else { pick(rng, &FAULTS) };
            Round::draw(rng, if fault == Fault::FullDisk && setup.in_memory { Fault::Kill } else { fault }, place)
        };
        Self { setup, habits, rounds: (0..rounds).map(round).collect(), abuses: abuses(seed, rounds) }
    }
}

/// They have a generator of their own, so that a change to them leaves each seed its faults. None comes again before
/// all have come. The test has no leaf node.
fn abuses(seed: u64, rounds: u64) -> Vec<Abuse> {
    let mut abuses = Vec::from_iter(Abuse::ALL.into_iter().filter(|abuse| *abuse != Abuse::LeafSnapshot));
    Rng::with_seed(!seed).shuffle(&mut abuses);
    abuses.into_iter().cycle().take(rounds as usize).collect()
}

impl Setup {
    fn draw(rng: &mut Rng) -> Self {
        let (is_source, per_topic) = (rng.u8(..3) == 0, pick(rng, &[None, None, Some(1), Some(1), Some(3)]));
        Self {
            replicas: pick(rng, &[1, 3, 3]),
            in_memory: rng.u8(..4) == 0,
            is_source,
            per_topic,
            // A channel's own stream with both limits refuses events when it is full.
            most_events: pick(rng, &[None, None, Some(100)]).filter(|_| is_source || per_topic.is_none()),
            topics: pick(rng, &[1, 7, 1000]),
            backlog: pick(rng, &[0, 300, 1200]),
            header_bytes: pick(rng, &[0, 100, 1024]),
            event_bytes: pick(rng, &[0, 2000, 70_000]),
            one_address: rng.bool(),
        }
    }
}

impl Habits {
    /// The first three hold a stream open to a gateway each, and the last four nap.
    fn draw(rng: &mut Rng, place: usize) -> Self {
        let is_fixed = place < 3;
        Self {
            topic: pick(rng, &[">", ">", "a.>", "*.0", "c.*", "quiet"][..if is_fixed { 3 } else { 6 }]),
            event: pick(rng, &[None, None, None, Some("even")]),
            from: pick(rng, &[Origin::Latest, Origin::Earliest, Origin::Snapshot]),
            poll: pick(rng, &[None, None, Some(100), Some(1000)]).filter(|_| !is_fixed),
            gateway: is_fixed.then_some(place),
            nap: (place >= 8).then(|| Duration::from_millis(rng.u64(2000..25_000))),
            forgets: rng.bool(),
        }
    }
}

impl Round {
    fn draw(rng: &mut Rng, fault: Fault, place: u64) -> Self {
        let spared = rng.usize(0..3);
        Self {
            fault,
            target: pick(rng, &[Target::Leader, Target::Leader, Target::Follower, Target::GatewaysServer]),
            brief: (place >= 4 && rng.u8(..3) == 0).then(|| Duration::from_millis(rng.u64(0..5000))),
            spared,
            gateways: [true, false, rng.bool()].map(|kill| GatewayFault {
                gateway: (spared + rng.usize(1..3)) % 3,
                kill,
                delay: Duration::from_millis(rng.u64(0..2000)),
            }),
        }
    }
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill => "NATS server killed",
            Self::Pause => "NATS server paused",
            Self::Stop => "NATS server stopped",
            Self::Split => "cluster split",
            Self::DropOne => "packets to one server dropped",
            Self::DropAll => "packets to all servers dropped",
            Self::FullDisk => "disk full",
            Self::Restore => "cluster restored",
        }
    }
}
