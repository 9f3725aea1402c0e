//! The engine alone, one step at a time, for what a driver blurs: who is woken, and when.

mod counting;
mod flooding;
mod ordering;
mod timing;
mod waking;

use super::tags::Lane;
use super::*;
use crate::policy::{Block, Configuring, Context};
use crate::time::{MILLISECOND as MS, NEVER, SECOND, duration};

/// A waker is the number of whoever waits.
type Core = Engine<u32, u32>;

/// Sets its controls once, and otherwise blocks.
struct Fixed(fn(&mut Context<'_, Configuring>));

impl Policy for Fixed {
    fn name(&self) -> &str {
        "fixed"
    }

    fn accepts_sampling(&self) -> bool {
        true
    }

    fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
        self.0(cx);
        Ok(())
    }
}

const PACED: Fixed = Fixed(|cx| cx.set_spacing(duration(10 * MS)));

fn sized(workers: usize, capacity: usize) -> Settings {
    Settings { workers, capacity, ..Settings::default() }
}

fn keyed(workers: usize, capacity: usize, key_capacity: usize) -> Settings {
    let mut settings = sized(workers, capacity);
    (settings.tagged.key, settings.key_capacity) = (true, Some(key_capacity));
    settings
}

fn key(key: u64) -> Tags {
    Tags { key: Some(key), ..Tags::NONE }
}

fn under(policy: impl Policy, settings: Settings) -> Core {
    Engine::new(settings, Box::new(policy), None).unwrap()
}

fn blocking(settings: Settings) -> Core {
    under(Block::new(), settings)
}

impl Core {
    fn take_effects(&mut self) -> Effects<u32, u32> {
        std::mem::take(self.effects())
    }

    fn admits(&mut self, item: u32, tags: Tags) -> bool {
        matches!(self.offer(item, tags, None), Offer::Admitted(_))
    }

    #[track_caller]
    fn fill(&mut self, items: impl IntoIterator<Item = u32>) {
        self.fill_with(Tags::NONE, items);
    }

    #[track_caller]
    fn fill_with(&mut self, tags: Tags, items: impl IntoIterator<Item = u32>) {
        assert!(items.into_iter().all(|item| self.admits(item, tags)));
    }

    #[track_caller]
    fn line_up(&mut self, item: u32, tags: Tags, waiter: Waiter) -> WaiterId {
        let Offer::Wait(_, waiter_id) = self.offer(item, tags, Some(waiter)) else {
            panic!("{item} did not have to wait");
        };
        self.park_sender(&waiter_id, item);
        waiter_id
    }

    #[track_caller]
    fn sender(&mut self, item: u32) -> WaiterId {
        self.line_up(item, Tags::NONE, Waiter::Future)
    }

    fn receiver(&mut self, name: u32) -> Option<WaiterId> {
        let mut waiter_id = None;
        self.park_receiver(&mut waiter_id, Waiter::Future, name);
        waiter_id
    }

    /// The waiter_id again, if the sender must go on waiting.
    fn retried(&mut self, item: u32, waiter_id: WaiterId) -> Option<WaiterId> {
        match self.retry(item, waiter_id) {
            Offer::Wait(_, waiter_id) => Some(waiter_id),
            _ => None,
        }
    }

    #[track_caller]
    fn start(&mut self) -> (u32, SlotId) {
        let Take::Item(item, slot) = self.take(&mut None) else { panic!("nothing could start") };
        (item, slot)
    }

    fn end(&mut self, slot: SlotId) {
        self.finish(slot, Ending::OK);
        self.end_step();
    }

    #[track_caller]
    fn serve(&mut self, count: usize) -> Vec<u32> {
        let mut served = Vec::new();
        for _ in 0..count {
            let (item, slot) = self.start();
            self.end(slot);
            served.push(item);
        }
        served
    }

    fn woken(&mut self) -> Vec<u32> {
        self.take_effects().wakers.to_wake.to_vec()
    }

    fn discards(&mut self) -> Vec<(u32, DiscardReason)> {
        self.take_effects().discards.to_vec()
    }

    /// Ticks as a timer would.
    fn run_until(&mut self, end: Nanos) {
        while self.now < end {
            self.on_timer((self.now + 100 * MS).min(end));
        }
    }

    fn view(&self) -> Snapshot {
        self.snapshot(&"b".into())
    }
}
