//! One suite for both logs, so that the simulated one can't drift from the truth.
//!
//! Each case runs once in `simulated`, and once in `on_nats_server`, which needs that program on the PATH. A replica
//! that lags and a cluster that splits can't be had on demand, and are left to the fault test.

mod stream;

use std::time::Duration;

use tokio::time::{sleep, timeout};

use self::stream::{Kind, Stream};
use super::{
    Consumer, DeliverPolicy, Error, Item, Lookup, Stored, StreamState,
    format::{EXPECTED_HEADER, EXPECTED_KEY_HEADER, EXPECTED_SUBJECT_HEADER, KEY_HEADER, WRONG_LAST_KEY},
    simulated::Limits,
};

const PLAIN: Limits = Limits {
    messages: None,
    per_subject: None,
    age: None,
    has_ttls: false,
    is_partial_mirror: false,
    allows_direct: true,
    is_replicated: false,
};

/// The sequences that a consumer delivers until it is idle, and how far it then says that it has got.
async fn drain(consumer: &mut Box<dyn Consumer>) -> (Vec<u64>, u64) {
    let mut sequences = Vec::new();
    loop {
        match consumer.next().await.unwrap() {
            Item::Message(message) => sequences.push(message.sequence),
            Item::Idle(passed) => return (sequences, passed),
        }
    }
}

async fn delivered(stream: &Stream, policy: DeliverPolicy<'_>) -> (Vec<u64>, u64) {
    let mut consumer = stream.log.consume(policy).await.unwrap();
    consumer.hurry_heartbeats();
    drain(&mut consumer).await
}

async fn bounds(stream: &Stream) -> (u64, u64, u64) {
    let StreamState { first_sequence, last_sequence, messages, .. } = stream.log.state().await.unwrap();
    (first_sequence, last_sequence, messages)
}

async fn a_consumer_skips_what_is_gone_in_silence(kind: Kind) {
    let stream = Stream::create(kind, Limits { messages: Some(4), ..PLAIN }).await;
    assert_eq!(bounds(&stream).await, (0, 0, 0));
    stream.fill("abcdef").await;
    stream.delete(5).await;
    assert_eq!(delivered(&stream, DeliverPolicy::After(0)).await, (vec![3, 4, 6], 6));
    assert_eq!(stream.log.holes().await.unwrap().0, [5]);
    stream.purge(7).await;
    assert_eq!(bounds(&stream).await, (7, 6, 0));
}

async fn a_consumer_that_starts_past_the_end_waits_there(kind: Kind) {
    let stream = Stream::create(kind, PLAIN).await;
    stream.fill("ab").await;
    let mut consumer = stream.log.consume(DeliverPolicy::After(4)).await.unwrap();
    consumer.hurry_heartbeats();
    stream.fill("cde").await;
    assert_eq!(drain(&mut consumer).await, (vec![5], 5));
}

async fn a_paused_consumer_goes_on_sending_heartbeats(kind: Kind) {
    let stream = Stream::create(kind, PLAIN).await;
    stream.fill("aba").await;
    let mut plain = stream.log.consume(DeliverPolicy::After(1)).await.unwrap();
    let mut last_of_each = stream.log.consume(DeliverPolicy::LastOfEach("s.>")).await.unwrap();
    stream.pause_consumers().await;
    assert_eq!([drain(&mut plain).await, drain(&mut last_of_each).await], [(vec![], 1), (vec![], 1)]);
}

async fn a_recreated_stream_has_a_new_date_its_old_sequences_and_none_of_its_consumers(kind: Kind) {
    let stream = Stream::create(kind, PLAIN).await;
    stream.fill("ab").await;
    let (before, mut consumer) =
        (stream.log.state().await.unwrap(), stream.log.consume(DeliverPolicy::After(2)).await.unwrap());
    stream.recreate().await;
    stream.fill("cde").await;
    let after = stream.log.state().await.unwrap();
    assert!(after.created > before.last_time && after.last_sequence == 3);
    assert!(timeout(Duration::from_secs(10), consumer.next()).await.unwrap().is_err());
}

