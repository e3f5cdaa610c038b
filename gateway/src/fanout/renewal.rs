//! Asks the app again before a grant of its runs out, so that the stream can stay open.

use std::task::{Context, Poll, Waker};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};

use super::connections::Key;
use crate::{
    admission::{Admission, Entrance, Permit, access::Authorization},
    catalog::channel::Channel,
    protocol::{filter::Filter, refusal::Refusal},
    shares::Standing,
};

/// The calls that are under way. The bound on a channel's calls to its app is theirs too.
pub struct Renewals {
    calls: FuturesUnordered<LocalBoxFuture<'static, Renewal>>,
    waker: Waker,
}

pub struct Renewal {
    pub key: Key,
    /// The key may be another connection's by now.
    pub connection: u64,
    pub answer: Result<Authorization, Refusal>,
}

impl Renewals {
    pub fn new(waker: Waker) -> Self {
        Self { calls: FuturesUnordered::new(), waker }
    }

    /// Tells whether the permit had a renewal coming.
    pub fn begin(
        &mut self,
        (key, connection): (Key, u64),
        permit: &mut Permit,
        filter: &Filter,
        admission: &Admission,
        channel: &Channel,
    ) -> bool {
        let lease =
            permit.principal.as_mut().and_then(|principal| principal.lease()).filter(|lease| lease.renew_at.is_some());
        let Some((lease, app)) = lease.zip(permit.settings.gate.app().cloned()) else { return false };
        lease.renew_at = None;
        let (login, asked) = (lease.login.clone(), if permit.wants_all { [].into() } else { filter.topics.clone() });
        let context =
            Entrance { standing: Standing::Known, ..channel.entrance(admission, &permit.settings) }.call_context(0);
        let call = async move { Renewal { key, connection, answer: app.admit(login, &asked, context).await } };
        self.calls.push(call.boxed_local());
        self.waker.wake_by_ref();
        true
    }

    pub fn finished(&mut self) -> Option<Renewal> {
        if self.calls.is_empty() {
            return None;
        }
        let Poll::Ready(renewal) = self.calls.poll_next_unpin(&mut Context::from_waker(&self.waker)) else {
            return None;
        };
        renewal
    }
}
