//! Connections that carry five subscriptions each, beside plain ones.

use anyhow::Result;

use super::stage::Stage;
use super::{PUBLISHERS, Record};
use crate::load::Pace;
use crate::rig::Rig;
use crate::servers::Server;
use crate::servers::tidegate::{Options, Tidegate};

const SUBSCRIPTIONS: usize = 5;

pub fn run(rig: &Rig, record: Record) -> Result<()> {
    // Events go to the first `busy` channels in turn.
    let open = |is_shared, busy, connections| {
        let server = Tidegate::start(rig, Options { channels: Some(SUBSCRIPTIONS), ..Options::default() })?;
        let how = if is_shared { server.sharing()? } else { server.subscribing()? };
        let mut stage = Stage::new(rig, Box::new(server), busy)?;
        let growth = stage.grow_with(&stage.baseline()?, &[how], rig.scaled(connections))?;
        stage.publish(1, Pace::Count(busy as u64))?;
        anyhow::Ok((growth, stage))
    };
    // A baseline may have no shared connections.
    if rig.is_on_baseline {
        return Ok(());
    }
    for is_shared in [false, true] {
        record(open(is_shared, SUBSCRIPTIONS, 10_000)?.0)?;
    }
    for (is_shared, busy) in [(false, 1), (true, 1), (true, SUBSCRIPTIONS)] {
        record(open(is_shared, busy, 1000)?.1.burst(rig, PUBLISHERS)?)?;
    }
    Ok(())
}
