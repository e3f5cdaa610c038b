//! The lines of the report, and Tidegate's target on each.

use tidegate_abuse::Abuse;

use self::Against::{BestOnRedis, BestPeer, Nothing, Own, Server};
use crate::meter::Figure::{self, *};
use crate::rows::neighbour::ORDINARY;
use crate::servers::Kind::{self, Centrifugo, CentrifugoRedis, Floor, Nchan};

#[derive(Clone, Copy)]
pub enum Against {
    /// The bound is a figure, not a ratio.
    Nothing,
    Server(Kind),
    /// The better of Nchan and Centrifugo, with their history in memory.
    BestPeer,
    BestOnRedis,
    /// The same figure in another of Tidegate's measurements, and the words for it.
    Own(&'static str, &'static str),
}

/// Tidegate's figure, divided by what it is held against, must be this good or better.
pub type Target = (f64, Against);

pub struct Line {
    pub work: &'static str,
    pub measurement: &'static str,
    pub figure: Figure,
    pub targets: &'static [Target],
}

const fn line(work: &'static str, measurement: &'static str, figure: Figure, targets: &'static [Target]) -> Line {
    Line { work, measurement, figure, targets }
}

#[rustfmt::skip]
pub const SIDE_BY_SIDE: &[Line] = &[
    line("10,000 idle streams", "idle-10000", KibEach, &[(0.1, Server(Nchan))]),
    line("15,000 idle streams", "idle-15000", KibEach, &[(1.0, Nothing), (0.1, BestPeer)]),
    line("15,000 idle streams", "idle-15000", KernelKibEach, &[]),
    line("Burst to 1,000 streams, 16 publishers", "burst", DeliveriesPerSecond,
        &[(25.0, Server(Nchan)), (50.0, Server(Nchan)), (20.0, BestPeer), (0.75, Server(Floor))]),
    line("Burst to 1,000 streams, one publisher", "burst-one-publisher", DeliveriesPerSecond, &[(4.0, BestPeer)]),
    line("10,000 streams, 50 events a second", "paced-50", P99Ms, &[(0.05, Server(Nchan)), (0.02, BestPeer)]),
    line("10,000 streams, 2 events a second", "paced-2", CpuUsPerDelivery, &[(1.2, Server(Floor))]),
    line("10,000 streams, 2 events a second", "paced-2", P99Ms, &[(1.0, BestPeer)]),
    line("10,000 topics, one POST an event", "topics", EventsPerSecond,
        &[(1.0, Server(Centrifugo)), (1.0, Server(Nchan)), (3.0, BestOnRedis)]),
    line("10,000 topics, batches of 100", "topics-batched", EventsPerSecond, &[(2.0, BestPeer)]),
    line("10,000 topics, one POST a transient event", "topics-transient", EventsPerSecond,
        &[(1.0, Server(Centrifugo)), (1.0, Server(Nchan))]),
    line("10,000 topics with JWTs", "jwt-idle", KibEach, &[]),
    line("10,000 topics with JWTs", "jwt-topics", CpuUsEach, &[]),
    line("10,000 topics with JWTs, one POST an event", "jwt-topics", EventsPerSecond, &[(1.0, Server(Centrifugo))]),
    line("One stream, publish to delivery", "latency", MedianMs, &[(0.8, BestOnRedis)]),
    line("One stream, publish to delivery of a transient event", "latency-transient", MedianMs,
        &[(1.0, Server(Centrifugo))]),
    line("10,000 resumes, 100 events behind", "resume", ElapsedMs, &[(0.5, BestPeer)]),
    line("1,000 users resume a topic each, events in random order", "users-scattered", ElapsedMs,
        &[(3000.0, Nothing), (1.0, BestOnRedis)]),
    line("1,000 users resume a topic each, topics in turn", "users", ElapsedMs,
        &[(3000.0, Nothing), (1.0, BestOnRedis)]),
    line("500 runs, or a POST a token", "uploads", EventsPerSecond, &[(5.0, Server(CentrifugoRedis))]),
    line("5,000 members enter one room", "crowd-5000", ElapsedMs, &[(10_000.0, Nothing)]),
    line("5,000 members enter one room", "crowd-5000", CpuMs, &[(0.2, Server(CentrifugoRedis))]),
    line("10,000 members in rooms of ten", "rooms-10000", KibEach, &[]),
    line("10,000 members in rooms of ten", "rooms-10000", RestCpuPercent, &[(2.0, Nothing)]),
    line("Burst over TLS", "tls-burst", DeliveriesPerSecond, &[(2.0, BestPeer)]),
    line("1,000 idle streams over TLS", "tls-idle", KibEach, &[]),
    line("Burst over HTTP/2", "http2-burst", DeliveriesPerSecond, &[(2.0, BestPeer)]),
    line("1,000 idle streams over HTTP/2", "http2-idle", KibEach, &[]),
];

/// A cost for each unit of work that rises by more than this, at ten times the size, grows faster than its job.
const IN_STEP: f64 = 1.5;

