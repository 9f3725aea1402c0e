//! Random days at a broker, judged by the time from publishing to storing, on tokio's paused clock.

mod case;
mod clocks;
mod consumer;
mod forecasts;
mod goals;
#[path = "../../cli/src/day/model.rs"]
mod model;
mod monitor;
#[path = "../../cli/src/day/plain.rs"]
mod plain;
#[path = "../../cli/src/day/simulated.rs"]
mod simulated;
mod sizes;