async fn a_restored_stream_keeps_its_date_and_forgets_later_sequences_and_keys(kind: Kind) {
    let mut stream = Stream::create(kind, PLAIN).await;
    stream.fill("a").await;
    let backup = stream.back_up().await;
    stream.put("b", &[(KEY_HEADER, "key")]).await.unwrap();
    let before = stream.log.state().await.unwrap();
    stream.restore(backup).await;
    let ack = stream.put("c", &[(KEY_HEADER, "key")]).await.unwrap();
    let after = stream.log.state().await.unwrap();
    assert_eq!(
        (ack.sequence, ack.duplicate, after.created, after.first_time),
        (2, false, before.created, before.first_time)
    );
    assert!(after.last_time > before.last_time);
}

async fn age_takes_the_first_messages_and_a_time_to_live_any(kind: Kind) {
    let stream = Stream::create(kind, Limits { age: Some(4_000_000), has_ttls: true, ..PLAIN }).await;
    stream.fill("a").await;
    stream.put("b", &[("Nats-TTL", "1")]).await.unwrap();
    stream.fill("c").await;
    for left in [(1, 3, 2), (4, 3, 0)] {
        let expiry = async {
            while bounds(&stream).await != left {
                sleep(Duration::from_millis(100)).await;
            }
        };
        timeout(Duration::from_secs(20), expiry).await.unwrap();
    }
}

async fn a_write_with_a_key_is_stored_once_and_one_with_a_condition_only_if_that_holds(kind: Kind) {
    let stream = Stream::create(kind, PLAIN).await;
    let put = async |header| stream.put("a", &[header]).await.map(|ack| (ack.sequence, ack.duplicate));
    assert!(matches!(put((EXPECTED_HEADER, "0")).await, Ok((1, false))));
    assert!(matches!([put((KEY_HEADER, "k")).await, put((KEY_HEADER, "k")).await], [Ok((2, false)), Ok((2, true))]));
    assert!(matches!(put((EXPECTED_HEADER, "1")).await, Err(Error::Refused { code: 10071, .. })));
    stream.purge(3).await;
    assert!(matches!(put((EXPECTED_HEADER, "0")).await, Ok((3, false))));
}

async fn a_write_may_depend_on_another_subject_or_on_following_a_key_directly(kind: Kind) {
    let stream = Stream::create(kind, PLAIN).await;
    let put = async |headers: &[_]| match stream.put("b", headers).await {
        Err(Error::Refused { code, .. }) => Err(code),
        stored => Ok(stored.unwrap().sequence),
    };
    let fenced = [(EXPECTED_HEADER, "1"), (EXPECTED_SUBJECT_HEADER, "s.a"), (KEY_HEADER, "first")];
    stream.fill("ab").await;
    assert_eq!(put(&fenced).await, Ok(3));
    assert_eq!(put(&[(EXPECTED_KEY_HEADER, "first"), (KEY_HEADER, "second")]).await, Ok(4));
    stream.fill("a").await;
    assert_eq!(put(&[(EXPECTED_KEY_HEADER, "second")]).await, Err(WRONG_LAST_KEY));
    assert_eq!(put(&fenced[..2]).await, Err(10071));
    let stored = stream.log.message(Lookup::At(3)).await.unwrap().unwrap();
    assert_eq!(stored.header(EXPECTED_HEADER), Some("1"), "a list of runs goes by the stored header");
}

async fn new_limits_apply_at_once_and_leave_no_word_of_the_old(kind: Kind) {
    let stream = Stream::create(kind, Limits { messages: Some(4), ..PLAIN }).await;
    stream.fill("abcbcb").await;
    stream.configure(Limits { per_subject: Some(1), ..PLAIN }).await;
    let state = stream.log.state().await.unwrap();
    assert_eq!((bounds(&stream).await, state.compacted, state.evicts_from), ((5, 6, 2), true, None));
}

