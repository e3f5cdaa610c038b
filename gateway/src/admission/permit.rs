//! On what grounds a stream, a poll or an upload was let in, and whether those still hold. No I/O.

use std::sync::Arc;

use tidegate_core::topic::Pattern;

use super::{
    access::{Authorization, Principal, Revoked},
    need::{Action, Need},
    settings::Settings,
    writers,
};
use crate::{
    process::clock,
    protocol::{
        ending::Ending,
        refusal::{Kind, Reconnect, Refusal},
    },
};

pub struct Permit {
    /// The channel's settings when it was last checked.
    pub settings: Arc<Settings>,
    /// `None` for a writer, and on an anonymous channel.
    pub principal: Option<Box<Principal>>,
    pub key_generation: u32,
    /// The reader named no topic, so it follows its grants when they change.
    pub wants_all: bool,
    /// The reader asked for its rooms' members, whether or not the channel had presence then.
    pub wants_presence: bool,
}

/// The channel as it is now.
pub struct Present<'a> {
    pub settings: &'a Arc<Settings>,
    pub key_generation: u32,
    /// May be left out for a permit with no principal.
    pub revoked: Option<&'a Revoked>,
}

pub enum Recheck {
    Stands,
    /// The rules or the keys have changed, and this is what the same token gets now.
    Readmitted(Authorization),
    /// A new key set is on its first fetch, so nothing can be said yet.
    AwaitsKeys,
}

/// Why a permit no longer holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lapse {
    /// The channel is no longer served, and its streams end like this.
    Retired(Ending),
    Revoked,
    Maintenance,
    RunsRemoved,
    PublishRemoved,
    TokenExpired,
    AccessChanged,
}

impl Permit {
    /// Whether the same request would be let in now. It asks no app, and checks no signature.
    ///
    /// `admitted` gives the time since which a revocation hits the principal even if its token claims to be newer.
    pub fn recheck(
        &self,
        present: &Present<'_>,
        need: Need<'_>,
        admitted: impl FnOnce() -> u64,
    ) -> Result<Recheck, Lapse> {
        let (config, before) = (&present.settings.config, &self.settings.config);
        present.settings.retired.map_or(Ok(()), |ending| Err(Lapse::Retired(ending)))?;
        present.check_revocations(self.principal.as_deref(), admitted)?;
        match need {
            Need::Write(..) if Arc::ptr_eq(present.settings, &self.settings) => Ok(Recheck::Stands),
            Need::Write(Action::Upload, _) if config.runs.is_none() => Err(Lapse::RunsRemoved),
            Need::Write(action, caller) if writers::allows(config, action, caller) => Ok(Recheck::Stands),
            Need::Write(action, _) if action != Action::Revoke && config.publish_tokens.is_none() => {
                Err(Lapse::PublishRemoved)
            }
            Need::Write(..) => Err(Lapse::AccessChanged),
            Need::Read { .. } if config.maintenance_retry_ms.is_some() => Err(Lapse::Maintenance),
            Need::Read { filter, .. } if filter.with_markers && config.runs.is_none() => Err(Lapse::RunsRemoved),
            Need::Read { .. } if present.key_generation == 0 => Ok(Recheck::AwaitsKeys),
            Need::Read { filter, .. } if self.wants_presence && !filter.rooms(before).eq(filter.rooms(config)) => {
                Err(Lapse::AccessChanged)
            }
            Need::Read { asked, .. } => self.recheck_access(present, asked),
        }
    }

    fn recheck_access(&self, present: &Present<'_>, asked: &[Pattern]) -> Result<Recheck, Lapse> {
        let (gate, principal) = (&present.settings.gate, self.principal.as_deref());
        let has_expired = principal.is_some_and(|principal| principal.expires <= clock::unix_ms());
        let is_honoured = Arc::ptr_eq(gate, &self.settings.gate) && present.key_generation == self.key_generation
            || gate.app().zip(principal).is_some_and(|(app, principal)| app.honours(principal));
        if is_honoured && !has_expired {
            return Ok(Recheck::Stands);
        }
        let lapse = if has_expired { Lapse::TokenExpired } else { Lapse::AccessChanged };
        let authorization = gate.readmit(principal, asked).ok_or(lapse)?;
        // Another claim may name the subject now.
        present.check_revocations(authorization.principal.as_deref(), || u64::MAX)?;
        Ok(Recheck::Readmitted(authorization))
    }

    /// Notes that it has been checked against the channel as it is now, and gives the settings that it had.
    pub fn update(&mut self, present: &Present<'_>) -> Arc<Settings> {
        self.key_generation = present.key_generation;
        std::mem::replace(&mut self.settings, present.settings.clone())
    }
}

impl Present<'_> {
    pub fn check_revocations(
        &self,
        principal: Option<&Principal>,
        admitted: impl FnOnce() -> u64,
    ) -> Result<(), Lapse> {
        let is_hit = self.revoked.zip(principal).is_some_and(|(revoked, principal)| revoked.hits(principal, admitted));
        if is_hit { Err(Lapse::Revoked) } else { Ok(()) }
    }
}

impl Lapse {
    /// The ending that tells this to an open stream.
    pub fn ending(self) -> Ending {
        match self {
            Self::Retired(ending) => ending,
            Self::Revoked => Ending::Revoked,
            Self::Maintenance => Ending::Reconnect(Reconnect::Maintenance),
            Self::TokenExpired => Ending::Reconnect(Reconnect::TokenExpired),
            Self::RunsRemoved | Self::PublishRemoved | Self::AccessChanged => {
                Ending::Reconnect(Reconnect::AccessChanged)
            }
        }
    }

    /// As a request is answered. `principal` is the permit's.
    pub fn refusal(self, principal: Option<&Principal>) -> Refusal {
        let cause = match self {
            Self::Revoked if principal.is_some_and(|principal| principal.token().is_none()) => {
                return Kind::Unauthorized.because("the subject was revoked after the app was asked");
            }
            Self::Revoked => return Kind::Unauthorized.because("the token was revoked: get a newer one"),
            Self::Maintenance => return Reconnect::Maintenance.because("the channel is under maintenance"),
            Self::Retired(Ending::ChannelDeleted) => "the channel was deleted",
            Self::Retired(_) => return Reconnect::Unavailable.because("the channel has moved to another stream"),
            Self::RunsRemoved => "runs was taken out of the channel's spec",
            Self::PublishRemoved => "publish was taken out of the channel's spec",
            Self::TokenExpired => "the token expired",
            Self::AccessChanged => "the token was withdrawn",
        };
        Kind::Unauthorized.because(format_args!("{cause} while this request was under way"))
    }
}
