//! Predictions from measurements and the model, and their score.
//!
//! Every snapshot carries a [`Forecast`]. Its [`Prediction`] is for the next item, or for a
//! message published now; its two [`LongRun`] forecasts are for the load as it is now, kept up for ever.
//! The [`Score`] and the [`Fit`] say how far to trust them. [`Health`] is the buffer's state in one
//! word, and its [`Diagnosis`] says why.

mod backlog;
mod calibration;
mod capacity;
mod clock;
mod depth;
mod diagnosis;
mod experience;
mod fit;
mod forecaster;
mod health;
mod history;
mod long_run;
mod prediction;
mod remark;
mod score;
mod situation;
mod staffing;
mod summary;
mod tracker;

pub(crate) use depth::{deepest_on_time, deepest_within};
pub use diagnosis::Diagnosis;
pub use fit::Fit;
pub(crate) use forecaster::{Forecaster, Method, retry_after};
pub use health::Health;
pub use long_run::LongRun;
pub use prediction::Prediction;
pub use score::{Coverage, Score};
pub(crate) use situation::{BatchCosts, GateState, Servers, Situation, SourceCondition, Survey};
pub(crate) use staffing::workers_for;
pub use summary::Forecast;
