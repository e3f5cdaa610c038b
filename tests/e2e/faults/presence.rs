//! A room on a channel of its own, with residents who always come back and visitors who never do.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use reqwest::Client;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::{
    hostile::{expect_innocent, unless_refused},
    ledger::Ledger,
    plan::Fault,
};
use crate::rig::{EventStream, TOKEN, eventually, http, issuer::token};

pub const PATH: &str = "/channels/shop/rooms";
pub const LIST: &str = "/channels/shop/rooms/presence?topic=hall";
const RETRY: Duration = Duration::from_millis(300);
const VISIT: Duration = Duration::from_secs(3);
/// A little less than the promised 5 s, since a gateway starts that clock before its subscriber can.
const GRACE: Duration = Duration::from_millis(4500);
/// How long after a member has moved the gateway that it left may still drop it.
const MOVE: Duration = Duration::from_secs(8);
/// A dead gateway's 20 s, and time for the others to find NATS again.
const SETTLING: Duration = Duration::from_secs(30);

pub struct Room {
    residents: Vec<Resident>,
    /// Until when a gateway that lives may have been without any server. To the others it is then dead.
    cut_off: Cell<Option<Instant>>,
    /// Until when one may have had a server that doesn't answer. It takes seconds to find that out, and to tell the
    /// others of a member who has moved to it.
    misled: Cell<Option<Instant>>,
}

struct Resident {
    subject: String,
    url: String,
    away_since: Cell<Option<Instant>>,
    /// The end of its last absence that was longer than the grace.
    came_back: Cell<Option<Instant>>,
    connected: Cell<Option<Instant>>,
    list: RefCell<BTreeSet<String>>,
}

fn subjects(members: &Value) -> impl Iterator<Item = String> {
    members.as_array().into_iter().flatten().map(|member| member["subject"].as_str().unwrap().to_owned())
}

async fn enter(http: &Client, url: &str, subject: &str) -> Option<EventStream> {
    let request = http.get(format!("{url}{PATH}?topic=hall&presence=true")).bearer_auth(token(json!({"sub": subject})));
    unless_refused(request.send().await.ok()?).await.map(EventStream::read)
}

impl Room {
    /// One resident for each URL.
    pub fn new(urls: impl IntoIterator<Item = String>) -> Self {
        let residents = urls.into_iter().enumerate().map(|(place, url)| Resident {
            subject: format!("resident-{place}"),
            url,
            away_since: Some(Instant::now()).into(),
            came_back: None.into(),
            connected: None.into(),
            list: RefCell::default(),
        });
        Self { residents: residents.collect(), cut_off: None.into(), misled: None.into() }
    }

    /// Waits for `striking`, and takes note of what such a fault may do to a list.
    pub async fn allow_for(&self, fault: Fault, one_address: bool, striking: impl Future<Output = ()>) {
        let until = match fault {
            Fault::DropAll => &self.cut_off,
            // That address may lead to the faulty server again and again.
            Fault::DropOne | Fault::Pause | Fault::Split if one_address => &self.cut_off,
            Fault::DropOne | Fault::Pause | Fault::Split => &self.misled,
            Fault::Kill | Fault::Stop | Fault::FullDisk | Fault::Restore => return striking.await,
        };
        until.set(Some(Instant::now() + Duration::from_secs(3600)));
        striking.await;
        until.set(Some(Instant::now()));
    }

    /// Never ends. Visitors come to `url` until the last call.
    pub async fn live(&self, url: &str, ledger: &Ledger, is_last_call: &Cell<bool>) {
        let http = http();
        let visits = async {
            for number in (0..).take_while(|_| !is_last_call.get()) {
                let subject = format!("visitor-{number}");
                let (_stream, ()) = tokio::join!(timeout(VISIT, enter(&http, url, &subject)), sleep(VISIT));
            }
        };
        tokio::join!(visits, join_all(self.residents.iter().map(|resident| self.stay(&http, resident, ledger))));
    }

    pub async fn fill(&self) {
        let knows_all = |one: &Resident| self.residents.iter().all(|other| one.list.borrow().contains(&other.subject));
        eventually("the residents know of one another", async || self.residents.iter().all(knows_all)).await;
    }

    /// Once NATS is whole, every resident and every gateway comes to list the residents, and nobody else.
    pub async fn expect_exact_lists(&self, gateways: &[String]) {
        let wanted: BTreeSet<_> = self.residents.iter().map(|resident| resident.subject.clone()).collect();
        let (http, start) = (http(), Instant::now());
        loop {
            let mut lists: Vec<_> = self.residents.iter().map(|resident| resident.list.borrow().clone()).collect();
            for url in gateways {
                let answer = http.get(format!("{url}{LIST}")).bearer_auth(TOKEN).send().await.unwrap();
                lists.push(subjects(&answer.json::<Value>().await.unwrap()["members"]).collect());
            }
            if lists.iter().all(|list| *list == wanted) {
                return;
            }
            assert!(start.elapsed() < SETTLING, "the residents' lists, and then the gateways', are {lists:#?}");
            sleep(RETRY).await;
        }
    }

    async fn stay(&self, http: &Client, resident: &Resident, ledger: &Ledger) {
        loop {
            let mut stream = enter(http, &resident.url, &resident.subject).await;
            while let Some(event) = async { stream.as_mut()?.try_next().await }.await {
                match &*event.name {
                    "ready" => {
                        resident.connected.set(Some(Instant::now()));
                        if resident.away_since.take().is_some_and(|since| since.elapsed() > GRACE) {
                            resident.came_back.set(Some(Instant::now()));
                        }
                    }
                    "presence" => self.take_news(resident, &event.json(), ledger),
                    "reconnect" => expect_innocent(&event.json()),
                    _ => {}
                }
            }
            resident.away_since.set(resident.away_since.get().or(Some(Instant::now())));
            sleep(RETRY).await;
        }
    }

    fn take_news(&self, watcher: &Resident, news: &Value, ledger: &Ledger) {
        let before = watcher.list.take();
        let mut list = if news["members"].is_array() { subjects(&news["members"]).collect() } else { before.clone() };
        list.extend(subjects(&news["joined"]));
        for left in news["left"].as_array().into_iter().flatten() {
            assert!(list.remove(left.as_str().unwrap()), "{news} doesn't fit {before:?}");
        }
        assert!(news["count"] == list.len() && list.contains(&watcher.subject), "{news} after {before:?}");
        let is_within = |time: &Cell<Option<Instant>>, most| time.get().is_some_and(|time| time.elapsed() < most);
        for gone in self.residents.iter().filter(|one| before.contains(&one.subject) && !list.contains(&one.subject)) {
            let was_away = gone.away_since.get().is_some_and(|since| since.elapsed() > GRACE);
            let cause = match was_away || is_within(&gone.came_back, SETTLING) {
                true => "away for 5 s",
                false if is_within(&self.cut_off, SETTLING) => "a gateway was cut off",
                false if is_within(&self.misled, MOVE) && is_within(&gone.connected, MOVE) => {
                    "moved to a misled gateway"
                }
                false => panic!("{} was told that {} left, who didn't: {news}", watcher.subject, gone.subject),
            };
            ledger.count(format!("residents seen leaving: {cause}"), 1);
        }
        watcher.list.replace(list);
        ledger.count("lists of members checked", 1);
    }
}