#[rustfmt::skip]
pub const ALONE: &[Line] = &[
    line("Burst with metrics, logs and traces", "telemetry-on", DeliveriesPerSecond,
        &[(0.95, Own("telemetry-off", "with no logs, scrapes or traces"))]),
    line("10,000 connections with five subscriptions", "shared-idle", WholeKibEach,
        &[(3.0, Own("unshared-idle", "for a plain connection"))]),
    line("Burst to 1,000 of those, on one of their channels", "shared-burst-one", DeliveriesPerSecond,
        &[(0.8, Own("unshared-burst", "to plain connections"))]),
    line("Burst to 1,000 of those, on all five in turn", "shared-burst-five", DeliveriesPerSecond,
        &[(0.8, Own("unshared-burst", "to plain connections"))]),
    line("15,000 streams", "streams-15000", KibEach, &[(IN_STEP, Own("streams-1500", "with 1,500 streams"))]),
    line("15,000 streams", "streams-15000", CpuUsEach, &[(IN_STEP, Own("streams-1500", "with 1,500 streams"))]),
    line("15,000 streams", "streams-15000", CpuUsPerDelivery, &[(IN_STEP, Own("streams-1500", "with 1,500 streams"))]),
    line("50,000 streams over HTTP/2", "http2-50000", KibEach, &[(IN_STEP, Own("http2-5000", "with 5,000 streams"))]),
    line("50,000 streams over HTTP/2", "http2-50000", CpuUsEach, &[(IN_STEP, Own("http2-5000", "with 5,000 streams"))]),
    line("50,000 streams over HTTP/2", "http2-50000", CpuUsPerDelivery,
        &[(IN_STEP, Own("http2-5000", "with 5,000 streams"))]),
    line("10,000 topics", "topics-10000", CpuUsPerEvent, &[(1.3, Own("topics-1000", "with 1,000 topics"))]),
    line("1,000 users resume in 1,000,000 events", "users", CpuMs,
        &[(3000.0, Nothing), (IN_STEP, Own("users-100000", "in a channel of 100,000 events"))]),
    line("1,000 users resume, events in random order", "users-scattered", CpuMs,
        &[(3000.0, Nothing), (IN_STEP, Own("users", "with the topics in turn"))]),
    line("1,000 users resume beside a whole replay", "users-beside", P99Ms,
        &[(2.0, Own("users-again", "with no replay beside them"))]),
    line("10,000 long polls, 1,000 events a second", "polls-10000", CpuUsPerEvent,
        &[(1.3, Own("polls-1000", "with 1,000 polls"))]),
    line("1,000 channels, a stream each", "channels-1000", KibEach,
        &[(IN_STEP, Own("channels-100", "with 100 channels"))]),
    line("1,000 channels, a stream each", "channels-1000", CpuUsPerEvent,
        &[(IN_STEP, Own("channels-100", "with 100 channels"))]),
    line("10 resumes, 50,000 events behind", "depth-50000", ElapsedMs, &[]),
    line("10 resumes, 50,000 events behind", "depth-50000", CpuUsPerDelivery,
        &[(IN_STEP, Own("depth-5000", "when 5,000 events behind"))]),
    line("500 runs at 30 tokens a second", "uploads-paced", P99Ms, &[(100.0, Nothing)]),
    line("500 runs at 30 tokens a second", "uploads-paced", ServerCpuPercent, &[(50.0, Nothing)]),
    line("One upload of a 100,000-line log", "log-upload", EventsPerSecond,
        &[(0.5, Own("log-batches", "in batches of 1,000"))]),
    line("500 open uploads", "uploads-open", KibEach, &[(32.0, Nothing)]),
    line("Joining a 2,000-token run among 1,000,000 events", "join-crowded", CpuMs,
        &[(IN_STEP, Own("join-alone", "in a channel with only the runs"))]),
    line("5,000 members enter one room", "crowd-5000", CpuUsPerMember,
        &[(IN_STEP, Own("crowd-500", "with 500 members"))]),
    line("10,000 members in rooms of ten", "rooms-10000", MoreKibPerMember, &[(1.0, Nothing)]),
    line("100,000 members on 10,000 streams", "rooms-100000", MoreKibPerMember,
        &[(1.0, Nothing), (IN_STEP, Own("rooms-10000", "with 10,000 members"))]),
    line("100,000 members on 10,000 streams", "rooms-100000", CpuUsPerMember,
        &[(IN_STEP, Own("rooms-10000", "with 10,000 members"))]),
    line("100,000 members on 10,000 streams", "rooms-100000", RestCpuPercent,
        &[(10.0, Own("rooms-10000", "with 10,000 members"))]),
    line("10,000 clients connect by a 50 ms callback", "connect-callback", ElapsedMs,
        &[(2.0, Own("connect-jwt", "with a JWT instead"))]),
    line("10,000 clients connect by a 50 ms callback", "connect-callback", CpuMs, &[]),
    line("Operator, apply to Ready", "operator-apply", MedianMs, &[(250.0, Nothing)]),
    line("Operator, 1,000 channels to Ready", "operator-1000", ElapsedMs, &[(60_000.0, Nothing)]),
    line("Operator, 1,000 channels to Ready", "operator-1000", MsEach,
        &[(IN_STEP, Own("operator-100", "with 100 channels"))]),
    line("Operator, 1,000 channels", "operator-1000", KibEach, &[(IN_STEP, Own("operator-100", "with 100 channels"))]),
    line("Operator, 1,000 channels", "operator-1000", ResidentMib, &[(64.0, Nothing)]),
];

