//! One set-up, put through its rounds of faults while publishers and subscribers go on.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rustix::process::Signal;
use tidegate_abuse::Abuse;
use tokio::time::sleep;

use super::{
    hostile::{self, Neighbour},
    ledger::Ledger,
    page,
    plan::{Fault, GatewayFault, Plan, Round, Setup, Target},
    presence::Room,
    publishers::Publishers,
    runs,
    servers::{self, ALL, Servers, address_for, server_of},
    stage::Stage,
    subscriber::{Subscriber, Told},
    verdict::Judge,
};
use crate::rig::{DEADLINE, Gateway, eventually, proxy::Proxy, shared::SHARED, site::PATH};

/// Of a fault that nothing can get round: long enough for a gateway to give up on its subscribers, and then some.
const OUTAGE: Duration = Duration::from_secs(23);
/// The same, where no event can be published meanwhile.
const DOWNTIME: Duration = Duration::from_secs(6);

struct Episode<'a> {
    setup: Setup,
    servers: &'a Servers,
    ledger: &'a Ledger,
    publishers: &'a Publishers<'a>,
    subscribers: &'a [Subscriber],
    room: &'a Room,
    neighbour: &'a Neighbour,
}

pub async fn run(Plan { setup, habits, rounds, abuses }: Plan) -> Ledger {
    println!("{setup:?}");
    let Stage { mut gateways, servers, balancers: _balancers, neighbour } = Stage::beside(&setup, &abuses).await;
    let (proxy, ledger, is_last_call) = (Proxy::haproxy(&gateways, "").await, Ledger::default(), Cell::new(false));
    let publishers = Publishers::new(setup, &ledger, proxy.url(PATH));
    publishers.fill().await;

    let url = |gateway: Option<usize>| gateway.map_or(proxy.url(PATH), |gateway| gateways[gateway].url(PATH));
    let urls: Vec<_> = habits.iter().map(|habits| url(habits.gateway)).collect();
    let subscribers: Vec<_> = habits.iter().copied().chain(page::habits(&habits)).map(Subscriber::new).collect();
    let (shared_url, on_page) = (proxy.url(SHARED), &subscribers[habits.len()..]);
    let following = subscribers.iter().zip(&urls).map(|(one, url)| one.follow(url, &ledger, &is_last_call));
    let runs_url = proxy.url(runs::PATH);
    let (balanced, direct) = (proxy.url(""), gateways.each_ref().map(|gateway| gateway.url("")));
    let room = Room::new(direct.iter().chain([&balanced; 3]).cloned());
    let stalls = async {
        loop {
            sleep(Duration::from_millis(500)).await;
            // The page keeps no connection for long enough to be judged so.
            subscribers[..habits.len()].iter().for_each(|subscriber| subscriber.expect_no_stall(&ledger));
        }
    };
    let episode = Episode {
        setup,
        servers: &servers,
        ledger: &ledger,
        publishers: &publishers,
        subscribers: &subscribers,
        room: &room,
        neighbour: &neighbour,
    };
    let faults = async {
        // A rollout alone comes first. Later, what a killed gateway leaves behind would hide a member's leaving.
        room.fill().await;
        let rollout = ALL.map(|gateway| GatewayFault { gateway, kill: false, delay: Duration::from_millis(500) });
        episode.fail(&mut gateways, &rollout).await;
        for (round, abuse) in rounds.iter().zip(&abuses) {
            episode.play(round, *abuse, &mut gateways).await;
        }
        is_last_call.set(true);
        episode.all_are_served(true).await;
        setup.settle().await;
        room.expect_exact_lists(&direct).await;
        // Whatever a subscriber has got is then in the ledger.
        publishers.hush().await
    };
    let living = room.live(&balanced, &ledger, &is_last_call);
    let paging = page::follow(&shared_url, on_page, &ledger);
    tokio::select! {
        _ = async { tokio::join!(faults, runs::exercise(&runs_url, &ledger, &is_last_call)) } => {}
        _ = async { tokio::join!(join_all(following), paging, publishers.run(), stalls, living) } => unreachable!(),
    }

    for Subscriber { habits, notes, .. } in &subscribers {
        let notes = notes.borrow();
        let verdict = Judge { setup: &setup, ledger: &ledger, habits }.judge(&notes);
        verdict.unwrap_or_else(|fault| panic!("{fault}: {habits:?}"));
        for (_, told) in notes.iter() {
            match told {
                Told::Event { .. } => ledger.count("deliveries", 1),
                Told::Gap(reason) => ledger.count(format!("gap: {reason}"), 1),
                _ => {}
            }
        }
    }
    drop(publishers);
    ledger
}

