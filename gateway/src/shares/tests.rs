use std::{
    cell::{Cell, RefCell},
    pin::pin,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use proptest::{prelude::*, test_runner::RngSeed};
use tokio::task::{LocalSet, spawn_local, yield_now};

use super::*;

/// An account for each of these namespaces, on a gateway with `capacity` seats.
fn accounts<const N: usize>(capacity: usize, namespaces: [&str; N]) -> [Arc<Account>; N] {
    let shares = Shares::new();
    shares.set_capacity(Resource::Seats, capacity);
    namespaces.map(|namespace| shares.open(namespace))
}

fn fill(account: &Arc<Account>) -> Held {
    let mut held = account.hold(Resource::Seats, 0);
    while held.grow(1).is_ok() {}
    held
}

#[test]
fn on_a_gateway_of_one_namespace_a_channel_takes_everything() {
    let [orders, _prices] = accounts(600, ["shop"; 2]);
    let held = fill(&orders);
    assert_eq!(held.amount(), 600);
    assert_eq!(orders.check(Resource::Seats, 1).unwrap_err().detail, "this gateway is at its --max-connections of 600");
}

#[test]
fn a_namespace_leaves_room_for_its_neighbours_and_a_channel_for_its_siblings() {
    let [orders, prices, news] = accounts(600, ["shop", "shop", "blog"]);
    let first = fill(&orders);
    assert!(orders.check(Resource::Seats, 1).unwrap_err().detail.starts_with("the channel has its share of streams"));
    let second = fill(&prices);
    assert_eq!((first.amount(), second.amount(), fill(&news).amount()), (480, 20, 84));
    assert!(prices.check(Resource::Seats, 1).unwrap_err().detail.starts_with("the namespace shop has its share"));
    news.close();
    assert_eq!(fill(&orders).amount(), 100);
}

#[test]
fn a_refused_namespace_below_an_equal_part_has_the_largest_give_way() {
    let [shop, blog] = accounts(600, ["shop", "blog"]);
    let (mut large, mut small) = (fill(&shop), fill(&blog));
    for _ in 0..1000 {
        for (account, held) in [(&blog, &mut small), (&shop, &mut large)] {
            if held.grow(1).is_err() {
                account.claim(Resource::Seats);
            }
            if account.collect(Resource::Seats, 1) {
                held.resize(held.amount() - 1);
            }
        }
    }
    assert_eq!((large.amount(), small.amount()), (300, 250));
}

#[test]
fn memory_is_reclaimed_from_the_largest_namespace_however_many_channels_it_has() {
    let accounts = accounts(0, ["shop", "shop", "shop", "blog"]);
    let _held: Vec<_> =
        accounts.iter().zip([50, 40, 10, 60]).map(|(of, held)| of.hold(Resource::Backlog, held)).collect();
    accounts[0].shares.reclaim(Resource::Backlog, 30);
    assert_eq!(accounts.each_ref().map(|account| account.owed(Resource::Backlog)), [20, 10, 0, 0]);
}

#[tokio::test]
async fn whoever_holds_least_is_served_first_and_a_waiter_that_leaves_holds_nothing() {
    let [shop, blog, wiki] = accounts(6, ["shop", "blog", "wiki"]);
    let (mut large, _small) = (fill(&shop), fill(&blog));
    let (mut early, mut late) = (Box::pin(shop.wait_for(Resource::Seats, 1)), pin!(wiki.wait_for(Resource::Seats, 1)));
    assert!((&mut early).now_or_never().is_none() && (&mut late).now_or_never().is_none());
    large.resize(4);
    let turn = late.now_or_never();
    assert!(turn.is_some() && (&mut early).now_or_never().is_none());
    drop((large, early));
    assert_eq!(shop.used(Resource::Seats), 0);
}

#[tokio::test]
async fn small_loads_of_a_busy_namespace_do_not_pass_a_neighbours_large_one() {
    let [shop, blog] = accounts(0, ["shop", "blog"]);
    shop.shares.set_capacity(Resource::NatsLoads, 12);
    let mut busy = shop.hold(Resource::NatsLoads, 5);
    let (mut large, mut small) =
        (pin!(blog.wait_for(Resource::NatsLoads, 8)), pin!(shop.wait_for(Resource::NatsLoads, 1)));
    assert!((&mut large).now_or_never().is_none() && (&mut small).now_or_never().is_none());
    busy.resize(4);
    assert!((&mut small).now_or_never().is_none());
    busy.resize(1);
    assert!(large.now_or_never().is_some() && small.now_or_never().is_some());
}

#[tokio::test]
async fn what_is_spent_comes_back_after_its_period() {
    let [shop] = accounts(2, ["shop"]);
    let spend = || shop.spend(Resource::Seats, 1, Duration::from_secs(60)).is_ok();
    assert_eq!([spend(), spend(), spend()], [true, true, false]);
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(63)).await;
    assert!(spend());
}

/// How many of a busy account's 500 slices run before another's task, which was woken after them all.
async fn slices_before(busy: (Arc<Account>, Standing), quiet: (Arc<Account>, Standing)) -> usize {
    let (done, tasks) = (Rc::new(Cell::new(0)), RefCell::new(Vec::new()));
    let race = async {
        spawn_local(run_rounds());
        yield_now().await;
        for _ in 0..500 {
            let ((account, standing), done) = (busy.clone(), done.clone());
            let slice = async move {
                while !is_time_to_yield() {}
                done.set(done.get() + 1);
            };
            tasks.borrow_mut().push(spawn_local(async move { account.scheduled(standing, slice).await }));
        }
        let seen = done.clone();
        let before = spawn_local(async move { quiet.0.scheduled(quiet.1, async { seen.get() }).await }).await;
        futures_util::future::join_all(tasks.take()).await;
        assert_eq!(done.get(), 500);
        before.unwrap()
    };
    LocalSet::new().run_until(race).await
}

#[tokio::test]
async fn a_busy_namespace_a_busy_sibling_and_strangers_each_wait_for_the_quiet() {
    let [orders, prices, news] = accounts(0, ["shop", "shop", "blog"]);
    let [alone] = accounts(0, ["shop"]);
    for (busy, quiet) in [
        ((orders.clone(), Standing::Known), (news, Standing::Stranger)),
        ((orders, Standing::Known), (prices, Standing::Known)),
        ((alone.clone(), Standing::Stranger), (alone, Standing::Known)),
    ] {
        let before = slices_before(busy, quiet).await;
        assert!(before < 100, "{before}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn alone_a_channel_gets_four_fifths_and_never_the_last(capacity in 5_usize..3000) {
        let [orders, _prices, news] = accounts(capacity, ["shop", "shop", "blog"]);
        let held = fill(&orders);
        prop_assert!(held.amount() * 5 >= capacity * 4);
        prop_assert!(news.take(Resource::Seats, 1).is_ok());
    }

    #[test]
    fn no_order_of_requests_passes_the_capacity_or_leaks(steps in prop::collection::vec((0_usize..4, 0_usize..60), 0..80)) {
        let (accounts, mut held) = (accounts(200, ["a", "a", "b", "c"]), Vec::new());
        for (account, amount) in steps {
            match accounts[account].take(Resource::Seats, amount) {
                Ok(more) => held.push(more),
                Err(_) => drop(held.pop()),
            }
            let used = accounts[0].shares.used(Resource::Seats);
            prop_assert!(used <= 200 && used == held.iter().map(Held::amount).sum::<usize>());
        }
    }
}
