//! The rows: each starts its own servers and makes a few measurements.

mod app;
mod callback;
mod control_plane;
mod growth;
pub mod neighbour;
mod operator;
mod presence;
mod runs;
mod shared;
mod side_by_side;
mod stage;
mod telemetry;
mod users;

use anyhow::Result;

use self::Run::{Apart, Whole};
use crate::meter::Figures;
use crate::rig::Rig;
use crate::servers::Kind::{self, Centrifugo, CentrifugoRedis, Floor, Nchan, NchanRedis, Tidegate};

const PUBLISHERS: usize = 16;
/// Streams on an HTTP/2 connection, as a proxy would send them. All three servers allow this many by default.
const MULTIPLEX: usize = 100;

/// Takes a row's measurements, in the order in which the row names them. A peer may stop before the last.
pub type Record<'a> = &'a mut dyn FnMut(Figures) -> Result<()>;

pub struct Row {
    pub name: &'static str,
    pub about: &'static str,
    /// The baseline runs wherever Tidegate does.
    pub servers: &'static [Kind],
    pub measurements: &'static [&'static str],
    pub run: Run,
}

pub enum Run {
    Whole(fn(&Rig, Kind, Record) -> Result<()>),
    /// Makes the measurement of this name, if it is wanted. One that fails doesn't stop the others.
    Apart(fn(&Rig, &str) -> Result<Option<Figures>>),
}

const ENCRYPTED: &[Kind] = &[Tidegate, Nchan, Centrifugo];
const ALONE: &[Kind] = &[Tidegate];

