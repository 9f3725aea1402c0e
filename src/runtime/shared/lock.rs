//! The lock around a core, and around its tuner.
//!
//! It is held for tens of nanoseconds, so parking a thread would cost far more than waiting. What
//! costs most is moving the core from one processor's cache to another's. So in a flood, a waiter keeps
//! away for a while from a thread that is taking the lock over and over. If the holder has been preempted,
//! the waiter yields to it. It never sleeps, since its thread is a runtime's.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::{hint, thread};

use spin::mutex::SpinMutex;
pub(crate) use spin::mutex::SpinMutexGuard as MutexGuard;

/// A spin takes 10 to 40 ns, so a waiter keeps away for 1 µs at first and some 150 µs at most.
const FIRST_SPINS: u32 = 64;
const DOUBLINGS: u32 = 6;
/// A thread that takes the lock once in this many spins has little else to do.
const SPINS_PER_TURN: u32 = 48;

/// On cache lines of its own, so that reading its neighbours does not disturb its holder.
#[repr(C, align(128))]
pub(crate) struct Mutex<T> {
    /// How often it has been taken. Only its holder writes this.
    turns: AtomicU32,
    is_flooded: AtomicBool,
    inner: SpinMutex<T>,
}

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            turns: AtomicU32::new(0),
            is_flooded: AtomicBool::new(false),
            inner: SpinMutex::new(value),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        let guard = self.inner.try_lock().unwrap_or_else(|| self.wait());
        self.turns.store(self.turns.load(Relaxed).wrapping_add(1), Relaxed);
        guard
    }

    pub(crate) fn set_flooded(&self, is_flooded: bool) {
        self.is_flooded.store(is_flooded, Relaxed);
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        (!self.inner.is_locked()).then(|| self.inner.try_lock())?
    }

    #[cold]
    fn wait(&self) -> MutexGuard<'_, T> {
        for doubling in (0..=DOUBLINGS).take_while(|_| self.is_flooded.load(Relaxed)) {
            let (before, spins) = (self.turns.load(Relaxed), FIRST_SPINS << doubling);
            (0..spins).for_each(|_| hint::spin_loop());
            if self.turns.load(Relaxed).wrapping_sub(before) <= spins / SPINS_PER_TURN {
                break;
            }
        }
        loop {
            for _ in 0..FIRST_SPINS * 4 {
                if let Some(guard) = self.try_lock() {
                    return guard;
                }
                hint::spin_loop();
            }
            thread::yield_now();
        }
    }
}
