//! The ways out of a buffer: guards in the user's own loop, or a pool of workers.

mod alarm;
mod batches;
mod call;
mod guard;
mod handler;
mod pool;
mod receiver;
mod slots;
mod work;
mod worker;

pub use batches::{BatchOutput, PerItem};
pub(super) use batches::{Batched, miscount};
pub use call::attempt;
pub use guard::{Guard, Slot};
pub use handler::HandlerOutput;
pub use receiver::Receiver;
pub(super) use slots::CallInput;
#[cfg(feature = "tower")]
pub(super) use slots::{Taken, take};
pub(super) use work::{Plain, Work};
