//! The lock, the counters and the clock, which loom replaces under `--cfg pushpace_loom`.

#[cfg(pushpace_loom)]
pub(crate) use modelled::*;
#[cfg(not(pushpace_loom))]
pub(crate) use real::*;

#[cfg(not(pushpace_loom))]
mod real {
    pub(crate) use crate::runtime::shared::lock::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::AtomicUsize;

    pub(crate) const TIME_PASSES: bool = true;
}

#[cfg(pushpace_loom)]
mod modelled {
    pub(crate) use loom::sync::MutexGuard;
    pub(crate) use loom::sync::atomic::AtomicUsize;

    /// So no claim lapses, and no timer can make up for a lost wake-up.
    pub(crate) const TIME_PASSES: bool = false;

    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
        }
    }
}
