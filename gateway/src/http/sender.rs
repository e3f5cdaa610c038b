//! A publish by a subscriber. Its body is read before it is admitted, since a batch's topics are part of what is asked.

use std::{collections::BTreeSet, net::Ipv4Addr};

use actix_web::{HttpResponse, http::header};
use tidegate_core::topic::Pattern;

use super::{
    batch::{self, Publication},
    body::{Payload, stranger},
    call::Call,
    caller::{self, Sources},
    cors, publisher,
};
use crate::{
    admission::{Lapse, limits::Client},
    log::format::own_key,
    protocol::{
        refusal::{Kind, Refusal},
        request::MAX_FILTERS,
    },
    shares::Resource,
};

const BODY: (&str, usize) = ("a publish without the channel's publish token", 256 << 10);
const NO_ORIGIN: &str = "for a publish, a cookie, or a proxy's or a browser's own login, counts only with an Origin";

impl Call<'_> {
    pub(super) fn is_from_subscriber(&self) -> bool {
        self.settings.config.subscriber_publishing.is_some() && !self.offers(&self.settings.config.publish_tokens)
    }

    pub(super) async fn publish_as_subscriber(
        &self,
        is_batch: bool,
        payload: &mut Payload,
    ) -> Result<HttpResponse, Refusal> {
        let account = &self.channel.account;
        let single = if is_batch { self.check_batch_head().map(|()| None)? } else { Some(self.publication()?) };
        // Or requests that never send their bodies would keep the channel's readers out.
        self.head.take();
        let body = stranger::read(self.request, payload, account, BODY).await?;
        let _head = account.take(Resource::Heads, caller::weight(self.request) + body.len())?;

        // The channel may have been edited while the body came.
        let call = self.as_sender();
        let limit = call.settings.config.limits.max_event_size;
        let mut events = match single {
            Some(event) => vec![call.with_body(event, body)?],
            None => account.offload_if_large(body.len(), move || batch::parse(&body, limit)).await?,
        };
        let subject = call.admit_sender(&events).await?;
        let _request = self.state.admission.drain.write()?;
        for Publication { key, .. } in &mut events {
            *key = key.take().map(|key| own_key(&subject, &key));
        }
        match events.pop_if(|_| !is_batch) {
            Some(event) => call.publish_one(event, Some(&subject)).await,
            None => call.publish_all(events, Some(&subject)).await,
        }
    }

    /// The same request, under the channel's present settings and a publish's rule for cookies.
    fn as_sender(&self) -> Self {
        let call = Call::new(self.state, self.fanout, self.request, self.channel.clone());
        let no_ambient = match self.request.headers().contains_key(header::ORIGIN) {
            true => cors::why_no_cookies(self.request, &call.settings.config.cors),
            false => Some(NO_ORIGIN),
        };
        Call { sources: Sources { no_ambient, ..self.sources }, ..call }
    }

    /// Gives the subscriber's subject, and spends its rate.
    async fn admit_sender(&self, events: &[Publication]) -> Result<Box<str>, Refusal> {
        let topics: BTreeSet<_> = events.iter().map(|event| event.topic.as_str()).collect();
        // It is admitted as their reader, so it may name as many as a subscription may.
        if !(1..=MAX_FILTERS).contains(&topics.len()) {
            return Err(Kind::BadRequest.because(format_args!("a subscriber's batch has 1 to {MAX_FILTERS} topics")));
        }
        let topics: Vec<Pattern> = topics.into_iter().filter_map(|topic| topic.parse().ok()).collect();
        let (config, rate) = (&self.settings.config, self.settings.publisher_rate.as_ref());
        self.settings.retired.map_or(Ok(()), |ending| Err(Lapse::Retired(ending).refusal(None)))?;
        let rate = rate.ok_or_else(|| {
            Kind::Unauthorized
                .because("publish.subscribers was taken out of the channel's spec while this request was under way")
        })?;
        let subject = self.entrance().admit_sender(self, &topics).await.map_err(|refusal| match refusal.kind {
            Kind::Unauthorized
                if config.publish_tokens.is_some()
                    && publisher::offered(self.request).next().is_some()
                    && caller::header(self.request, header::ORIGIN).is_none() =>
            {
                refusal.kind.because(format_args!("{}. It isn't the channel's publish token either", refusal.detail))
            }
            _ => refusal,
        })?;
        rate.spend(Client::new(Some(&subject), Ipv4Addr::UNSPECIFIED.into()), events.len()).map(|()| subject)
    }
}
