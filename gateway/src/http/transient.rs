//! The part of a publish that is never stored.

use super::{batch::Publication, call::Call};
use crate::{
    process::{clock, trace::Span},
    protocol::refusal::{Kind, Refusal},
    transient::{MOST_BYTES, Parcel, Record},
};

/// Transient events that have been admitted, and that nobody has been given yet.
pub(super) struct Outbound<'a> {
    call: &'a Call<'a>,
    records: Vec<Record<'a>>,
    /// None if this gateway has no reader for them.
    parcels: Vec<Parcel>,
    _span: Span,
}

pub(super) fn check_size(event: &Publication) -> Result<(), Refusal> {
    match event.data.len() as u64 {
        ..=MOST_BYTES => Ok(()),
        _ => Err(Kind::TooLarge.because(format_args!("a transient event has a limit of {} KiB", MOST_BYTES >> 10))),
    }
}

impl Call<'_> {
    /// `by` is the subscriber who publishes them, if one does.
    pub(super) fn admit_transient<'a>(
        &'a self,
        events: &'a [Publication],
        by: Option<&'a str>,
    ) -> Result<Outbound<'a>, Refusal> {
        let (channel, time) = (&self.channel, clock::unix().as_micros() as u64);
        let record = |Publication { topic, name, data, .. }: &'a Publication| Record {
            channel: &channel.metrics.channel,
            time,
            topic: topic.as_str(),
            name: name.as_deref(),
            by,
            data,
        };
        let records: Vec<_> = events.iter().map(record).collect();
        let mut span = self.span("publish");
        span.set("tidegate.transient", || records.len() as i64);
        let parcels = match channel.mailboxes.are_all_closed() {
            true => Ok(Vec::new()),
            false => Parcel::pack(records.iter().copied(), &channel.account),
        };
        let parcels = parcels.and_then(|parcels| self.state.relay.admit(&records, &channel.account).map(|()| parcels));
        let parcels = parcels.inspect_err(|refusal| span.fail(refusal.kind.reason()))?;
        Ok(Outbound { call: self, records, parcels, _span: span })
    }
}

impl Outbound<'_> {
    /// This gateway's readers come first.
    pub fn send(self) {
        let Call { state, fanout, channel, .. } = self.call;
        fanout.deliver_transient(channel, self.parcels);
        state.relay.send(&self.records);
        channel.metrics.transient_events.add("published", self.records.len());
    }
}