macro_rules! on_both {
    ($($case:ident),*) => {
        mod simulated {
            $(#[tokio::test(start_paused = true)]
            async fn $case() {
                super::$case(super::Kind::Simulated).await;
            })*
        }

        mod on_nats_server {
            $(#[tokio::test]
            async fn $case() {
                super::$case(super::Kind::Real).await;
            })*
        }
    };
}

on_both!(
    a_consumer_skips_what_is_gone_in_silence,
    a_consumer_that_starts_past_the_end_waits_there,
    a_paused_consumer_goes_on_sending_heartbeats,
    a_recreated_stream_has_a_new_date_its_old_sequences_and_none_of_its_consumers,
    a_restored_stream_keeps_its_date_and_forgets_later_sequences_and_keys,
    age_takes_the_first_messages_and_a_time_to_live_any,
    a_write_with_a_key_is_stored_once_and_one_with_a_condition_only_if_that_holds,
    a_write_may_depend_on_another_subject_or_on_following_a_key_directly,
    new_limits_apply_at_once_and_leave_no_word_of_the_old
);

/// What every kind of read answers, at a sequence and with a filter. Times differ between the logs, and are left out.
async fn answers(stream: &Stream, at: u64, filter: &str) -> Vec<String> {
    let (log, brief) = (&stream.log, |message: &Stored| format!("{} {}", message.sequence, message.subject));
    let ((holes, state), mut subjects) = (log.holes().await.unwrap(), log.subjects(filter).await.unwrap());
    subjects.sort();
    let direct = log.read_direct(at, filter, (3, 1 << 20)).await.unwrap();
    let mut answers = vec![
        format!("{:?}, {} subjects, {subjects:?}, holes {holes:?}", bounds(stream).await, state.subjects),
        format!(
            "direct: {:?}, none: {}, more: {}",
            Vec::from_iter(direct.messages.iter().map(brief)),
            direct.found_none,
            direct.left > Some(0)
        ),
    ];
    let next = log.message(Lookup::After(at, ">")).await.unwrap();
    let time = next.map_or(state.now, |next| next.time);
    for lookup in [Lookup::At(at + 1), Lookup::After(at, filter), Lookup::Last(filter), Lookup::Since(time)] {
        answers.push(format!("{:?}", log.message(lookup).await.unwrap().as_ref().map(brief)));
    }
    use DeliverPolicy::*;
    for policy in [After(at), Matching(at, filter), Headers(at, filter), LastOfEach(filter), Last(filter), Since(time)]
    {
        answers.push(format!("consumer: {:?}", delivered(stream, policy).await));
    }
    answers
}

#[tokio::test]
async fn random_requests_get_the_same_answers_simulated_as_on_nats_server() {
    let mut chance = fastrand::Rng::with_seed(1);
    let limits =
        [PLAIN, Limits { messages: Some(6), ..PLAIN }, Limits { messages: Some(5), per_subject: Some(2), ..PLAIN }];
    for limits in limits {
        let both = [Stream::create(Kind::Simulated, limits).await, Stream::create(Kind::Real, limits).await];
        for step in 0..10 {
            let topics: String = (0..chance.usize(1..6)).map(|_| chance.char('a'..='d')).collect();
            let (change, place, filter) = (chance.u8(..4), chance.u64(..6), ["s.>", "s.a", "s.*"][chance.usize(..3)]);
            let ask = async |stream: &Stream| {
                stream.fill(&topics).await;
                let (first, last, _) = bounds(stream).await;
                match change {
                    0 => stream.delete(last.saturating_sub(place).max(first)).await,
                    1 => stream.purge((first + place).min(last + 1)).await,
                    _ => {}
                }
                answers(stream, last.saturating_sub(2 * place), filter).await
            };
            let (simulated, real) = tokio::join!(ask(&both[0]), ask(&both[1]));
            assert_eq!(simulated, real, "step {step} under {limits:?}, with {filter}");
        }
    }
}
