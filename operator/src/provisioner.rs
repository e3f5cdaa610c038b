//! The core of a reconcile: a spec and its Secrets in, a stream and a catalog entry out.

use std::{collections::BTreeSet, str::FromStr, sync::Arc};

use k8s_openapi::jiff::Timestamp;
use tidegate_core::{
    catalog,
    channel::ChannelConfig,
    feature::{self, Feature},
    names::ChannelId,
    nats::{Error, Nats},
};
use tidegate_crds::{Source, SseChannelSpec};
use tokio::sync::broadcast;
use tokio_util::task::AbortOnDropHandle;
use tracing::info;

use crate::{
    callbacks::Callbacks,
    catalog::{Catalog, Place, Writer},
    entry::{self, Secrets},
    problem::Problem,
    quota::{Admission, Claim, Declared, Limits, Listings, Quotas, Streams},
    roll::Roll,
    stream::{self, Health, Plan},
    tenant::Tenant,
    upkeep::{self, Notices},
};

const QUEUED_NOTICES: usize = 1024;

pub struct Settings {
    pub writer: Writer,
    /// For the buckets, and for streams whose channel doesn't say.
    pub default_replicas: usize,
    pub sources: Sources,
    pub callbacks: Callbacks,
    pub quotas: Quotas,
}

/// The streams that `spec.source` may name.
pub enum Sources {
    Any,
    Only(Vec<AllowedSource>),
}

/// Written `NAMESPACE:STREAM`.
#[derive(Clone, Debug)]
pub struct AllowedSource {
    namespace: String,
    stream: String,
}

