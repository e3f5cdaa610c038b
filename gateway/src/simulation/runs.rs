//! Runs, one after another, each with readers whose every token is checked.

use std::{
    cell::{Cell, RefCell},
    ops::Range,
    rc::Rc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    task::spawn_local,
    time::{sleep, timeout},
};

use super::{
    client::{Client, Told},
    setup::{IDLE_TIMEOUT, one_in, period, pick},
    world::World,
};
use crate::{
    log::simulated::{Conditions, Removal},
    process::panic::abort_on_panic,
    protocol::{
        position::Position,
        run::{Outcome, RunId},
        upload::Uploaded,
    },
    runs::{self, Halt, Named, Opening, Pace, Upload},
};

const TOKENS: u64 = 12;
/// A reader that has been given nothing leaves after this long: its run may never have started.
const PATIENCE: Duration = Duration::from_secs(25);

pub struct RunReader {
    pub client: Client,
    /// It has had a token, and no end.
    pub is_owed_an_end: Cell<bool>,
}

/// What one reader has been told of its run. A token's data is `UPLOAD.NUMBER`.
#[derive(Clone, Copy, Default)]
struct Seen {
    upload: Option<u64>,
    next: u64,
    has_id: bool,
    last_token: Position,
    /// Or it has resumed where a gateway can't count its tokens.
    has_had_gap: bool,
}

impl Seen {
    fn hear(&mut self, told: Told<'_>, server: &Conditions) -> Result<(), String> {
        let was_reset = server.era() > 0;
        match told {
            // To count on, a gateway must find the reader's last token. docs/concepts.md admits this.
            Told::Connected if was_reset && self.has_id => {
                let Position { sequence, time } = self.last_token;
                let later = server.store.records_after(sequence.saturating_sub(1).min(server.store.last_sequence()));
                self.has_had_gap |= later.iter().any(|record| record.removed.is_some())
                    || time != 0 && later.first().is_none_or(|first| first.message.time != time);
            }
            // Nor can a writer that takes the run over count a token that was deleted, so it may store that again.
            Told::Connected => {
                let last = server.store.records_after(self.last_token.sequence.saturating_sub(1)).first();
                self.has_had_gap |= self.next > 0 && last.is_some_and(|last| last.removed == Some(Removal::ByHand));
            }
            Told::Ping(_) | Told::Ready(_) => self.has_id = true,
            Told::Event { id, data } => {
                let [upload, number] = [0, 1].map(|part| data.split('.').nth(part).unwrap().parse::<u64>().unwrap());
                if *self.upload.get_or_insert(upload) != upload && !(was_reset && self.has_had_gap) {
                    return Err(format!("it got {data} in the middle of another upload's run"));
                }
                if number != self.next && !self.has_had_gap {
                    return Err(format!("it got token {number} where {} was due, with no gap", self.next));
                }
                (self.next, self.last_token, self.has_id) = (number + 1, id, true);
            }
            Told::Gap(_) => self.has_had_gap = true,
            Told::Close("complete") if self.next < TOKENS && !self.has_had_gap => {
                return Err(format!("its run was `complete` after {} tokens of {TOKENS}, with no gap", self.next));
            }
            _ => {}
        }
        Ok(())
    }
}

async fn read(world: Rc<World>, readers: Rc<RefCell<Vec<Rc<RunReader>>>>, name: String, query: String) {
    sleep(period(8)).await;
    let (reader, mut seen) =
        (Rc::new(RunReader { client: Client::new(name, query), is_owed_an_end: Cell::new(false) }), Seen::default());
    readers.borrow_mut().push(reader.clone());
    let hear = |told: Told<'_>| {
        if let Err(fault) = seen.hear(told, &world.server.look()) {
            world.fail(&reader.client.name, fault);
        }
        reader.is_owed_an_end.set(seen.upload.is_some());
        if let Told::Close(end) = told {
            world.count(if end == "complete" && !seen.has_had_gap { "runs: whole" } else { "runs: cut short" }, 1);
        }
    };
    let mut following = Box::pin(reader.client.follow(&world, hear));
    if timeout(PATIENCE, &mut following).await.is_err() && reader.is_owed_an_end.get() {
        following.await;
    }
    readers.borrow_mut().retain(|other| !Rc::ptr_eq(other, &reader));
}

