//! A pushpace consumer through a day, in the simulator.

use std::time::Duration;

use pushpace::sim::{Broker, Call, Job, Reply, Simulation, Source};
use pushpace::{Builder, Error};

use super::model::{Day, Store};

pub fn run(day: &Day, seed: u64, buffer: Builder<Job>) -> Result<Store, Error> {
    let mut store = Store::new(day, seed);
    let jobs: Vec<_> = store.messages.iter().map(|message| day.job(message)).collect();
    let insert = |call: &Call| {
        let rows: Vec<_> = call.jobs().map(|(row, _)| row as usize).collect();
        let (took, answer) = store.call(call.now(), &rows);
        match day.result(answer) {
            Ok(()) => Reply::success(took),
            Err(error) => Reply::failure(took, error),
        }
    };
    let simulation = Simulation::new(buffer).source(Source::Pull(Broker::new(day.round_trip)));
    simulation.timer_tick(Duration::from_millis(1)).run_with(jobs, insert, |_| {})?;
    Ok(store)
}
