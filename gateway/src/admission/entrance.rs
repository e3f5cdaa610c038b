//! The one way into a channel.

use std::sync::Arc;

use tidegate_core::{names::ChannelId, topic::Pattern};

use super::{
    access::{
        Authorization, Principal, Revocations,
        callback::{App, CallContext},
    },
    backlog::Backlog,
    drain::Drain,
    limits::Capacity,
    need::{Caller, Need},
    permit::{Lapse, Permit},
    settings::Settings,
    writers,
};
use crate::{
    metrics::ChannelMetrics,
    process::{clock, descriptors::Descriptors, trace::Span},
    protocol::refusal::{Kind, Reconnect, Refusal},
    shares::{self, Account, Standing},
};

/// The longest user id that an event names as its sender.
const MOST_SENDER_BYTES: usize = 512;

/// What the whole gateway goes by when it lets callers in, or sends them away.
pub struct Admission {
    pub drain: Drain,
    pub capacity: Arc<Capacity>,
    pub backlog: Backlog,
    pub descriptors: Descriptors,
    pub revocations: Arc<Revocations>,
}

/// The way into one channel, for one request.
pub struct Entrance<'a> {
    pub admission: &'a Admission,
    pub channel: &'a ChannelId,
    pub account: &'a Arc<Account>,
    pub metrics: &'a Arc<ChannelMetrics>,
    pub settings: &'a Arc<Settings>,
    /// `Known` for a caller that is in already, and must be admitted anew.
    pub standing: Standing,
    pub span: Option<&'a Span>,
}

pub struct Admitted {
    pub permit: Permit,
    /// Exactly what a reader may be given. A writer has none.
    pub topics: Box<[Pattern]>,
}

impl Admission {
    /// `prefix_bytes` is the length of the install's prefix.
    pub fn new(capacity: Arc<Capacity>, descriptors: Descriptors, prefix_bytes: usize) -> Self {
        let revocations = Arc::new(Revocations::new(prefix_bytes, &capacity.shares));
        Self { drain: Drain::default(), capacity, backlog: Backlog::default(), descriptors, revocations }
    }
}

impl Entrance<'_> {
    /// It may fetch the channel's keys, or ask its app.
    pub async fn admit(&self, caller: &dyn Caller, need: Need<'_>) -> Result<Admitted, Refusal> {
        let (settings, key_generation) = (self.settings.clone(), self.settings.gate.key_generation());
        let (Authorization { topics, principal, .. }, wants_all) = match need {
            Need::Read { asked, .. } => (Box::pin(self.authorize_reader(caller, asked)).await?, asked.is_empty()),
            Need::Write(action, _) if writers::allows(&settings.config, action, caller) => {
                (Authorization::to_read([].into(), None), false)
            }
            Need::Write(action, _) => return Err(writers::refusal(&settings.config, action, caller)),
        };
        Ok(Admitted {
            permit: Permit { settings, principal, key_generation, wants_all, wants_presence: false },
            topics,
        })
    }

    /// For a subscriber that publishes to these topics. It is admitted as their reader first. Gives its subject.
    pub async fn admit_sender(&self, caller: &dyn Caller, topics: &[Pattern]) -> Result<Box<str>, Refusal> {
        let authorization = self.authorize_reader(caller, topics).await?;
        let subject = match authorization.principal.as_ref().and_then(|principal| principal.subject.as_ref()) {
            None => {
                Err("a subscriber needs a user id to publish: the claim sub, or the subject of the app's answer"
                    .to_owned())
            }
            Some(subject) if subject.len() > MOST_SENDER_BYTES => {
                Err(format!("the user id of a subscriber that publishes has a limit of {MOST_SENDER_BYTES} bytes"))
            }
            Some(subject) => Ok(subject.clone()),
        };
        let subject = subject.map_err(|detail| Kind::Forbidden.because(detail))?;
        self.settings.gate.check_publishing(&authorization).map(|()| subject)
    }

    /// For a call to the channel's app. An answer whose call began before `not_before` isn't shared.
    pub fn call_context(&self, not_before: u64) -> CallContext {
        CallContext {
            account: self.account.clone(),
            standing: self.standing,
            metrics: self.metrics.clone(),
            descriptors: self.admission.descriptors,
            traceparent: self.span.and_then(Span::as_parent),
            not_before,
        }
    }

    /// Checks access, and then that the channel is open to readers at present.
    async fn authorize_reader(&self, caller: &dyn Caller, asked: &[Pattern]) -> Result<Authorization, Refusal> {
        let authorization = match &*self.settings.gate {
            gate if let Some(app) = gate.app() => {
                // Maintenance may well be the app's own.
                self.vet(None)?;
                Box::pin(self.ask(app, caller, asked)).await?
            }
            gate if gate.takes_tokens() => gate.admit(caller.credentials(gate)?.as_ref(), asked).await?,
            gate => gate.admit(None, asked).await?,
        };
        self.vet(authorization.principal.as_deref())?;
        if authorization.principal.is_some() {
            shares::promote();
        }
        Ok(authorization)
    }

    async fn ask(&self, app: &Arc<App>, caller: &dyn Caller, asked: &[Pattern]) -> Result<Authorization, Refusal> {
        let (login, arrived) = (caller.login(app)?, clock::unix_ms());
        let authorization = app.admit(login.clone(), asked, self.call_context(0)).await?;
        match authorization.principal.as_deref() {
            // The answer was another request's, and its subject may have signed in again since.
            Some(principal) if principal.issued < arrived && self.is_revoked(principal) => {
                app.admit(login, asked, self.call_context(arrived)).await
            }
            _ => Ok(authorization),
        }
    }

    /// What can turn away a reader whose token or grant is good.
    fn vet(&self, principal: Option<&Principal>) -> Result<(), Refusal> {
        match principal {
            Some(_) if !self.admission.revocations.loaded.is_cancelled() => {
                Err(Reconnect::Unavailable.because("this gateway hasn't read the revocations yet"))
            }
            Some(found) if self.is_revoked(found) => Err(Lapse::Revoked.refusal(principal)),
            _ if self.settings.config.maintenance_retry_ms.is_some() => Err(Lapse::Maintenance.refusal(principal)),
            _ => Ok(()),
        }
    }

    fn is_revoked(&self, principal: &Principal) -> bool {
        self.admission.revocations.refuses(self.channel, principal)
    }
}