impl FromStr for AllowedSource {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_stream = |name: &str| !name.is_empty() && !name.contains(['.', '*', '>', ' ']);
        match text.trim().split_once(':') {
            Some((namespace, stream)) if ChannelId::new(namespace, "any").is_ok() && is_stream(stream) => {
                Ok(Self { namespace: namespace.to_owned(), stream: stream.to_owned() })
            }
            _ => Err("write it as NAMESPACE:STREAM with no wildcard, such as shop:ORDERS"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub(crate) place: Place,
    /// A gateway that lacks one of these keeps the channel closed.
    pub(crate) needs: BTreeSet<Feature>,
    /// Empty when the channel is all that its spec says.
    pub problems: Vec<Problem>,
}

/// While it lives, it keeps the buckets in being. Every method may be repeated, or cut short, without harm.
pub struct Provisioner {
    nats: Nats,
    settings: Settings,
    pub(crate) catalog: Arc<Catalog>,
    roll: Arc<Roll>,
    listings: Listings,
    _upkeep: AbortOnDropHandle<()>,
}

impl Provisioner {
    pub fn start(nats: &Nats, settings: Settings) -> (Self, Notices) {
        let (catalog, (sender, notices)) = (Arc::new(Catalog::new(nats)), broadcast::channel(QUEUED_NOTICES));
        let (roll, replicas) = (Arc::<Roll>::default(), settings.default_replicas);
        let upkeep = tokio::spawn(upkeep::run(nats.clone(), catalog.clone(), roll.clone(), replicas, sender));
        let (listings, _upkeep) = (Listings::default(), AbortOnDropHandle::new(upkeep));
        (Self { nats: nats.clone(), settings, catalog, roll, listings, _upkeep }, Notices(notices))
    }

    /// Leaves the channel with an entry whatever its problems, since gateways answer 404 for one that has none.
    pub async fn apply(
        &self,
        id: &ChannelId,
        tenant: &Tenant,
        spec: &SseChannelSpec,
        secrets: &Secrets,
        quotas: &Declared,
    ) -> Result<Outcome, Error> {
        self.catalog.available().await?;
        let (mut entry, mut problems) = entry::resolve(self.nats.prefix(), id, spec, secrets);
        problems.extend(self.settings.callbacks.apply(id, spec, &mut entry));
        let admission = Admission {
            nats: &self.nats,
            catalog: &self.catalog,
            listings: &self.listings,
            channel: id,
            namespace_uid: tenant.uid(),
            limits: self.limits(id.namespace(), quotas),
        };
        entry.quota = admission.limits.on_gateways;
        let mut claim = Claim::default();
        let health = match &spec.source {
            Some(source) => self.attach(&admission, source, &mut entry, &mut claim).await,
            None => {
                let retention = spec.retention.clone().unwrap_or_default();
                let mut plan = Plan::new(id, tenant, &entry, retention, self.settings.default_replicas);
                entry.has_headroom = plan.has_headroom();
                stream::ensure(&self.nats, &admission, &mut plan).await
            }
        };
        match health {
            Ok(Health::Sound) => self.roll.add(&entry.stream),
            // On the roll, a source that is known to be missing would be missed anew at every call.
            Ok(Health::Flawed(problem @ Problem::SourceMissing { .. })) => problems.push(problem),
            Ok(Health::Flawed(problem)) => {
                self.roll.add(&entry.stream);
                problems.push(problem);
            }
            Ok(Health::Unusable(problem)) => {
                entry::close(&mut entry);
                problems.push(problem);
            }
            Err(error) => {
                // One stream that doesn't answer must neither hold up the marker, nor keep a lost Secret in force.
                if !problems.is_empty() || self.catalog.place(id).is_none() {
                    entry::close(&mut entry);
                    self.write(id, &entry).await?;
                }
                return Err(error);
            }
        }
        let max_payload = self.nats.client().max_payload();
        if spec.source.is_none() && entry.limits.max_event_size > max_payload as u64 {
            problems.push(Problem::EventsTooLarge { max_payload });
        }
        let place = self.write(id, &entry).await?;
        claim.settle();
        // After the entry, so that trouble with this bucket keeps no old rule in force.
        if spec.presence.is_some() {
            problems.extend(self.catalog.ensure_members(self.settings.default_replicas).await?);
        }
        Ok(Outcome { place, needs: feature::needed_by(&entry), problems })
    }

    /// For a channel whose spec can't be read. Nobody is served, since the part that we can't read may restrict access.
    pub(crate) async fn shut(&self, id: &ChannelId, problem: Problem, quotas: &Declared) -> Result<Outcome, Error> {
        let (mut entry, _) = entry::resolve(self.nats.prefix(), id, &SseChannelSpec::default(), &Secrets::new());
        entry.quota = self.limits(id.namespace(), quotas).on_gateways;
        Ok(Outcome { place: self.write(id, &entry).await?, needs: BTreeSet::new(), problems: vec![problem] })
    }

    /// Stops serving the channels that don't exist. Their streams stay.
    pub async fn prune(&self, exists: impl Fn(&ChannelId) -> bool) -> Result<(), Error> {
        for id in self.catalog.channels() {
            if !exists(&id) {
                self.catalog.remove(&id).await?;
                info!(channel = %id, "no longer serving a channel that is gone");
            }
        }
        Ok(())
    }

    /// Tells gateways that the catalog is complete, if all `channels` have an entry. Gives whether they are told.
    pub async fn complete(&self, channels: impl Fn() -> Vec<ChannelId>) -> Result<bool, Error> {
        self.catalog.complete(self.settings.writer, channels).await
    }

    pub async fn delete_stream(&self, id: &ChannelId, tenant: &Tenant) -> Result<(), Error> {
        stream::delete(&self.nats, id, tenant).await?;
        self.listings.forget(id.namespace()).await;
        Ok(())
    }

    pub(crate) async fn retain_stream(&self, id: &ChannelId, tenant: &Tenant, since: Timestamp) -> Result<(), Error> {
        stream::retain(&self.nats, id, tenant, since).await
    }

    pub(crate) fn limits(&self, namespace: &str, quotas: &Declared) -> Limits {
        self.settings.quotas.limits(namespace, quotas)
    }

    pub(crate) async fn streams(&self, namespace: &str, tenant: &Tenant) -> Result<Streams, Error> {
        Streams::list(&self.nats, namespace, tenant.uid()).await
    }

    /// A limit or a permission that NATS holds against the connection shows in a request only as a time-out.
    pub(crate) fn explain(&self, error: &Error) -> String {
        let complaint = self.nats.limit_reached().or_else(|| self.nats.complaint());
        complaint.map_or_else(|| error.to_string(), |complaint| format!("{error} ({complaint})"))
    }

    /// Points the entry at its source. One that isn't allowed is neither asked about nor named in the entry.
    async fn attach(
        &self,
        admission: &Admission<'_>,
        source: &Source,
        entry: &mut ChannelConfig,
        claim: &mut Claim,
    ) -> Result<Health, Error> {
        let (namespace, stream) = (admission.channel.namespace().to_owned(), source.stream.to_string());
        if stream.starts_with(&format!("KV_{}-", self.nats.prefix())) {
            let fault = "it is one of Tidegate's own buckets; name another stream".to_owned();
            return Ok(Health::Unusable(Problem::SourceUnusable { stream, fault }));
        }
        if let Sources::Only(allowed) = &self.settings.sources
            && !allowed.iter().any(|allowed| allowed.namespace == namespace && allowed.stream == stream)
        {
            return Ok(Health::Unusable(Problem::SourceNotAllowed { namespace, stream }));
        }
        *claim = match admission.of_source().await? {
            Ok(claim) => claim,
            Err(problem) => return Ok(Health::Unusable(problem)),
        };
        (entry.stream, entry.subject_prefix) = (stream, source.subject_prefix.to_string());
        stream::vet_source(&self.nats, source).await
    }

    async fn write(&self, id: &ChannelId, entry: &ChannelConfig) -> Result<Place, Error> {
        self.catalog.put(&id.key(), catalog::encode(entry)).await
    }
}
