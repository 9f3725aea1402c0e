//! What all handles of one buffer share: the engine behind its lock, the timer and the hooks.

mod blocking;
mod buffer;
mod hooks;
#[cfg(not(pushpace_loom))]
mod lock;
mod moment;
mod sync;
mod tagger;
mod timer;

pub(super) use blocking::block_on;
pub(super) use buffer::{Core, Shared, Tasks};
#[cfg(feature = "sim")]
pub(crate) use hooks::DiscardHook;
pub(super) use hooks::{Copier, Hooks, Supervision, shielded};
pub use moment::Moment;
pub(super) use sync::{AtomicUsize, JoinSet, is_parallel};
pub(crate) use tagger::Tagger;
pub(super) use tagger::fingerprint;
pub(super) use timer::Observed;
