//! Why an upload's body wasn't stored to its end.

use crate::{
    log::Error,
    protocol::{
        refusal::{Kind, Reconnect, Refusal},
        run::Conflict,
    },
    runs::Halt,
};

pub enum Failure {
    Refused(Refusal),
    /// The event stream has a line that shows that its source has failed.
    SourceFailed(Refusal),
    EndsInsideALine(Refusal),
    Conflict(Conflict),
    Halted(Halt),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Halt> for Failure {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Failed(error) => Self::Refused(failed(error)),
            halt => Self::Halted(halt),
        }
    }
}

pub fn failed(error: Error) -> Refusal {
    match error {
        Error::TooLarge => Kind::TooLarge.because(error),
        error => Reconnect::Unavailable.because(error),
    }
}

/// For a request that has not got its run yet, which only NATS can halt.
pub fn not_begun(halt: Halt) -> Refusal {
    match halt {
        Halt::Failed(error) => failed(error),
        Halt::Ended(_) | Halt::TakenOver => Reconnect::Unavailable.because("the run has changed meanwhile"),
    }
}