/// The row `neighbour`. Each measurement has its refusals, its p99, and then what else its abuse is about.
pub fn neighbours() -> Vec<Line> {
    const NONE: &[Target] = &[(0.0, Nothing)];
    const TWICE: &[Target] = &[(2.0, Own(ORDINARY, "beside a burst"))];
    // The chart's limits.
    const GATEWAY: (Figure, &[Target]) = (GatewayPeakMib, &[(512.0, Nothing)]);
    const NATS: (Figure, &[Target]) = (NatsPeakMib, &[(1024.0, Nothing)]);
    const SERVED: (Figure, &[Target]) = (SnapshotsServed, &[(1.0, Nothing)]);
    const CUTS: (Figure, &[Target]) = (LinksCut, NONE);
    let beside = |abuse: Abuse| {
        let (work, more): (_, &[_]) = match abuse {
            Abuse::Deflate => ("Bodies of 7.5 MB of empty deflate blocks", &[]),
            Abuse::UnreadPolls => ("1,000 unread polls on one HTTP/2 connection", &[GATEWAY]),
            Abuse::SlowReaders => ("Events of 1 MB to 600 slow readers whose topics differ", &[GATEWAY]),
            Abuse::StalledBodies => ("Bodies that stall before their last byte", &[GATEWAY]),
            Abuse::WideSnapshots => ("Snapshots of 1,000,000 topics, six at a time", &[SERVED, NATS]),
            Abuse::LeafSnapshot => ("Snapshots of 20,000 topics behind a leaf node", &[SERVED, CUTS]),
            Abuse::Cookies => ("Made-up cookies, beside 40 signed-in users", &[(UsersSentAway, NONE)]),
            Abuse::Keys => ("A minute of batches with keys", &[NATS]),
            Abuse::BusyChannels => ("200 busy channels, and a pause of 3 s", &[CUTS]),
            Abuse::Streams => ("Streams until the gateway is full", &[]),
            Abuse::Uploads => ("100 uploads whose token is replaced", &[(StoredLate, NONE)]),
            Abuse::DeepReplays => ("64 deep replays on four channels", &[]),
            Abuse::Revocations => ("Revocations on nine channels, until they are refused", &[]),
            Abuse::Connects => ("Connects with no token, past the gateway's rate", &[]),
            Abuse::Rechecks => ("Revocations among 5,000 signed-in streams", &[]),
            Abuse::Malformed => ("Malformed messages through NATS", &[]),
            Abuse::Grants => ("Polls with a token of 2,500 grants", &[]),
            Abuse::NoKeyId => ("Tokens that name none of 64 keys", &[]),
        };
        let figures = [(Refusals, NONE), (P99Ms, TWICE)].into_iter().chain(more.to_vec());
        figures.map(move |(figure, targets)| line(work, abuse.name(), figure, targets))
    };
    let burst = |figure, targets| line("An ordinary burst to 1,000 streams", ORDINARY, figure, targets);
    [burst(Refusals, NONE), burst(P99Ms, &[])].into_iter().chain(Abuse::ALL.into_iter().flat_map(beside)).collect()
}

/// A line of the README's table, and a panel of the chart.
pub struct Headline {
    pub words: &'static str,
    pub measurement: &'static str,
    pub figure: Figure,
}

const fn headline(words: &'static str, measurement: &'static str, figure: Figure) -> Headline {
    Headline { words, measurement, figure }
}

pub const HEADLINES: &[Headline] = &[
    headline("deliveries a second, in a burst to 1,000 streams", "burst", DeliveriesPerSecond),
    headline("KiB of memory for an idle stream, at 15,000", "idle-15000", KibEach),
    headline("ms for 10,000 clients to resume, 100 events behind", "resume", ElapsedMs),
    headline("ms for 1,000 users to resume a topic each, in random order", "users-scattered", ElapsedMs),
    headline("events a second to 10,000 topics, one POST each", "topics", EventsPerSecond),
    headline("ms from publish to delivery, on one stream", "latency", MedianMs),
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::rows::ROWS;

    #[test]
    fn the_report_uses_exactly_the_measurements_that_rows_make() {
        let made: BTreeSet<_> = ROWS.iter().flat_map(|row| row.measurements).copied().collect();
        let mut used = BTreeSet::new();
        for line in SIDE_BY_SIDE.iter().chain(ALONE).chain(&neighbours()) {
            used.insert(line.measurement);
            used.extend(line.targets.iter().filter_map(|(_, against)| match against {
                Own(measurement, _) => Some(*measurement),
                _ => None,
            }));
        }
        assert_eq!(used, made);
        for Headline { words, measurement, figure } in HEADLINES {
            let is_its_line = |line: &Line| (line.measurement, line.figure) == (*measurement, *figure);
            assert!(SIDE_BY_SIDE.iter().any(is_its_line), "{words}");
        }
    }
}
