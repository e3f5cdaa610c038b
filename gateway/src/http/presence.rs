//! `GET /channels/{namespace}/{name}/presence`, and what presence asks of a stream before it opens.

use actix_web::HttpResponse;

use super::{Call, answer::json_answer};
use crate::{
    admission::access::Pass,
    presence::MOST_SUBJECT_BYTES,
    process::trace::Span,
    protocol::{
        refusal::{Kind, Refusal},
        subscription::{Subscription, no_room},
    },
    shares::Resource,
};

impl Call<'_> {
    pub(super) async fn members(&self) -> Result<HttpResponse, Refusal> {
        let mut span = self.span("presence");
        let answer = self.list_members(&span).await;
        answer.inspect_err(|refusal| span.fail(refusal.kind.reason()))
    }

    async fn list_members(&self, span: &Span) -> Result<HttpResponse, Refusal> {
        let (state, topics) = (self.state(), self.query().subscription()?.topics);
        if !self.has_publish_token() {
            self.admit(&self.terms, &topics, Some(span)).await?;
        }
        let Some(presence) = &self.terms.config.presence else {
            return Err(Kind::NotFound.because("the channel has no presence: add presence to its spec"));
        };
        let topic = match &*topics {
            [topic] if presence.covers(topic) => topic,
            _ => return Err(no_room("this route takes exactly one topic", presence)),
        };
        self.room_to_write().await;
        let list = state.presence.list(&self.channel.metrics.channel, topic.as_str()).await?;
        let held = self.channel.account.take(Resource::Answers, list.len())?;
        Ok(json_answer(list.into_bytes(), held))
    }

    /// `asked` has the topics as the request named them.
    pub(super) async fn check_presence(&self, asked: &Subscription, pass: Option<&Pass>) -> Result<(), Refusal> {
        let (presence, subject) = (&self.state().presence, pass.and_then(|pass| pass.subject.as_deref()));
        if let Some((subject, _)) = subject.zip(asked.rooms(&self.terms.config).next()) {
            if subject.len() > MOST_SUBJECT_BYTES {
                return Err(Kind::Forbidden
                    .because(format_args!("a member's subject has a limit of {MOST_SUBJECT_BYTES} bytes")));
            }
            let rooms = asked.rooms(&self.terms.config).count();
            presence.check_room(&self.channel.metrics.channel, &self.channel.account, rooms)?;
        }
        if asked.presence { presence.loaded().await } else { Ok(()) }
    }
}
