//! Scenes in which retention or a reset takes a part of a named run.

use super::{
    episode::simulate,
    gateway::Gateway,
    runs::token_of,
    scenes::{SECOND, gateway_of, listen, open, publish, start},
    setup::IDLE_TIMEOUT,
};
use crate::{
    log::simulated::{Limits, Server},
    protocol::run::Outcome,
    runs::{Halt, Named, Opening, Pace, Upload},
};

/// Starts the run `a` or takes it over, and tells how many events it has.
async fn claim(gateway: &Gateway) -> (Box<Upload>, u64) {
    let (pace, id) = (Pace::named(IDLE_TIMEOUT), "a".parse().unwrap());
    let run = Named { feed: &gateway.feed(), topic: "job", id: &id, longest: pace };
    match run.open(gateway.log.clone(), (0, false), pace, async |_| Ok(())).await {
        Ok(Ok(Opening::Claimed(upload, found))) => (upload, found.stored.events),
        _ => panic!("the run can't be claimed"),
    }
}

/// Leaves the stream its last messages.
fn keep(server: &Server, last: u64) {
    server.change(|server| server.store.purge(server.store.last_sequence() + 1 - last));
}

#[test]
fn a_run_whose_events_have_expired_keeps_its_count_while_it_has_a_marker() {
    simulate(1, async {
        let (server, gateway) = start(Limits::default());
        claim(&gateway).await.0.store(&[token_of(0), token_of(1)]).await.unwrap();
        claim(&gateway).await;
        keep(&server, 1);
        assert_eq!(claim(&gateway).await.1, 2);
    });
}

#[test]
fn a_writer_that_may_have_missed_a_takeover_aborts_the_run_rather_than_repeat_an_event() {
    simulate(1, async {
        let (server, gateway) = start(Limits::default());
        let (stale, _) = claim(&gateway).await;
        claim(&gateway_of(&server)).await.0.store(&[token_of(0)]).await.unwrap();
        publish(&server, ["other"]);
        keep(&server, 1);
        assert!(matches!(stale.store(&[token_of(0)]).await, Err(Halt::Ended(Outcome::Aborted))));
    });
}

#[test]
fn a_reader_that_waits_for_a_run_which_a_reset_has_taken_is_told_when_its_writer_finds_that_out() {
    simulate(1, async {
        let (server, gateway) = start(Limits::default());
        publish(&server, 1..=5);
        let (upload, _) = claim(&gateway).await;
        server.change(|server| server.recreate());
        let reader = gateway_of(&server);
        let waiting = open(&reader, "topic=job&run=id:a", None).await;
        assert_eq!(listen(&waiting, SECOND).await.0, "ready");
        assert!(matches!(upload.store(&[token_of(0)]).await, Err(Halt::Ended(Outcome::Aborted))));
        for pipe in [waiting, open(&reader, "topic=job&run=id:a", None).await] {
            assert_eq!(listen(&pipe, SECOND).await.0, "close:aborted");
        }
    });
}