pub const ROWS: &[Row] = &[
    Row {
        name: "idle",
        about: "memory for 10,000 and 15,000 idle streams",
        servers: &Kind::ALL,
        measurements: &["idle-10000", "idle-15000"],
        run: Whole(side_by_side::idle),
    },
    Row {
        name: "burst",
        about: "a burst to 1,000 streams, from 16 publishers and from one",
        servers: &Kind::ALL,
        measurements: &["burst", "burst-one-publisher"],
        run: Whole(side_by_side::burst),
    },
    Row {
        name: "paced",
        about: "10,000 streams at 2 and at 50 events a second",
        servers: &[Tidegate, Nchan, Centrifugo, Floor],
        measurements: &["paced-2", "paced-50"],
        run: Whole(side_by_side::paced),
    },
    Row {
        name: "topics",
        about: "10,000 streams with a topic each, by single POSTs, in batches and transient",
        servers: &Kind::ALL,
        measurements: &["topics", "topics-batched", "topics-transient"],
        run: Whole(side_by_side::topics),
    },
    Row {
        name: "jwt",
        about: "10,000 streams with a topic each, and a JWT that grants it",
        servers: &[Tidegate, Centrifugo, CentrifugoRedis],
        measurements: &["jwt-idle", "jwt-topics"],
        run: Whole(side_by_side::jwt),
    },
    Row {
        name: "latency",
        about: "one stream, one event at a time, stored and transient",
        servers: &Kind::ALL,
        measurements: &["latency", "latency-transient"],
        run: Whole(side_by_side::latency),
    },
    Row {
        name: "shared",
        about: "memory and a burst for connections with five subscriptions each, beside plain ones",
        servers: ALONE,
        measurements: &["unshared-idle", "shared-idle", "unshared-burst", "shared-burst-one", "shared-burst-five"],
        run: Whole(|rig, _, record| shared::run(rig, record)),
    },
    Row {
        name: "resume",
        about: "10,000 clients resume 100 events behind",
        servers: &Kind::ALL,
        measurements: &["resume"],
        run: Whole(side_by_side::resume),
    },
    Row {
        name: "users",
        about: "1,000 users resume a topic each, from anywhere in 1,000,000 events and in 100,000",
        servers: &[Tidegate, Nchan, Centrifugo, NchanRedis, CentrifugoRedis],
        measurements: &["users-scattered", "users", "users-again", "users-beside", "users-100000"],
        run: Whole(users::run),
    },
    Row {
        name: "uploads",
        about: "500 runs with a reader each, as fast as they go and at 30 tokens a second",
        servers: &[Tidegate, CentrifugoRedis],
        measurements: &["uploads", "uploads-paced", "uploads-open"],
        run: Whole(runs::uploads),
    },
    Row {
        name: "log",
        about: "100,000 lines in batches, and in one upload",
        servers: ALONE,
        measurements: &["log-batches", "log-upload"],
        run: Whole(|rig, _, record| runs::log(rig, record)),
    },
    Row {
        name: "joins",
        about: "joining a run of 2,000 tokens, alone and among 1,000,000 events",
        servers: ALONE,
        measurements: &["join-alone", "join-crowded"],
        run: Whole(|rig, _, record| runs::joins(rig, record)),
    },
    Row {
        name: "crowd",
        about: "5,000 members enter one room, and then 500",
        servers: &[Tidegate, CentrifugoRedis],
        measurements: &["crowd-5000", "crowd-500"],
        run: Whole(presence::crowd),
    },
    Row {
        name: "rooms",
        about: "memory and CPU at rest for 10,000 members in rooms of ten, and for 100,000",
        servers: &[Tidegate, CentrifugoRedis],
        measurements: &["rooms-10000", "rooms-100000"],
        run: Whole(presence::rooms),
    },
    Row {
        name: "callback",
        about: "10,000 clients connect with a JWT, and through a callback that takes 50 ms",
        servers: ALONE,
        measurements: &["connect-jwt", "connect-callback"],
        run: Whole(|rig, _, record| callback::run(rig, record)),
    },
    Row {
        name: "tls",
        about: "memory and the burst over TLS",
        servers: ENCRYPTED,
        measurements: &["tls-idle", "tls-burst"],
        run: Whole(|rig, kind, record| side_by_side::encrypted(rig, kind, None, record)),
    },
    Row {
        name: "http2",
        about: "memory and the burst over HTTP/2",
        servers: ENCRYPTED,
        measurements: &["http2-idle", "http2-burst"],
        run: Whole(|rig, kind, record| side_by_side::encrypted(rig, kind, Some(MULTIPLEX), record)),
    },
    Row {
        name: "telemetry",
        about: "the burst without and with metrics, logs and traces",
        servers: ALONE,
        measurements: &["telemetry-off", "telemetry-on"],
        run: Whole(|rig, _, record| telemetry::run(rig, record)),
    },
    Row {
        name: "more-streams",
        about: "1,500 and 15,000 streams, then 5,000 and 50,000 over HTTP/2",
        servers: ALONE,
        measurements: &["streams-1500", "streams-15000", "http2-5000", "http2-50000"],
        run: Whole(|rig, _, record| growth::streams(rig, record)),
    },
    Row {
        name: "more-topics",
        about: "1,000 and 10,000 streams with a topic each",
        servers: ALONE,
        measurements: &["topics-1000", "topics-10000"],
        run: Whole(|rig, _, record| growth::topics(rig, record)),
    },
    Row {
        name: "more-polls",
        about: "1,000 and 10,000 long polls with a topic each, at 1,000 events a second",
        servers: ALONE,
        measurements: &["polls-1000", "polls-10000"],
        run: Whole(|rig, _, record| growth::polls(rig, record)),
    },
    Row {
        name: "more-channels",
        about: "100 and 1,000 channels with a stream each",
        servers: ALONE,
        measurements: &["channels-100", "channels-1000"],
        run: Whole(|rig, _, record| growth::channels(rig, record)),
    },
    Row {
        name: "more-depth",
        about: "resumes 5,000 and 50,000 events deep",
        servers: ALONE,
        measurements: &["depth-5000", "depth-50000"],
        run: Whole(|rig, _, record| growth::depth(rig, record)),
    },
    Row {
        name: "neighbour",
        about: "a quiet namespace beside another's burst, and beside each abuse",
        servers: ALONE,
        measurements: &neighbour::MEASUREMENTS,
        run: Apart(neighbour::run),
    },
    Row {
        name: "operator",
        about: "from apply to Ready, for 100, one and 1,000 channels",
        servers: ALONE,
        measurements: &["operator-100", "operator-apply", "operator-1000"],
        run: Whole(|rig, _, record| operator::run(rig, record)),
    },
];
