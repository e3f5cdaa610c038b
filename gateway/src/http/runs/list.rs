//! `GET …/runs`: a topic's runs, for its readers and its publishers.

use actix_web::HttpResponse;

use crate::{
    http::{answer::json_answer, call::Call},
    process::trace::Span,
    protocol::{filter::Filter, refusal::Refusal},
    runs,
    shares::Resource,
};

/// The most that a run takes in the list and in its answer.
const ENTRY_BYTES: usize = 512;

impl Call<'_> {
    pub(in crate::http) async fn list_runs(&self) -> Result<HttpResponse, Refusal> {
        let mut span = self.span("runs");
        let answer = self.make_list(&span).await;
        answer.inspect_err(|refusal| span.fail(refusal.kind.reason()))
    }

    async fn make_list(&self, span: &Span) -> Result<HttpResponse, Refusal> {
        let (query, topic) = (self.query(), self.run_topic()?);
        let (limit, before) = (query.limit()?, query.last("before")?.map(|before| before.parse()).transpose()?);
        let filter = Filter::of_runs(topic.as_str());
        // A reader's list holds a seat, as its poll would.
        let _seat = match self.offers(&self.settings.config.publish_tokens) {
            true => None,
            false => Some(self.take_seat(self.client(&self.admit_reader(&filter, span).await?.permit))?),
        };
        let mut held = self.channel.account.hold(Resource::Answers, 0);
        let feed = self.state.feed(&self.channel);
        let list = runs::list(&feed, topic.as_str(), before, limit, || held.grow(ENTRY_BYTES)).await?;
        self.wait_to_write().await;
        let mut text = serde_json::to_vec(&list).unwrap_or_default();
        text.push(b'\n');
        Ok(json_answer(text, held))
    }
}
