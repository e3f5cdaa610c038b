//! The promise under faults, on set-ups that are drawn from a seed. See `docs/internals/faults.md`.

mod episode;
mod failover;
mod hostile;
mod ledger;
mod page;
mod plan;
mod presence;
mod publishers;
mod runs;
mod servers;
mod stage;
mod subscriber;
mod verdict;

use std::{collections::BTreeMap, time::Instant};

use futures_util::{StreamExt, stream};

use self::plan::Plan;
use crate::rig::{
    network::{is_isolated, isolate},
    seed::setting,
};

const FAULTS_A_ROUND: u64 = 4;
const COUNTS: &str = "counts: ";

#[tokio::test]
async fn every_subscriber_gets_every_event_once_and_in_order_or_a_gap() {
    let (first_seed, rounds) = (setting("SEED", 1), setting("ROUNDS", 4));
    if is_isolated() {
        let ledger = episode::run(Plan::draw(first_seed, rounds)).await;
        return println!("{COUNTS}{}", serde_json::json!(ledger.counts));
    }
    let (began, episodes) = (Instant::now(), setting("FAULTS", 32).div_ceil(rounds * FAULTS_A_ROUND));
    let play = async |seed| {
        let test = "faults::every_subscriber_gets_every_event_once_and_in_order_or_a_gap";
        (seed, isolate(test, &[("SEED", seed)]).await)
    };
    let mut outcomes =
        stream::iter(first_seed..first_seed + episodes).map(play).buffer_unordered(setting("JOBS", 2) as usize);
    let (mut totals, mut failed) = (BTreeMap::<String, u64>::new(), Vec::new());
    while let Some((seed, outcome)) = outcomes.next().await {
        match outcome {
            Ok(output) => {
                let counts = output.lines().find_map(|line| Some(line.split_once(COUNTS)?.1)).unwrap();
                println!("SEED={seed} passed: {counts}");
                for (what, count) in serde_json::from_str::<BTreeMap<String, u64>>(counts).unwrap() {
                    *totals.entry(what).or_default() += count;
                }
            }
            Err(output) => {
                println!("SEED={seed} failed:\n{output}");
                failed.push(seed);
            }
        }
    }
    let faults: u64 = totals.iter().filter(|(what, _)| what.starts_with("fault: ")).map(|(_, count)| count).sum();
    println!("{faults} faults in {:.0?}, in the episodes that passed: {totals:#?}", began.elapsed());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
