//! The lock around a core, and around its tuner.
//!
//! It is held for tens of nanoseconds, so parking a thread would cost far more than waiting. A
//! waiter backs off for longer each time, which lets the holder pass a run of items while the
//! core stays in its cache. If the holder has been preempted, the waiter yields to it. It never
//! sleeps, since its thread is a runtime's.

use std::{hint, thread};

use spin::mutex::SpinMutex;
pub(crate) use spin::mutex::SpinMutexGuard as MutexGuard;

const FIRST_SPINS: u32 = 32;
const DOUBLINGS: u32 = 4;

/// On cache lines of its own, so that reading its neighbours does not disturb its holder.
#[repr(align(128))]
pub(crate) struct Mutex<T>(SpinMutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(SpinMutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.wait())
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        (!self.0.is_locked()).then(|| self.0.try_lock())?
    }

    #[cold]
    fn wait(&self) -> MutexGuard<'_, T> {
        let mut attempts = 0;
        loop {
            if attempts <= DOUBLINGS {
                (0..FIRST_SPINS << attempts).for_each(|_| hint::spin_loop());
            } else {
                thread::yield_now();
            }
            attempts = attempts.saturating_add(1);
            if let Some(guard) = self.try_lock() {
                return guard;
            }
        }
    }
}
