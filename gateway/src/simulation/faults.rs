//! The faults, and doing one of them.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    client::{Client, Mishap},
    setup::{one_in, own_retention, period, pick},
    world::World,
};
use crate::log::simulated::{Conditions, Removal, Store};

/// No fault lasts longer. It is enough for a feed to starve, and for a run's lease to run out.
pub const LONGEST: u64 = 25;

/// A read that spans both a reset and a restore that undoes it can't be told from one that met neither.
const BETWEEN_RESETS: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Disconnect,
    SlowAnswers,
    LostAnswers,
    Election,
    Split,
    LaggingReplica,
    SilentConsumers,
    LostConsumers,
    RefusedConsumers,
    Flood,
    Purge,
    Delete,
    EditRetention,
    Recreate,
    Restore,
    Wipe,
    KillGateway,
    DrainGateway,
    CutClient,
    StallClient,
}

use Fault::*;

/// Each with its name in the counts, and how many times more likely it is than the rarest.
const FAULTS: [(Fault, &str, usize); 20] = [
    (Disconnect, "faults: connection to NATS lost", 4),
    (SlowAnswers, "faults: late answers", 4),
    (LostAnswers, "faults: lost requests, answers and deliveries", 3),
    (Election, "faults: no leader", 2),
    (Split, "faults: cluster split", 2),
    (LaggingReplica, "faults: lagging replica", 6),
    (SilentConsumers, "faults: silent consumers", 3),
    (LostConsumers, "faults: consumers lost", 4),
    (RefusedConsumers, "faults: consumers refused", 1),
    (Flood, "faults: flood of events", 3),
    (Purge, "faults: purge", 2),
    (Delete, "faults: message deleted", 2),
    (EditRetention, "faults: retention edited", 2),
    (Recreate, "faults: stream recreated", 1),
    (Restore, "faults: stream restored", 3),
    (Wipe, "faults: stream emptied under its old date", 1),
    (KillGateway, "faults: gateway killed", 1),
    (DrainGateway, "faults: gateway drained", 1),
    (CutClient, "faults: client cut off", 10),
    (StallClient, "faults: client stalled", 3),
];

pub struct Nemesis {
    /// An episode has only some kinds of fault, so that each mix of them is met often in some.
    kinds: Vec<(Fault, &'static str)>,
    backups: Vec<Store>,
    next_reset: Instant,
}

impl Nemesis {
    pub fn draw(world: &World) -> Self {
        let fits = |fault| match fault {
            Election | Split | LaggingReplica => world.setup.limits.is_replicated,
            EditRetention => !world.setup.is_source,
            _ => true,
        };
        let chosen = FAULTS.into_iter().filter(|(fault, ..)| fits(*fault) && (*fault == CutClient || !one_in(3)));
        Self {
            kinds: chosen.flat_map(|(fault, name, weight)| std::iter::repeat_n((fault, name), weight)).collect(),
            backups: Vec::new(),
            next_reset: Instant::now(),
        }
    }

