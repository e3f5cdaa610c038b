//! A gateway with no HTTP and no sockets: the real admission, feed and fan-out, on a simulated log.

use std::{net::Ipv4Addr, rc::Rc, sync::Arc, time::Duration};

use serde_json::json;
use tidegate_core::{
    bucket::{Change, Record},
    catalog,
    secret::TokenHash,
};
use tokio::{
    task::yield_now,
    time::{Instant, timeout_at},
};

use super::setup::{IDLE_TIMEOUT, PREFIX, Setup, pick};
use crate::{
    admission::{
        Admission, Admitted, Caller, Need,
        access::{Credentials, Gate, Login, callback::App},
        limits::{Capacity, Client},
    },
    catalog::{Catalog, channel::Channel},
    fanout::{Fanout, NewConnection, NewSubscription},
    feed::{Feed, Memory},
    link::{Way, pipe::Pipe},
    log::{
        EventLog,
        simulated::{Server, SimulatedLog, Wire},
    },
    presence::Roster,
    process::{descriptors::Descriptors, trace::Span},
    protocol::{
        poll_answer::PollAnswer,
        query::Query,
        refusal::{Reconnect, Refusal},
    },
    reading::{self, Gathered, Place},
};

pub struct Gateway {
    pub wire: Arc<Wire>,
    pub log: Arc<dyn EventLog>,
    pub admission: Arc<Admission>,
    pub memory: Arc<Memory>,
    pub fanout: Rc<Fanout>,
    catalog: Catalog,
    channel: Arc<Channel>,
}

struct Anonymous;

impl Caller for Anonymous {
    fn credentials(&self, _: &Gate) -> Result<Option<Credentials>, Refusal> {
        Ok(None)
    }

    fn login(&self, _: &App) -> Result<Login, Refusal> {
        Ok(Login::default())
    }

    fn offers_one_of(&self, _: &[TokenHash]) -> bool {
        false
    }

    fn offers_a_token(&self) -> Result<bool, Refusal> {
        Ok(false)
    }
}

fn serve(catalog: &Catalog, name: &str, has_runs: bool) -> Arc<Channel> {
    let config = json!({
        "stream": name, "subjectPrefix": PREFIX, "access": "anonymous", "heartbeatMs": 5000, "heartbeatMode": "event",
        "retryMs": 1000, "cors": tidegate_core::channel::Cors::default(), "limits": {"maxEventSize": 65536},
        "transient": (name == "board").then(|| json!({"topics": ["typing.>"]})),
        "runs": has_runs.then(|| json!({"idleTimeoutMs": IDLE_TIMEOUT.as_millis()})),
    });
    let value = catalog::encode(&serde_json::from_value(config).unwrap());
    catalog
        .apply(Change::Put { key: format!("shop.{name}"), record: Record { revision: 1, value, age: Duration::ZERO } });
    catalog.find(&format!("shop/{name}")).unwrap()
}

impl Gateway {
    pub fn start(server: &Arc<Server>, setup: &Setup) -> Rc<Self> {
        let (wire, capacity) = (Wire::new(server), Arc::new(Capacity::new(1000)));
        let descriptors =
            Descriptors { limit: 1000, for_streams: 1000, for_public: 1000, for_admin: 1000, for_nats: 0 };
        let (catalog, roster) = (Catalog::new(&capacity), Roster::new(&capacity.shares));
        let admission = Arc::new(Admission::new(capacity, descriptors, 0));
        Rc::new(Self {
            log: Arc::new(SimulatedLog { wire: wire.clone(), is_behind_leaf: setup.is_behind_leaf }),
            wire,
            fanout: Fanout::new(&admission, &roster),
            admission,
            memory: Arc::new(Memory::new(setup.ring_bytes)),
            channel: serve(&catalog, "orders", setup.has_runs),
            catalog,
        })
    }

    pub fn feed(&self) -> Arc<Feed> {
        self.channel.feed(&self.memory, |_| self.log.clone())
    }

    /// Serves another channel too, whose feed reads this server. On the one named `board`, `typing.>` is transient.
    pub fn add_channel(&self, name: &str, server: &Arc<Server>) -> Arc<Channel> {
        let channel = serve(&self.catalog, name, false);
        channel.feed(&self.memory, |_| Arc::new(SimulatedLog { wire: Wire::new(server), is_behind_leaf: false }));
        channel
    }

    /// `None` if the query names a run, and there is none.
    pub async fn subscription(
        &self,
        channel: &Arc<Channel>,
        query: &str,
        id: Option<&str>,
    ) -> Result<Option<NewSubscription>, Refusal> {
        let settings = channel.settings.load_full();
        let request = Query(query).read_request_with_run(settings.config.runs.as_ref()).unwrap();
        self.admission.drain.refuse_once_begun()?;
        let need = Need::Read { asked: &request.filter.topics, filter: &request.filter };
        let Admitted { permit, topics } = channel.entrance(&self.admission, &settings).admit(&Anonymous, need).await?;
        let (request, feed) = (request.with_topics(topics), channel.feed(&self.memory, |_| self.log.clone()));
        let Place::At(cursor, gap) = reading::open(&feed, &request, id).await? else { return Ok(None) };
        Ok(Some(NewSubscription {
            channel: channel.clone(),
            feed,
            request,
            permit,
            cursor,
            gap,
            id: id.map(Into::into),
        }))
    }

    /// Gives the client's end of a connection that holds this many unread bytes.
    pub fn connect(&self, subscription: NewSubscription, capacity: usize) -> Pipe {
        let (ours, theirs) = Pipe::pair(capacity);
        self.open(Way::Whole(ours.into()), subscription);
        theirs
    }

    pub fn open(&self, way: Way, subscription: NewSubscription) {
        let (address, limits) = (Ipv4Addr::LOCALHOST.into(), &subscription.permit.settings.config.limits);
        let seat = subscription.channel.seats.take(limits, Client::new(None, address)).unwrap();
        let span = Span::server("subscribe", "", None);
        self.fanout.open(NewConnection { way, seat, span, address, user_agent: "" }, subscription);
    }

    pub async fn stream(&self, query: &str, id: Option<&str>) -> Result<Option<Pipe>, Refusal> {
        let subscription = self.subscription(&self.channel, query, id).await?;
        Ok(subscription.map(|subscription| self.connect(subscription, pick(&[150, 4096, 1 << 20]))))
    }

    /// As the poll route does it, but for access, which doesn't change here.
    pub async fn poll(
        &self,
        query: &str,
        id: Option<&str>,
        limit: usize,
        wait: Duration,
    ) -> Result<Option<PollAnswer>, Refusal> {
        let (deadline, subscription) = (Instant::now() + wait, self.subscription(&self.channel, query, id).await?);
        let Some(NewSubscription { feed, request, cursor, gap, .. }) = subscription else { return Ok(None) };
        let mut gathered = Gathered::new(&feed, cursor, gap);
        loop {
            gathered.gather(&feed, &request, limit).await?;
            if gathered.has_news() || Instant::now() >= deadline {
                return Ok(Some(gathered.finish().0));
            }
            feed.starvation().map_or(Ok(()), |starvation| Err(Reconnect::Unavailable.because(starvation.detail)))?;
            let Some(wait) = gathered.cursor.wait(&feed, &request.filter) else {
                yield_now().await;
                continue;
            };
            drop(timeout_at(deadline, wait.woken()).await);
            gathered.cursor.end_wait(wait);
        }
    }
}
