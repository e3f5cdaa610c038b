//! Does for manifest files what the operator does for a cluster.

use std::{collections::BTreeMap, time::Duration};

use anyhow::ensure;
use futures_util::{StreamExt, stream};
use tidegate_core::{
    names::ChannelId,
    nats::{Error, Nats},
};
use tidegate_operator::{
    Callbacks, Notices, Problem, Provisioner, Quotas, Settings, Sources, Tenant, Writer, quotas_among, secrets_among,
};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};
use tracing::warn;

use super::files::Files;

const POLL: Duration = Duration::from_millis(100);
const RESYNC: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);
const CONCURRENCY: usize = 16;
/// For gateways to send `close` before a stream goes from under them.
const DELETION_WAIT: Duration = Duration::from_millis(500);

struct Served {
    takes_its_stream_along: bool,
    problems: Vec<Problem>,
}

pub struct Keeper {
    nats: Nats,
    provisioner: Provisioner,
    notices: Notices,
    files: Files,
    served: BTreeMap<ChannelId, Served>,
    /// Whether what an earlier run left in the catalog has been cleared away.
    swept: bool,
    complaint: String,
    due: Instant,
}

impl Keeper {
    /// Waits for NATS, and writes nothing to it before it is known to be no operator's.
    pub async fn start(nats: &Nats, files: Files) -> anyhow::Result<Self> {
        let mut complaint = String::new();
        while let Err(error) = refuse_an_operators_catalog(nats).await? {
            let lacks_jetstream = nats.is_connected() && !nats.has_domain() && !nats.client().server_info().jetstream;
            ensure!(
                !lacks_jetstream,
                "JetStream is off at --nats-url: start nats-server with --jetstream, or for a leaf node give --nats-domain"
            );
            if nats.is_connected() {
                complain(&mut complaint, &error);
            }
            sleep(POLL).await;
        }
        let settings = Settings {
            writer: Writer::Dev,
            default_replicas: 1,
            sources: Sources::Any,
            callbacks: Callbacks::Local,
            quotas: Quotas::default(),
        };
        let (provisioner, notices) = Provisioner::start(nats, settings);
        let (nats, served, due) = (nats.clone(), BTreeMap::new(), Instant::now());
        Ok(Self { nats, provisioner, notices, files, served, swept: false, complaint, due })
    }

    /// Goes over every channel once, and gives those that are new. What fails is tried again soon.
    pub async fn pass(&mut self) -> anyhow::Result<Vec<ChannelId>> {
        let mut new = Vec::new();
        let outcome = match refuse_an_operators_catalog(&self.nats).await? {
            Ok(()) => self.provision(&mut new).await,
            Err(error) => Err(error),
        };
        match &outcome {
            Ok(()) => self.complaint.clear(),
            Err(error) => complain(&mut self.complaint, error),
        }
        self.due = Instant::now() + if outcome.is_ok() { RESYNC } else { RETRY };
        Ok(new)
    }

    /// Waits until another pass is called for.
    pub async fn changed(&mut self) {
        let mut polls = interval(POLL);
        polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        polls.reset();
        loop {
            tokio::select! {
                _ = self.notices.next() => self.due = Instant::now(),
                _ = polls.tick() => {
                    if self.files.poll() || self.due <= Instant::now() {
                        return;
                    }
                }
            }
        }
    }

    async fn provision(&mut self, new: &mut Vec<ChannelId>) -> Result<(), Error> {
        let (provisioner, files, channels) = (&self.provisioner, &self.files, self.files.channels());
        let outcomes = stream::iter(channels.values()).map(|channel| async move {
            let secrets = secrets_among(files.secrets(), channel);
            let quotas = quotas_among(files.quotas(), channel.id.namespace());
            (channel, provisioner.apply(&channel.id, &Tenant::Files, &channel.spec, &secrets, &quotas).await)
        });
        let mut failure = Ok(());
        for (channel, outcome) in outcomes.buffered(CONCURRENCY).collect::<Vec<_>>().await {
            let Ok(outcome) = outcome.inspect_err(|error| failure = Err(error.clone())) else { continue };
            let known = self.served.get(&channel.id).map(|served| &served.problems);
            for problem in outcome.problems.iter().filter(|problem| known.is_none_or(|known| !known.contains(problem)))
            {
                warn!(channel = %channel.id, reason = problem.reason(), "{problem}");
            }
            new.extend(known.is_none().then(|| channel.id.clone()));
            let takes_its_stream_along = channel.spec.takes_its_stream_along();
            self.served.insert(channel.id.clone(), Served { takes_its_stream_along, problems: outcome.problems });
        }

        // A stranger that turns up later is another `tidegate dev`'s, which would only put it back.
        provisioner.prune(|id| channels.contains_key(id) || self.swept && !self.served.contains_key(id)).await?;
        self.swept = true;
        provisioner.complete(|| channels.keys().copied().cloned().collect()).await?;
        let doomed =
            self.served.iter().filter(|(id, served)| served.takes_its_stream_along && !channels.contains_key(id));
        for (index, (id, _)) in doomed.enumerate() {
            if index == 0 {
                sleep(DELETION_WAIT).await;
            }
            provisioner.delete_stream(id, &Tenant::Files).await?;
        }
        self.served.retain(|id, _| channels.contains_key(id));
        failure
    }
}

/// The inner error is NATS's, and passes.
async fn refuse_an_operators_catalog(nats: &Nats) -> anyhow::Result<Result<(), Error>> {
    let kept = Writer::Operator.keeps_catalog(nats).await;
    ensure!(
        !matches!(kept, Ok(true)),
        "an operator keeps the channels under the prefix {} on this NATS, and `tidegate dev` would remove them: \
         give it another --prefix, or serve those channels with `tidegate gateway`",
        nats.prefix()
    );
    Ok(kept.map(drop))
}

fn complain(last: &mut String, error: &Error) {
    if *last != error.to_string() {
        *last = error.to_string();
        warn!(%error, "can't set the channels up; still trying");
    }
}