    pub fn strike(&mut self, world: &World, client: &Client, may_forget: bool) {
        let (fault, name) = loop {
            let kind = pick(&self.kinds);
            if !matches!(kind.0, Recreate | Restore | Wipe) || self.next_reset <= Instant::now() {
                break kind;
            }
        };
        let ((number, gateway), lasting) = (world.any_gateway(), period(LONGEST));
        world.count(name, 1);
        match fault {
            CutClient | StallClient => world.note(&client.name, || format!("{fault:?} for {lasting:?}")),
            Disconnect | SlowAnswers | LostAnswers | Split => {
                world.note("", || format!("{fault:?} at gateway {number} for {lasting:?}"))
            }
            KillGateway | DrainGateway => world.note("", || format!("{fault:?} {number}")),
            Election | LaggingReplica | RefusedConsumers => world.note("", || format!("{fault:?} for {lasting:?}")),
            _ => world.note("", || format!("{fault:?}")),
        }
        if matches!(fault, SlowAnswers | LostAnswers) {
            world.unanswered_until.update(|until| until.max(Some(Instant::now() + lasting)));
        }
        match fault {
            Disconnect => gateway.wire.disconnect(lasting),
            SlowAnswers => gateway.wire.slow_down(lasting),
            LostAnswers => gateway.wire.lose(lasting),
            Split => gateway.wire.split(lasting),
            KillGateway | DrainGateway => {
                // A process that is killed stores nothing more, and its clients find their connections gone.
                if fault == KillGateway {
                    gateway.wire.disconnect(Duration::from_secs(86_400));
                }
                gateway.admission.drain.begin(if fault == KillGateway { Duration::ZERO } else { period(4) }, 4);
                gateway.feed().wake_everybody();
                world.gateways.borrow_mut()[number] = world.start_gateway();
            }
            CutClient => client.suffer(Mishap::Cut(lasting, may_forget && one_in(5))),
            StallClient => client.suffer(Mishap::Stall(lasting)),
            _ => world.server.change(|server| self.strike_server(fault, lasting, world, server)),
        }
        if one_in(4) && self.kinds.iter().any(|(fault, _)| *fault == Restore) {
            self.backups.truncate(2);
            self.backups.insert(0, world.server.look().store.clone());
        }
    }

    fn strike_server(&mut self, fault: Fault, lasting: Duration, world: &World, server: &mut Conditions) {
        let (now, first, last) = (Instant::now(), server.store.first_sequence(), server.store.last_sequence());
        match fault {
            Election => server.leaderless_until = server.leaderless_until.max(now + lasting / 2),
            LaggingReplica => {
                server.lagging = server.lagging.take().or_else(|| Some((server.store.clone(), now + lasting)))
            }
            SilentConsumers => server.silent_before = now + if one_in(4) { lasting } else { Duration::ZERO },
            LostConsumers => server.gone_before = now,
            RefusedConsumers => server.refuses_consumers_until = now + lasting,
            Flood => world.publish(server, pick(&[15, 15, 50, 130]), None),
            Purge => server.store.purge(fastrand::u64(first..=last + 1).max(if one_in(4) { last + 1 } else { 0 })),
            Delete if first <= last => {
                server.store.remove(fastrand::u64(first.max(last.saturating_sub(20))..=last), Removal::ByHand)
            }
            EditRetention => {
                let (limits, time) = (own_retention(!world.setup.has_runs, server.store.limits), server.now());
                server.store.configure(limits, time);
            }
            Recreate | Restore | Wipe => self.reset(fault, world, server),
            _ => {}
        }
        world.note("", || {
            format!(
                "the stream holds {} to {}, under {:?}",
                server.store.first_sequence(),
                server.store.last_sequence(),
                server.store.limits
            )
        });
    }

    fn reset(&mut self, fault: Fault, world: &World, server: &mut Conditions) {
        let before = server.store.last_sequence();
        self.next_reset = Instant::now() + BETWEEN_RESETS;
        match (fault, fastrand::choice(&self.backups)) {
            (Recreate, _) => server.recreate(),
            (Restore, Some(backup)) => server.restore(backup.clone()),
            _ => server.restore(Store::new(server.store.limits, server.store.created)),
        }
        // No leader from before is left to answer. A restore through the API leaves the connections open.
        let has_restarted = fault != Recreate && !one_in(4);
        world.gateways.borrow().iter().for_each(|gateway| gateway.wire.end_split(has_restarted.then(|| period(3))));
        // The stream often grows past its old end before any gateway has noticed.
        if let Some(lost) = before.checked_sub(server.store.last_sequence()).filter(|lost| *lost < 300 && one_in(2)) {
            world.publish(server, (lost as u32 + fastrand::u32(..6)).saturating_sub(2), None);
        } else if one_in(3) {
            server.missing_until = Instant::now() + period(4);
        }
    }
}
