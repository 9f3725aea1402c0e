//! What a buffer does when there is too much.
//!
//! | Policy | When there is too much |
//! |---|---|
//! | [`Block`] (the default) | The sender waits for room |
//! | [`Reject`] | The item comes back with a retry hint |
//! | [`DropIncoming`] | The arriving item is discarded |
//! | [`DropOldest`] | The oldest waiting item is discarded |
//! | [`Fail`] | The stream ends with an error |
//! | [`DelayInputRate`] | Admissions are spaced by the last service time |
//! | [`Pace`] | The sender waits for room at a depth that the model chooses |
//! | [`Shed`] | What would be late is discarded |
//! | [`CoDel`] | A standing queue is discarded from its head |
//!
//! A [`Pushback`] rule combines with any of them, and [`Policy`] lets you write your own.

mod block;
mod budget;
mod codel;
mod context;
mod decision;
mod delay_input_rate;
mod drop_incoming;
mod drop_oldest;
mod fail;
mod hooks;
mod pace;
mod pushback;
mod reject;
mod scaler;
mod shed;

pub use block::Block;
pub use codel::CoDel;
pub use context::{Admitted, Configuring, Context, Finished, Offered, Starting, Ticked};
pub(crate) use context::{BatchRoom, Controls, View};
pub(crate) use decision::Answer;
pub use decision::{Admission, Start};
pub use delay_input_rate::DelayInputRate;
pub use drop_incoming::DropIncoming;
pub use drop_oldest::DropOldest;
pub use fail::Fail;
pub use hooks::Policy;
pub use pace::Pace;
pub use pushback::Pushback;
pub use reject::Reject;
pub use scaler::Scaling;
pub(crate) use scaler::{FromOrigin, Scaler};
pub use shed::Shed;
