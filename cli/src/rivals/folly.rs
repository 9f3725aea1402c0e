//! CoDel as folly adapts it to servers.

use std::time::Duration;

use pushpace::policy::{Admission, Context, Offered, Policy, Start, Starting};

use super::WhenFull;

/// An interval is overloaded if even the least wait in the one before was above the target. While
/// it is, items that have waited twice the target are discarded.
#[derive(Clone, Debug)]
pub struct FollyCoDel {
    target: Duration,
    interval: Duration,
    lifo_when_overloaded: bool,
    interval_ends: Duration,
    least_wait: Option<Duration>,
}

impl FollyCoDel {
    pub const TARGET: Duration = Duration::from_millis(5);
    pub const INTERVAL: Duration = Duration::from_millis(100);

    pub fn new(target: Duration, interval: Duration, lifo_when_overloaded: bool) -> Self {
        Self { target, interval, lifo_when_overloaded, interval_ends: interval, least_wait: None }
    }
}

impl Policy for FollyCoDel {
    fn name(&self) -> &str {
        "folly"
    }

    fn on_offer(&mut self, cx: &mut Context<'_, Offered>) -> Admission {
        WhenFull::Reject.answer(cx)
    }

    fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
        if cx.now() >= self.interval_ends {
            let is_overloaded = self.least_wait.take().is_some_and(|least| least > self.target);
            cx.set_max_wait(is_overloaded.then(|| self.target.saturating_mul(2)));
            cx.set_newest_first(is_overloaded && self.lifo_when_overloaded);
            self.interval_ends = cx.now().saturating_add(self.interval);
        }
        let wait = cx.queue_wait();
        self.least_wait = Some(self.least_wait.map_or(wait, |least| least.min(wait)));
        Start::run()
    }
}
