//! What is counted and shown.

use std::sync::mpsc;

use super::*;
use crate::policy::{Admission, Offered};

#[test]
fn every_fate_is_counted_and_only_overload_is_a_loss() {
    let mut settings = Settings { weight_capacity: Some(9), ..sized(1, 2) };
    settings.tagged.weight = true;
    let mut engine = blocking(settings);
    engine.fill([1, 2]);
    let (waiting, impatient) = (engine.sender(3), engine.sender(4));
    engine.time_out(impatient);
    assert_eq!(engine.view().counts().upstream(), 1);
    engine.cancel(Some(3), Some(waiting));
    for (weight, refusal) in [(0, Refusal::Full), (10, Refusal::TooLarge)] {
        (0..3).for_each(|item| assert!(!engine.admits(item, Tags { weight, ..Tags::NONE })));
        engine.discard_refused(0, refusal);
    }
    let (item, slot) = engine.start();
    engine.discard_unstarted(vec![item], slot);
    engine.abort();
    assert!(!engine.admits(5, Tags::NONE));

    let counts = engine.view().counts().clone();
    assert_eq!(
        counts.to_string(),
        "11 offered: 0 handled, 6 returned (2 full, 1 timed_out, 2 too_large, 1 closed), \
         4 discarded (1 full, 1 too_large, 1 cancelled, 1 closed), 1 handed back"
    );
    assert_eq!((counts.returned_for(Refusal::Full), counts.totals().lost), (2, 4));
}

#[test]
fn a_snapshot_shows_the_settings_and_the_close() {
    let mut engine = blocking(sized(3, 7));
    let open = engine.view();
    assert_eq!((open.capacity(), open.max_wait(), open.is_closed()), (7, None, false));
    engine.close();
    assert!(engine.view().is_closed());
}

#[test]
fn a_tap_gets_each_items_origin_even_before_the_buffers() {
    let (tx, rx) = mpsc::channel();
    let tap = Box::new(move |origin, service| tx.send((origin, service)).unwrap());
    let mut engine: Core = Engine::new(sized(1, 1), Box::new(Block::new()), Some(tap)).unwrap();
    engine.advance(30);
    engine.fill_with(Tags { age: 100, ..Tags::NONE }, [1]);
    let (_, slot) = engine.start();
    engine.advance(35);
    engine.end(slot);
    assert_eq!(rx.try_iter().collect::<Vec<_>>(), [(-70, Some(5))]);
}

#[test]
fn automatic_workers_may_have_any_range_up_to_a_million() {
    let is_valid = |min, max| Settings { min_workers: Some(min), ..sized(max, 1) }.validate();
    assert!(is_valid(4, 4).is_ok() && is_valid(1, 1_000_000).is_ok());
    for (min, max) in [(0, 4), (5, 4), (1, 2_000_000)] {
        assert!(is_valid(min, max).unwrap_err().to_string().contains("auto_workers"));
    }
}

/// Answers every offer alike, whatever room there is.
struct Always(Admission);

impl Policy for Always {
    fn name(&self) -> &str {
        "always"
    }

    fn on_offer(&mut self, _: &mut Context<'_, Offered>) -> Admission {
        self.0
    }
}

#[test]
fn a_loss_beside_free_places_is_counted_as_shed() {
    let mut engine = under(Always(Admission::discard()), sized(1, 4));
    assert!(!engine.admits(1, Tags::NONE));
    assert_eq!(engine.discards(), [(1, DiscardReason::Shed)]);

    let mut engine = under(Always(Admission::evict_oldest()), sized(1, 4));
    engine.fill([1, 2]);
    assert_eq!(engine.discards(), [(1, DiscardReason::Shed)]);
}

#[test]
fn a_policy_that_has_panicked_is_not_called_again() {
    struct Panicking(mpsc::Sender<()>);
    impl Policy for Panicking {
        fn name(&self) -> &str {
            "panicking"
        }

        fn on_configure(&mut self, _: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
            self.0.send(()).unwrap();
            std::panic::resume_unwind(Box::new("boom"))
        }
    }
    let (tx, calls) = mpsc::channel();
    let mut engine = under(Panicking(tx), sized(1, 1));
    engine.reconfigure(|settings| settings.capacity = 2).unwrap();
    assert_eq!(calls.try_iter().count(), 1);
}
