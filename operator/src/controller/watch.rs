//! The watches on one namespace, or on all, and the queue of reconciles that they feed.

use std::{convert::Infallible, future::ready, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, Stream, StreamExt, stream};
use k8s_openapi::{NamespaceResourceScope, api::core::v1::Secret};
use kube::{
    Api, Client, Resource,
    core::PartialObjectMeta,
    runtime::{
        Controller, WatchStreamExt,
        controller::{self, Action},
        reflector::{self, ObjectRef, Store, store::Writer},
        watcher::{self, Event, watcher},
    },
};
use parking_lot::Mutex;
use tidegate_core::names::ChannelId;
use tokio::{
    sync::{Notify, mpsc},
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    binding,
    cause::with_cause,
    finalizer,
    leader::Leader,
    quotas,
    reconcile::reconcile,
    resource::Channel,
    turns::{self, Turns},
};

/// Above what the namespaces share, so that one that has just got work finds room.
const CONCURRENCY: u16 = 2 * turns::SHARED as u16;
/// A channel that waits for its turn is woken by the one before it. This is in case that one vanishes first.
const TURN_WAIT: Duration = Duration::from_secs(30);
/// A Secret's metadata can hold all its data in an annotation, so a list is read a little at a time.
const PAGE_SIZE: u32 = 100;
/// Rights that were granted along with the operator's start may take a moment.
const RIGHTS_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Scope {
    namespace: Option<String>,
    store: Store<Channel>,
    /// Drained at once into the controller's queue, which holds each channel once.
    wakes: mpsc::UnboundedSender<ObjectRef<Channel>>,
    signals: Arc<Signals>,
    turns: Arc<Mutex<Turns>>,
}

#[derive(Default)]
struct Signals {
    listed: CancellationToken,
    refused: CancellationToken,
    quotas_known: CancellationToken,
    changed: Notify,
}

/// The ends of a scope that its watch takes.
pub struct Ends(Writer<Channel>, mpsc::UnboundedReceiver<ObjectRef<Channel>>);

fn reference(id: &ChannelId) -> ObjectRef<Channel> {
    ObjectRef::new(id.name()).within(id.namespace())
}

impl Scope {
    pub fn new(namespace: Option<String>) -> (Self, Ends) {
        let ((store, writer), (wakes, woken)) = (reflector::store(), mpsc::unbounded_channel());
        (Self { namespace, store, wakes, signals: Arc::default(), turns: Arc::default() }, Ends(writer, woken))
    }

    pub fn covers(&self, id: &ChannelId) -> bool {
        self.namespace.as_ref().is_none_or(|namespace| namespace == id.namespace())
    }

    /// Until then, an absent channel proves nothing.
    pub fn is_listed(&self) -> bool {
        self.signals.listed.is_cancelled()
    }

    /// Waits for the list, but not for a namespace that refuses it, as one does that has been deleted.
    pub async fn settled(&self) {
        let refused = async {
            self.signals.refused.cancelled().await;
            sleep(RIGHTS_WAIT).await;
        };
        tokio::select! {
            () = self.signals.listed.cancelled() => {}
            () = refused, if self.namespace.is_some() => {}
        }
    }

    pub fn get(&self, id: &ChannelId) -> Option<Arc<Channel>> {
        self.store.get(&reference(id))
    }

    pub fn channels(&self, pick: impl Fn(&Channel) -> bool) -> Vec<ChannelId> {
        self.store.state().iter().filter(|channel| pick(channel)).filter_map(|channel| channel.id()).collect()
    }

    pub fn wake(&self, id: &ChannelId) {
        let _ = self.wakes.send(reference(id));
    }