pub fn token_of(data: impl ToString) -> Uploaded {
    Uploaded { data: data.to_string(), ..Uploaded::default() }
}

/// Stores these of an upload's tokens, some of them together, as the routes do it.
async fn store(world: &World, upload: &Upload, number: u64, Range { mut start, end }: Range<u64>) -> Result<(), Halt> {
    let body = async {
        while start < end {
            sleep(if one_in(40) { period(20) } else { period(1) }).await;
            let tokens = Vec::from_iter(
                (start..end).take(pick(&[1, 1, 2, 5])).map(|token| token_of(format!("{number}.{token}"))),
            );
            upload.hear_sender().await?;
            upload.store(&tokens).await?;
            start += tokens.len() as u64;
            world.note("", || format!("upload {number} has stored {start} tokens"));
        }
        Ok(())
    };
    tokio::select! {
        biased;
        halt = upload.hold() => Err(halt),
        stored = body => stored,
    }
}

async fn upload(world: &World, number: u64, topic: &str) {
    let (place, gateway) = world.any_gateway();
    let Ok(Some(upload)) = Upload::start(gateway.feed(), gateway.log.clone(), topic).await else { return };
    world.note("", || format!("upload {number} starts on {topic}, at gateway {place}"));
    let stored = store(world, &upload, number, 0..TOKENS).await;
    let end = upload.end(if stored.is_ok() { Outcome::Complete } else { Outcome::Aborted }).await;
    world.note("", || format!("upload {number} ends: {end:?}"));
}

/// One of the workers that write a named run, each from wherever it is, in requests of a few tokens to any gateway.
async fn work_on(world: &World, number: u64, topic: &str, id: &RunId) {
    let (pace, mut offset) = (Pace::named(IDLE_TIMEOUT), 0);
    for _ in 0..4 * TOKENS {
        let (place, gateway) = world.any_gateway();
        let run = Named { feed: &gateway.feed(), topic, id, longest: pace };
        let (upload, found) = match run.resume(gateway.log.clone(), (offset, false), pace) {
            Some(resumed) => resumed,
            None => match run.open(gateway.log.clone(), (0, false), pace, async |_| Ok(())).await {
                Ok(Ok(Opening::Claimed(upload, found))) => (*upload, found),
                Ok(Ok(Opening::Unclaimed(_))) => return,
                _ => {
                    sleep(period(2)).await;
                    continue;
                }
            },
        };
        let first = found.stored.events;
        offset = TOKENS.min(first + pick(&[1, 3, 6]));
        world.note("", || format!("run {number} goes on from {first}, at gateway {place}"));
        match store(world, &upload, number, first..offset).await {
            Ok(()) if offset == TOKENS => drop(upload.end(Outcome::Complete).await),
            Ok(()) => drop(upload.park().await),
            Err(_) => sleep(period(2)).await,
        }
    }
}

/// Ends when the faults have. `readers` has those that are reading.
pub async fn exercise(world: Rc<World>, readers: Rc<RefCell<Vec<Rc<RunReader>>>>) {
    let mut topic = String::new();
    for number in (0..).take_while(|_| !world.is_calm.get()) {
        if number == 0 || !one_in(3) {
            topic = format!("job.{number}");
        }
        let id = one_in(2).then(|| format!("run-{number}").parse::<RunId>().unwrap());
        for reader in 0..2 {
            let own = id.as_ref().map_or("latest".to_owned(), |id| format!("id:{id}"));
            let query = format!("topic={topic}&run={}", pick(&[&*own, &own, "latest", "next", "open"]));
            spawn_local(abort_on_panic(read(world.clone(), readers.clone(), format!("run {number}.{reader}"), query)));
        }
        let cancel = async {
            if one_in(10) {
                sleep(period(4)).await;
                let feed = &world.any_gateway().1.feed();
                match &id {
                    Some(id) => drop(
                        Named { feed, topic: &topic, id, longest: Pace::named(IDLE_TIMEOUT) }
                            .cancel(async || Ok(()))
                            .await,
                    ),
                    None => drop(runs::cancel(feed, &topic).await),
                }
            }
        };
        let write = async {
            let Some(id) = &id else { return upload(&world, number, &topic).await };
            join_all((0..pick(&[1, 1, 2])).map(|_| work_on(&world, number, &topic, id))).await;
        };
        tokio::join!(write, cancel);
        sleep(Duration::from_millis(500) + period(4)).await;
    }
}
