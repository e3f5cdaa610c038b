//! The list of what namespaces share, besides workers' time.

use crate::protocol::refusal::Reconnect;

const MIB: usize = 1 << 20;

/// How a resource is counted and named.
pub(super) struct Profile {
    /// The label in metrics.
    pub label: &'static str,
    /// What a refusal calls it.
    pub name: &'static str,
    pub unit: Unit,
    /// `usize::MAX` where it comes from a flag or from the machine.
    pub capacity: usize,
    /// Whether a channel leaves some to its siblings even on a gateway that serves one namespace. This is for what
    /// a stream or an app that doesn't answer would otherwise hold whole.
    pub spares_siblings: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Unit {
    Bytes,
    Count,
}

macro_rules! resources {
    ($($(#[$doc:meta])* $variant:ident: $label:literal, $name:literal, $unit:ident, $capacity:expr, $spares:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Resource {
            $($(#[$doc])* $variant,)*
        }

        impl Resource {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(super) fn profile(self) -> Profile {
                match self {
                    $(Self::$variant => Profile {
                        label: $label,
                        name: $name,
                        unit: Unit::$unit,
                        capacity: $capacity,
                        spares_siblings: $spares,
                    },)*
                }
            }
        }
    };
}

// Variant: label, name, unit, capacity, whether it spares siblings.
resources! {
    /// Open streams and waiting polls.
    Seats: "subscribers", "streams and polls", Count, usize::MAX, false;
    /// Streams opened in the last second.
    Connects: "connects", "new streams a second", Count, usize::MAX, false;
    /// Connections, each counted for the channel that last admitted a request on it.
    Sockets: "sockets", "connections", Count, usize::MAX, false;
    /// The heads of requests whose callers have proved nothing yet.
    Heads: "request-heads", "requests under way", Bytes, 64 * MIB, false;
    Bodies: "request-bodies", "request bodies", Bytes, 64 * MIB, false;
    /// The same of callers who have proved nothing yet, while the rest is awaited.
    StrangersBodies: "strangers-bodies", "unfinished bodies of subscribers' requests", Bytes, 16 * MIB, true;
    /// Until every worker has written them.
    Transients: "transient-events", "transient events", Bytes, 32 * MIB, true;
    /// Those that were published in the last second, and so sent to every other gateway.
    Relayed: "transient-rate", "transient events a second", Bytes, 64 * MIB, false;
    /// Answers to polls and lists of members, until they are written.
    Answers: "poll-answers", "poll answers", Bytes, 64 * MIB, false;
    Uploads: "uploads", "uploads", Bytes, 64 * MIB, false;
    Rings: "rings", "recent events", Bytes, usize::MAX, false;
    HistoryCache: "history-cache", "cached history", Bytes, 32 * MIB, false;
    /// Events that a worker is still writing to its subscribers.
    Sweeps: "events-in-delivery", "events in delivery", Bytes, usize::MAX, false;
    /// Bytes written to subscribers since memory was last measured. Until then, they may all be in buffers.
    Writes: "writes", "writes between two readings of memory", Bytes, usize::MAX, false;
    /// What subscribers haven't taken yet, in the process and in the kernel. It is measured only near the memory limit.
    Backlog: "backlog", "unread bytes", Bytes, usize::MAX, false;
    /// Threads for work that is too long for a worker.
    Threads: "helper-threads", "helper threads", Count, 2, false;
    ShortReads: "short-reads", "short reads of history", Count, 12, true;
    /// What pulls of waiting messages may bring. NATS holds it for a gateway that doesn't read.
    NatsPulls: "nats-pulls", "events on their way from NATS", Bytes, 16 * MIB, false;
    NatsPublishes: "nats-publishes", "events on their way to NATS", Bytes, 4 * MIB, true;
    /// The [steps](super::Account::step) of batches and deep replays that NATS is working on.
    NatsTime: "nats-time", "NATS's time", Bytes, 96 << 10, false;
    /// Feeds that are starting, or asking whether they are current.
    NatsUpkeep: "nats-upkeep", "feeds' requests to NATS", Count, 512, false;
    NatsKeys: "nats-keys", "idempotency keys in NATS's memory", Bytes, usize::MAX, false;
    NatsIndex: "nats-index", "streams' indexes in NATS's memory", Bytes, usize::MAX, false;
    /// Those two, and the buffers of streams that were written lately.
    NatsMemory: "nats-memory", "NATS's memory", Bytes, usize::MAX, false;
    /// The memory that writes have just made NATS take, until other gateways have seen it.
    NatsLoads: "nats-loads", "blocks that NATS has just loaded", Bytes, usize::MAX, false;
    DeepReads: "deep-reads", "deep reads of history", Count, 6, true;
    Listings: "snapshot-listings", "listings for snapshots", Count, 6, true;
    /// Snapshots' lists, and lists of streams' holes.
    Lists: "lists", "lists of sequences", Bytes, 64 * MIB, true;
    /// Consumers that wait between two pages of a replay.
    ParkedConsumers: "parked-consumers", "consumers between pages", Count, 12, true;
    /// Readers' requests in JetStream's one API queue.
    ApiRequests: "api-requests", "requests to JetStream", Count, 120, true;
    /// The most that direct reads and single messages under way may bring. NATS drops a connection with 64 MiB pending.
    ReadBytes: "read-bytes", "history on its way from NATS", Bytes, 24 * MIB, true;
    /// Calls to apps, under way or waiting.
    Calls: "callbacks", "calls to apps", Count, 16_384, true;
    /// More of the same, which only readers who are in can take.
    Renewals: "renewals", "calls to apps that renew a grant", Count, 4096, true;
    /// Apps' answers that equal requests share.
    Grants: "cached-grants", "cached grants", Bytes, 32 * MIB, false;
    /// Space in the bucket of revocations.
    Revocations: "revocations", "revocations", Bytes, usize::MAX, false;
    /// Apart from other bodies, so that no publish keeps a revocation out.
    RevocationBodies: "revocation-bodies", "bodies of revocations", Bytes, 8 * MIB, true;
    /// Of all gateways, as this one holds them.
    Members: "members", "members of rooms", Bytes, 128 * MIB, true;
    KeySets: "key-sets", "key sets", Bytes, 64 * MIB, false;
    KeyFetches: "key-fetches", "fetches of key sets", Count, 64, true;
    /// Each blocks a thread.
    Lookups: "dns-lookups", "DNS lookups", Count, 128, true;
}

impl Resource {
    pub fn label(self) -> &'static str {
        self.profile().label
    }

    /// Whether the waiter whose turn it is holds up those that would fit. This is for a pool that small requests would
    /// otherwise never leave empty enough for a large one.
    pub(super) fn keeps_order(self) -> bool {
        self == Self::NatsLoads
    }

    /// Completes "this gateway is at".
    pub(super) fn limit(self, capacity: usize) -> String {
        let Profile { name, unit, .. } = self.profile();
        match (self, unit) {
            (Self::Seats, _) => format!("its --max-connections of {capacity}"),
            (Self::Connects, _) => format!("its --max-connect-rate of {capacity} a second"),
            (_, Unit::Bytes) => format!("its limit of {} MiB of {name}", capacity.div_ceil(MIB)),
            (_, Unit::Count) => format!("its limit of {capacity} {name}"),
        }
    }

    pub(super) fn reason(self) -> Reconnect {
        match self {
            Self::Connects | Self::Relayed => Reconnect::RateLimited,
            _ => Reconnect::Overloaded,
        }
    }
}
