//! `GET /channels/{namespace}/{name}/presence`, and what presence asks of a stream before it opens.

use actix_web::HttpResponse;

use super::{answer::json_answer, call::Call};
use crate::{
    admission::access::Principal,
    presence::MOST_SUBJECT_BYTES,
    process::trace::Span,
    protocol::{
        refusal::{Kind, Refusal},
        request::{ReadRequest, no_room},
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
        let (state, filter) = (self.state, self.query().read_request()?.filter);
        if !self.offers(&self.settings.config.publish_tokens) {
            self.admit_reader(&filter, span).await?;
        }
        let Some(presence) = &self.settings.config.presence else {
            return Err(Kind::NotFound.because("the channel has no presence: add presence to its spec"));
        };
        let topic = match &*filter.topics {
            [topic] if presence.covers(topic) => topic,
            _ => return Err(no_room("this route takes exactly one topic", presence)),
        };
        self.wait_to_write().await;
        let list = state.presence.list(&self.channel.metrics.channel, topic.as_str()).await?;
        let held = self.channel.account.take(Resource::Answers, list.len())?;
        Ok(json_answer(list.into_bytes(), held))
    }

    /// `asked` has the topics as the request named them.
    pub(super) async fn check_presence(
        &self,
        asked: &ReadRequest,
        principal: Option<&Principal>,
    ) -> Result<(), Refusal> {
        let (presence, subject) = (&self.state.presence, principal.and_then(|principal| principal.subject.as_deref()));
        if let Some((subject, _)) = subject.zip(asked.filter.rooms(&self.settings.config).next()) {
            if subject.len() > MOST_SUBJECT_BYTES {
                return Err(Kind::Forbidden
                    .because(format_args!("a member's subject has a limit of {MOST_SUBJECT_BYTES} bytes")));
            }
            let rooms = asked.filter.rooms(&self.settings.config).count();
            presence.check_capacity(&self.channel.metrics.channel, &self.channel.account, rooms)?;
        }
        if asked.encoding.shows_presence() { presence.loaded().await } else { Ok(()) }
    }
}
