//! Asks the app again before a grant of its runs out, so that the stream can stay open.

use std::task::{Context, Poll, Waker};

use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};

use super::subscriber::Subscriber;
use crate::{
    admission::access::{Admission, callback::Occasion},
    catalog::channel::Channel,
    protocol::{refusal::Refusal, subscription::Subscription},
    shares::Standing,
    state::GatewayState,
};

/// Those under way. The bound on their places is theirs too.
pub struct Renewals {
    calls: FuturesUnordered<LocalBoxFuture<'static, Renewal>>,
    waker: Waker,
}

pub struct Renewal {
    pub key: u32,
    /// The key may be another subscriber's by now.
    pub connection: u64,
    pub answer: Result<Admission, Refusal>,
}

impl Renewals {
    pub fn new(waker: Waker) -> Self {
        Self { calls: FuturesUnordered::new(), waker }
    }

    /// Tells whether the subscriber had a renewal coming.
    pub fn begin(
        &mut self,
        (key, subscriber): (u32, &mut Subscriber),
        subscription: &Subscription,
        state: &GatewayState,
        channel: &Channel,
    ) -> bool {
        let (permit, connection) = (&mut subscriber.permit, subscriber.connection);
        let lease = permit.pass.as_mut().and_then(|pass| pass.lease()).filter(|lease| lease.renew_at.is_some());
        let Some((lease, app)) = lease.zip(permit.terms.gate.app().cloned()) else { return false };
        lease.renew_at = None;
        let (login, asked) =
            (lease.login.clone(), if permit.wants_all { [].into() } else { subscription.topics.clone() });
        let (account, metrics, descriptors) = (channel.account.clone(), channel.metrics.clone(), state.descriptors);
        let occasion =
            Occasion { account, standing: Standing::Known, metrics, descriptors, traceparent: None, not_before: 0 };
        let call = async move { Renewal { key, connection, answer: app.admit(login, &asked, occasion).await } };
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
