//! Where subscriptions meet presence: they make their subjects members, and are told of their rooms.

use tidegate_core::topic::Pattern;
use tracing::warn;

use super::{
    audience::{Audience, WRITE},
    connections::{Connections, Key},
    progress::ONE_WRITE,
};
use crate::{
    admission::access::Info,
    presence::{Attendance, MOST_SUBJECT_BYTES},
    process::log_allowance,
    protocol::{control_event::ControlEvent, ending::Ending},
};

/// Call when a subscription begins, and when its principal or the channel's presence has changed.
pub fn take_part(audience: &Audience, connections: &mut Connections, key: Key) {
    let ((_, subscription), channel) = (connections.get(key), &audience.channel.metrics.channel);
    let (permit, request) = (&subscription.permit, &audience.groups.get(subscription.membership).request);
    let topics: Vec<_> = request.filter.rooms(&permit.settings.config).map(Pattern::as_str).collect();
    let Some(principal) = permit.principal.as_ref().filter(|_| !permit.wants_all && !topics.is_empty()) else {
        subscription.attendance = None;
        return;
    };
    if matches!(principal.info.as_deref(), Some(Info::TooLarge))
        && let Some(line) = log_allowance::APP_FAULTS.take(channel, "info", ())
    {
        warn!(
            channel,
            skipped = line.skipped,
            "a member is shown without its info, which is over 1 KiB or 16 levels deep"
        );
    }
    let subject = principal.subject.as_deref().filter(|subject| subject.len() <= MOST_SUBJECT_BYTES);
    let attendance = subscription.attendance.get_or_insert_with(|| Box::new(Attendance::new(&audience.roster)));
    attendance.join(channel, &topics, subject.map(|subject| (subject, principal.info.as_deref().and_then(Info::json))));
    if request.encoding.shows_presence() {
        attendance.watch(channel, &topics, || audience.attention.wakers.waker(key));
    }
}

/// The first lists follow `ready`.
pub fn tell(audience: &mut Audience, connections: &mut Connections, key: Key) -> Result<(), Ending> {
    let (connection, subscription) = connections.get(key);
    while let Some(attendance) = &mut subscription.attendance
        && !(connection.link.is_blocked() || subscription.cursor.is_replaying())
        && let news = attendance.news(ONE_WRITE.bytes)
        && !news.is_empty()
    {
        audience.turn.work += WRITE + news.iter().map(String::len).sum::<usize>() / 2048;
        connection.say(news.into_iter().map(ControlEvent::Presence), &audience.channel.metrics, audience.turn.now)?;
    }
    Ok(())
}
