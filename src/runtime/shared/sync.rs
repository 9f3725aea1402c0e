//! The locks, the counters, the tasks and the clock, which loom replaces under `--cfg pushpace_loom`.

#[cfg(pushpace_loom)]
pub(crate) use modelled::*;
#[cfg(not(pushpace_loom))]
pub(crate) use real::*;

#[cfg(not(pushpace_loom))]
mod real {
    pub(crate) use crate::runtime::shared::lock::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::AtomicUsize;

    pub(crate) use parking_lot::Mutex as ParkingMutex;
    use tokio::runtime::{Handle, RuntimeFlavor};

    pub(crate) type JoinSet = tokio::task::JoinSet<()>;

    pub(crate) const TIME_PASSES: bool = true;

    /// Whether the caller's runtime has threads of its own.
    pub(crate) fn is_parallel() -> bool {
        Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread
    }
}

#[cfg(pushpace_loom)]
mod modelled {
    use futures_util::future::{AbortHandle, abortable};
    pub(crate) use loom::sync::MutexGuard;
    pub(crate) use loom::sync::atomic::AtomicUsize;

    /// So no claim lapses, and no timer can make up for a lost wake-up.
    pub(crate) const TIME_PASSES: bool = false;

    pub(crate) fn is_parallel() -> bool {
        true
    }

    /// Each task is a thread. As with tokio's, dropping the set aborts them.
    #[derive(Default)]
    pub(crate) struct JoinSet(Vec<(AbortHandle, Option<loom::thread::JoinHandle<()>>)>);

    impl JoinSet {
        pub(crate) fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
            let (task, abort) = abortable(task);
            let thread = loom::thread::Builder::new().stack_size(1 << 16);
            self.0.push((abort, thread.spawn(|| _ = loom::future::block_on(task)).ok()));
        }

        pub(crate) async fn join_next(&mut self) -> Option<()> {
            self.0.pop()?.1?.join().ok()
        }

        pub(crate) fn try_join_next(&mut self) -> Option<()> {
            None
        }
    }

    impl Drop for JoinSet {
        fn drop(&mut self) {
            self.0.iter().for_each(|(abort, _)| abort.abort());
        }
    }

    pub(crate) use Mutex as ParkingMutex;

    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn set_flooded(&self, _: bool) {}

        pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock().ok()
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
        }
    }
}
