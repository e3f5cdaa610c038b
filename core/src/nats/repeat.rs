//! Repeats of an idempotency key. While the first message with a key is being replicated, a cluster refuses the next
//! one, where a single server calls it a duplicate. Asking again gives the single server's answer.

use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use tokio::time::{Instant, sleep};

use super::{Ack, Error, Nats, Outgoing};

const KEY_IN_PROCESS: u32 = 10158;
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub(super) fn is_early(outcome: &Result<Ack, Error>) -> bool {
    matches!(outcome, Err(Error::Refused { code: KEY_IN_PROCESS, .. }))
}

impl Outgoing {
    pub(super) fn has_key(&self) -> bool {
        self.headers.as_ref().is_some_and(|headers| headers.get(NATS_MESSAGE_ID).is_some())
    }

    pub(super) fn copy_if_keyed(&self) -> Option<Self> {
        self.has_key().then(|| self.clone())
    }
}

impl Nats {
    /// Sends again those of `keyed` whose place in `outcomes` says that they came early.
    pub(super) async fn settle_repeats(
        &self,
        mut keyed: Vec<(usize, Outgoing)>,
        outcomes: &mut [Result<Ack, Error>],
        deadline: Instant,
    ) {
        let mut pause = Duration::from_millis(1);
        loop {
            keyed.retain(|(place, _)| is_early(&outcomes[*place]));
            if keyed.is_empty() || Instant::now() + pause >= deadline {
                break;
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            let again = self.send_all(keyed.iter().map(|(_, message)| message.clone()).collect(), deadline).await;
            for ((place, _), outcome) in keyed.iter().zip(again) {
                // The first message may have been stored, so "nothing was sent" would mislead.
                outcomes[*place] = outcome.map_err(|error| match error {
                    Error::Disconnected => Error::ConnectionLost,
                    Error::Congested => Error::TimedOut,
                    error => error,
                });
            }
        }
        for (place, _) in keyed {
            outcomes[place] = Err(Error::Interrupted("NATS is still storing an event with the same key".to_owned()));
        }
    }
}
