//! What all handles of one buffer share: the core and the tuner behind their locks, the items, the
//! timer and the hooks.

mod blocking;
mod buffer;
mod hooks;
#[cfg(not(pushpace_loom))]
mod lock;
mod moment;
mod reporter;
mod stock;
mod sync;
mod tagger;
mod timer;
mod watchlist;

pub(super) use blocking::block_on;
pub(super) use buffer::{Abort, Shared, Tasks};
#[cfg(feature = "sim")]
pub(crate) use hooks::DiscardHook;
pub(super) use hooks::{Hooks, Supervision, shielded};
pub use moment::Moment;
pub(super) use reporter::Locate;
pub(super) use stock::{Done, Kept, Stock};
pub(super) use sync::{AtomicUsize, JoinSet, TIME_PASSES, is_parallel};
pub(super) use tagger::{Luggage, fingerprint};
pub(crate) use tagger::{Tagged, Tagger};
pub(super) use timer::{Observed, Timer};
pub(super) use watchlist::OpenCall;
