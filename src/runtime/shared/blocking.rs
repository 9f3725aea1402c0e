//! Waiting on a plain thread.

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::buffer::Shared;
use crate::engine::Command;
use crate::time::{NEVER, duration};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn unparker() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}

thread_local!(static UNPARKER: Waker = unparker());

/// Polls until ready. The thread keeps those of the buffer's deadlines that no timer does.
pub(crate) fn block_on<T, R>(shared: &Shared<T>, mut poll: impl FnMut(&Waker) -> Poll<R>) -> R {
    let waker = UNPARKER.try_with(Waker::clone).unwrap_or_else(|_| unparker());
    loop {
        if let Poll::Ready(result) = poll(&waker) {
            return result;
        }
        match shared.view(|view| view.thread_deadline()) {
            NEVER => thread::park(),
            deadline => {
                thread::park_timeout(duration(deadline.saturating_sub(shared.timer.now())));
                shared.command(Command::Look);
            }
        }
    }
}
