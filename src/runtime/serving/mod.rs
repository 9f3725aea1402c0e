//! The ways out of a buffer: guards in the user's own loop, or a pool of workers.

mod batches;
mod call;
mod guard;
mod handler;
mod input;
mod pool;
mod receiver;
mod slots;
mod work;
mod worker;

pub(super) use batches::miscount;
pub use batches::{BatchOutput, PerItem};
pub use call::attempt;
pub use guard::{Guard, Slot};
pub use handler::HandlerOutput;
pub use receiver::Receiver;
#[cfg(feature = "tower")]
pub(super) use slots::finish;
pub(super) use work::Work;
