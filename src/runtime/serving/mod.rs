//! The ways out of a buffer: guards in the user's own loop, or a pool of workers.

mod call;
mod guard;
mod handler;
mod pool;
mod receiver;
mod slots;
mod work;
mod worker;

pub use guard::{Guard, Slot};
pub use handler::HandlerOutput;
pub use receiver::Receiver;
#[cfg(feature = "tower")]
pub(super) use slots::finish;
