//! The pump's consumer, and the leader's word on the sequences that it skips.

use std::collections::VecDeque;

use crate::log::{ChannelLog, Consumer, Error, Item, StreamState};

pub struct Source {
    pub consumer: Box<dyn Consumer>,
    /// What had arrived when the leader was last asked about a skip. One answer then serves for all their skips.
    arrived: VecDeque<Result<Item, Error>>,
    /// That answer, until an item is taken that came later.
    pub after_arrival: Option<StreamState>,
    /// The item before the present one was a heartbeat.
    pub was_idle: bool,
}

impl Source {
    pub fn new(consumer: Box<dyn Consumer>) -> Self {
        Self { consumer, arrived: VecDeque::new(), after_arrival: None, was_idle: false }
    }

    /// The next item, if it has arrived. Call this before waiting on the consumer.
    pub fn try_next(&mut self) -> Option<Result<Item, Error>> {
        self.arrived.pop_front().or_else(|| {
            self.after_arrival = None;
            self.consumer.try_next()
        })
    }

    /// The stream as it was after the present item had been sent.
    pub async fn state(&mut self, log: &ChannelLog) -> Result<&StreamState, Error> {
        let stream = match self.after_arrival.take() {
            Some(stream) => stream,
            None => {
                while !self.consumer.is_between_pulls()
                    && !matches!(self.arrived.back(), Some(Err(_)))
                    && let Some(item) = self.consumer.try_next()
                {
                    self.arrived.push_back(item);
                }
                log.call(log.raw.state()).await?
            }
        };
        Ok(self.after_arrival.insert(stream))
    }
}