impl Episode<'_> {
    async fn play(&self, round: &Round, abuse: Abuse, gateways: &mut [Gateway; 3]) {
        self.setup.settle().await;
        self.all_are_served(false).await;
        println!("{} {abuse:?} begins", time::UtcDateTime::now().time());
        let bout = self.neighbour.land(abuse, &gateways[round.spared]).await;
        let leader = servers::leader(self.setup.stream()).await;
        eventually("the spared gateway is connected", async || server_of(round.spared).is_some()).await;
        let server = match round.target {
            _ if round.fault == Fault::DropOne => server_of(round.spared).unwrap_or(leader),
            Target::GatewaysServer => server_of(round.spared).unwrap_or(leader),
            Target::Leader => leader,
            Target::Follower => (leader + 1) % 3,
        };
        println!("{} server {server}, leader {leader}: {round:?}", time::UtcDateTime::now().time());
        let holds_the_only_copy = self.setup.replicas == 1 && server == leader;
        let striking =
            self.room.allow_for(round.fault, self.setup.one_address, self.strike(round, server, holds_the_only_copy));
        tokio::join!(striking, self.fail(gateways, &round.gateways), hostile::finish(abuse, bout, self.ledger));
        self.ledger.count(format!("fault: {}", round.fault.name()), 1);
    }

    async fn strike(&self, round: &Round, server: usize, holds_the_only_copy: bool) {
        let Self { servers, .. } = self;
        let lasts = async || match (round.brief, round.fault) {
            (Some(time), _) => sleep(time).await,
            (None, Fault::DropAll) => sleep(OUTAGE).await,
            (None, fault) if holds_the_only_copy && fault != Fault::DropOne => sleep(DOWNTIME).await,
            (None, _) => self.all_are_served(false).await,
        };
        match round.fault {
            Fault::Kill | Fault::Stop => {
                let outage = async {
                    servers.signal(server, if round.fault == Fault::Kill { Signal::KILL } else { Signal::TERM });
                    servers.exit(server).await;
                    lasts().await;
                    servers.restart(server);
                };
                if holds_the_only_copy && self.setup.in_memory { self.losing(outage).await } else { outage.await }
            }
            Fault::Pause => {
                servers.signal(server, Signal::STOP);
                lasts().await;
                servers.signal(server, Signal::CONT);
            }
            Fault::Split => {
                servers.cut_off(server);
                lasts().await;
                servers.network.heal();
            }
            Fault::DropOne | Fault::DropAll => {
                let silenced = ALL.into_iter().filter(|other| *other == server || round.fault == Fault::DropAll);
                silenced.for_each(|server| servers.network.silence(&address_for(round.spared, server)));
                lasts().await;
                servers.network.heal();
            }
            Fault::FullDisk => {
                eventually("the server finds its disk full", async || {
                    servers.fill_disk(server);
                    servers.has_logged(server, "no space left")
                })
                .await;
                lasts().await;
                // A server that has met a full disk writes no more until it is restarted.
                servers.kill(server);
                servers.free_disk(server);
                servers.restart(server);
            }
            Fault::Restore => {
                servers.back_up().await;
                sleep(round.brief.unwrap_or(Duration::from_secs(3))).await;
                self.losing(async { servers.restore() }).await;
            }
        }
    }

    /// Publishers wait out a fault that may cost events, so that the ledger knows exactly which.
    async fn losing(&self, fault: impl Future<Output = ()>) {
        let _hush = self.publishers.hush().await;
        self.ledger.begin_loss();
        fault.await;
        self.setup.settle().await;
        let state = servers::settled(self.setup.stream()).await["state"].take();
        println!("the stream is back with {state}");
        self.ledger.end_loss(if state["messages"] == 0 { 0 } else { state["last_seq"].as_u64().unwrap() });
    }

    async fn fail(&self, gateways: &mut [Gateway; 3], faults: &[GatewayFault]) {
        for fault in faults {
            sleep(fault.delay).await;
            assert!(gateways.iter_mut().all(|gateway| gateway.process.is_running()), "a gateway has died by itself");
            let gateway = &mut gateways[fault.gateway];
            gateway.process.signal(if fault.kill { Signal::KILL } else { Signal::TERM });
            assert_eq!(gateway.process.exit().await.success(), !fault.kill);
            assert!(!gateway.process.log().contains("panicked"));
            gateway.restart().await;
            self.ledger.count(if fault.kill { "fault: gateway killed" } else { "fault: gateway drained" }, 1);
        }
    }

    /// Publishes marks until every subscriber has got one of them.
    async fn all_are_served(&self, nappers_too: bool) {
        let (first, start) = (self.publishers.mark().await, Instant::now());
        let awake = || self.subscribers.iter().filter(|one| nappers_too || one.habits.nap.is_none());
        loop {
            sleep(Duration::from_millis(400)).await;
            let Some(late) = awake().find(|one| one.mark.get() < first) else { return };
            assert!(start.elapsed() < DEADLINE, "{:?} is stuck at {:?}", late.habits, late.notes.borrow().last());
            self.publishers.mark().await;
        }
    }
}