    pub async fn run(&self, Ends(writer, mut woken): Ends, leader: Arc<Leader>, held: Option<&str>) {
        let (changed, signals) = (leader.clone(), self.signals.clone());
        let channels = watcher(self.api::<Channel>(&leader.client), config())
            .default_backoff()
            .modify(Channel::slim)
            .reflect(writer)
            .inspect(move |event| {
                match event {
                    Ok(Event::InitDone) => signals.listed.cancel(),
                    Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.is_forbidden() => {
                        signals.refused.cancel();
                    }
                    _ => {}
                }
                signals.changed.notify_one();
                if matches!(event, Ok(Event::Delete(_) | Event::InitDone)) {
                    changed.sweep.notify_one();
                }
            });
        // A list reaches the store only when it is whole, so its channels are woken then and not one by one.
        let store = self.store.clone();
        let channels = logged(channels, "SseChannels (is the CRD installed?)").flat_map(move |event| {
            stream::iter(match event {
                Event::Apply(channel) => vec![channel],
                Event::InitDone => store.state().iter().map(|channel| Channel::clone(channel)).collect(),
                _ => Vec::new(),
            })
        });
        let reconciles = Controller::for_stream(channels.map(Ok), self.store.clone())
            .with_config(controller::Config::default().concurrency(CONCURRENCY))
            .reconcile_on(stream::poll_fn(move |context| woken.poll_recv(context)))
            .run(
                |channel, leader| self.clone().take_turn(channel, leader).map(Ok::<_, Infallible>),
                |_, _, _| Action::await_change(),
                leader.clone(),
            );
        tokio::join!(
            reconciles.for_each(|_| ready(())),
            self.follow_secrets(&leader),
            self.follow_quotas(&leader),
            self.hold(&leader, held)
        );
    }

    async fn take_turn(self, channel: Arc<Channel>, leader: Arc<Leader>) -> Action {
        // Otherwise a new leader would let waiting channels in, and take the quotas out of the catalog for a moment.
        self.signals.quotas_known.cancelled().await;
        let Some(id) = channel.id() else { return reconcile(channel, leader).await };
        if !self.turns.lock().begin(&id) {
            return Action::requeue(TURN_WAIT);
        }
        let action = reconcile(channel, leader).await;
        let next = self.turns.lock().end(&id, |id| self.get(id).is_some());
        next.iter().for_each(|id| self.wake(id));
        action
    }

    async fn follow_quotas(&self, leader: &Leader) {
        // One role grants both lists. So from here on, a refusal isn't that of rights that are still on their way.
        self.signals.listed.cancelled().await;
        quotas::follow(
            &leader.quotas,
            &leader.provisioner,
            self.api(&leader.client),
            &self.signals.quotas_known,
            |namespace| {
                let affected = leader.ledger.select(|id, record| {
                    record.stale |= id.namespace() == namespace;
                    id.namespace() == namespace
                });
                affected.iter().for_each(|id| self.wake(id));
            },
        )
        .await;
    }

    async fn hold(&self, leader: &Leader, binding: Option<&str>) {
        let Some(name) = binding else { return };
        self.signals.listed.cancelled().await;
        let is_needed = || self.store.find(|channel| finalizer::is_on(channel) || !channel.is_deleting()).is_some();
        binding::hold(self.api(&leader.client), name, is_needed, &self.signals.changed).await;
    }

    async fn follow_secrets(&self, leader: &Leader) {
        let secrets = watcher(self.api::<PartialObjectMeta<Secret>>(&leader.client), config()).default_backoff();
        let mut secrets = pin!(logged(secrets, "Secrets"));
        while let Some(event) = secrets.next().await {
            let affected = match event {
                Event::Apply(secret) | Event::Delete(secret) => self.channels(|channel| {
                    channel.metadata.namespace == secret.metadata.namespace
                        && channel.secret_names().any(|name| secret.metadata.name.as_deref() == Some(name))
                }),
                // A list doesn't say what was deleted while the watch was down.
                Event::InitDone => self.channels(|channel| channel.secret_names().next().is_some()),
                Event::Init | Event::InitApply(_) => continue,
            };
            for id in affected {
                leader.ledger.of(&id).stale = true;
                self.wake(&id);
            }
        }
    }

    fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self, client: &Client) -> Api<K> {
        match &self.namespace {
            Some(namespace) => Api::namespaced(client.clone(), namespace),
            None => Api::all(client.clone()),
        }
    }
}

fn config() -> watcher::Config {
    watcher::Config::default().page_size(PAGE_SIZE)
}

fn logged<T>(events: impl Stream<Item = watcher::Result<T>>, what: &'static str) -> impl Stream<Item = T> {
    let complain = move |error: &watcher::Error| warn!(error = with_cause(error), "can't watch {what}");
    events.filter_map(move |event| ready(event.inspect_err(complain).ok()))
}
