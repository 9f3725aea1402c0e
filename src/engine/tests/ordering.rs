//! Which item starts next, and which gives up its place.

use super::*;
use crate::Discipline;
use crate::policy::{DropIncoming, DropOldest, Reject, Start, Starting};

fn lane(id: u64, share: u32) -> Tags {
    Tags { lane: Lane { id, share }, ..Tags::NONE }
}

fn tenanted(capacity: usize) -> Settings {
    let mut settings = sized(1, capacity);
    settings.tagged.tenant = true;
    settings
}

#[test]
fn an_item_that_waited_for_its_key_goes_before_newer_ones() {
    let mut engine = blocking(keyed(1, 8, 8));
    engine.fill_with(key(1), [1, 2]);
    engine.fill_with(key(2), [3]);
    engine.fill_with(key(1), [4]);
    assert_eq!(engine.serve(4), [1, 2, 3, 4]);
}

#[test]
fn adaptive_order_turns_once_the_oldest_has_waited_too_long() {
    for (wait, first) in [(10 * MS, 1), (10 * MS + 1, 2)] {
        let discipline = Discipline::AdaptiveLifo(duration(10 * MS));
        let mut engine = blocking(Settings { discipline, ..sized(1, 8) });
        engine.advance(SECOND);
        engine.fill([1, 2]);
        engine.advance(SECOND + wait);
        assert_eq!(engine.serve(1), [first]);
    }
}

#[test]
fn a_policy_sees_how_long_a_starting_item_has_waited() {
    struct Impatient;
    impl Policy for Impatient {
        fn name(&self) -> &str {
            "impatient"
        }

        fn on_start(&mut self, cx: &mut Context<'_, Starting>) -> Start {
            if cx.queue_wait() > duration(5 * MS) { Start::discard() } else { Start::run() }
        }
    }
    let mut engine = under(Impatient, sized(1, 8));
    for item in 1..=3 {
        engine.advance(SECOND + u64::from(item) * 4 * MS);
        engine.fill([item]);
    }
    assert_eq!((engine.serve(1), engine.discards()), (vec![2], vec![(1, DiscardReason::Shed)]));
}

#[test]
fn each_step_of_ageing_is_worth_one_class() {
    for (head_start, first) in [(20 * MS, 0), (20 * MS + 1, 2)] {
        let mut settings = Settings { ageing: Some(duration(10 * MS)), ..sized(1, 8) };
        settings.tagged.priority = true;
        let mut engine = blocking(settings);
        engine.advance(SECOND);
        engine.fill_with(lane(2, 1), [2]);
        engine.advance(SECOND + head_start);
        engine.fill_with(lane(0, 1), [0]);
        assert_eq!(engine.serve(1), [first]);
    }
}

#[test]
fn a_tenant_loses_a_place_only_while_it_stays_further_over_its_share() {
    // Beside one item of a third tenant, the first has seven for a share of two.
    for (share, taken) in [(1, 2), (3, 4)] {
        let mut engine = under(Reject::new(), tenanted(8));
        engine.fill_with(lane(3, 1), [30]);
        engine.fill_with(lane(1, 2), 10..17);
        let admitted = (20..28).filter(|&item| engine.admits(item, lane(2, share))).count();
        let evicted: Vec<_> = engine.discards().into_iter().map(|(item, _)| item).collect();
        assert_eq!((admitted, &evicted[..]), (taken, &[16, 15, 14, 13][..taken]));
    }
    let mut engine = under(Reject::new(), tenanted(1));
    engine.fill_with(lane(1, 1), [1]);
    assert!(!engine.admits(2, lane(2, 1)));
}

#[test]
fn a_larger_share_wins_more_weight() {
    for (share, fits) in [(1, false), (2, true)] {
        let mut settings = Settings { weight_capacity: Some(100), ..tenanted(8) };
        settings.tagged.weight = true;
        let mut engine = under(Reject::new(), settings);
        engine.fill_with(Tags { weight: 25, ..lane(1, 2) }, 1..=4);
        assert_eq!(engine.admits(5, Tags { weight: 75, ..lane(2, share) }), fits);
        assert_eq!(engine.discards().len(), if fits { 3 } else { 0 });
    }
}

#[test]
fn the_shared_turn_is_not_counted_among_the_tenants() {
    let mut engine = blocking(Settings { max_tenants: Some(2), ..tenanted(8) });
    for (tenant, item) in [(1, 10), (2, 20), (3, 30), (4, 40)] {
        engine.fill_with(lane(tenant, 1), [item]);
    }
    assert_eq!(engine.serve(1), [10]);
    engine.fill_with(lane(5, 1), [50]);
    assert_eq!(engine.serve(4), [20, 30, 50, 40]);
}

#[test]
fn a_lower_class_takes_no_weight_from_a_higher() {
    let mut settings = Settings { weight_capacity: Some(100), ..sized(1, 8) };
    (settings.tagged.priority, settings.tagged.weight) = (true, true);
    let mut engine = under(DropOldest::new(), settings);
    engine.fill_with(Tags { weight: 80, ..lane(0, 1) }, [1]);
    engine.fill_with(Tags { weight: 10, ..lane(1, 1) }, [2]);
    assert!(!engine.admits(3, Tags { weight: 21, ..lane(1, 1) }));
    assert_eq!(engine.discards(), [(3, DiscardReason::Full)]);
}

#[test]
fn behind_a_key_too_only_a_class_that_is_no_higher_gives_up_its_weight() {
    for (weight, discard) in [(40, (3, DiscardReason::Evicted)), (41, (9, DiscardReason::Full))] {
        let mut settings = Settings { weight_capacity: Some(100), ..keyed(1, 8, 8) };
        (settings.tagged.priority, settings.tagged.weight) = (true, true);
        let mut engine = under(DropOldest::new(), settings);
        engine.fill_with(Tags { weight: 30, key: Some(1), ..lane(0, 1) }, [1, 2]);
        engine.fill_with(Tags { weight: 40, key: Some(1), ..lane(1, 1) }, [3]);
        engine.admits(9, Tags { weight, key: Some(2), ..lane(1, 1) });
        assert_eq!(engine.discards(), [discard]);
    }
}

#[test]
fn a_policy_that_rejects_takes_no_weight_from_the_arrivals_own_class() {
    let mut settings = Settings { weight_capacity: Some(10), ..keyed(1, 8, 8) };
    settings.tagged.weight = true;
    let mut engine = under(Reject::new(), settings);
    engine.fill_with(Tags { weight: 10, ..key(1) }, [1]);
    assert!(!engine.admits(2, Tags { weight: 1, ..key(2) }) && engine.discards().is_empty());
}

#[test]
fn an_eviction_for_weight_must_free_a_place_too_if_the_arrivals_key_is_busy() {
    let cases: [(usize, u64, &[_]); 3] = [
        (0, 3, &[(2, DiscardReason::Evicted)]),
        (0, 1, &[(9, DiscardReason::Full)]),
        (1, 1, &[(3, DiscardReason::Evicted), (2, DiscardReason::Evicted)]),
    ];
    for (capacity, arriving, discards) in cases {
        let mut settings = Settings { weight_capacity: Some(10), ..keyed(2, capacity, 8) };
        settings.tagged.weight = true;
        let mut engine = under(DropOldest::new(), settings);
        engine.add_pool();
        engine.fill_with(key(1), [1]);
        let _running = engine.start();
        engine.fill_with(Tags { weight: 10, ..key(2) }, [2]);
        engine.fill_with(key(1), (3..).take(capacity));
        engine.admits(9, Tags { weight: 10, ..key(arriving) });
        assert_eq!((&engine.discards()[..], engine.waiting()), (discards, capacity));
    }
}

#[test]
fn with_nothing_to_evict_the_arrival_is_lost() {
    let policies: [Box<dyn Policy>; 2] =
        [Box::new(DropOldest::new()), Box::new(DropIncoming::new())];
    for policy in policies {
        let mut engine = under(policy, sized(1, 0));
        assert!(!engine.admits(1, Tags::NONE));
        assert_eq!(engine.discards(), [(1, DiscardReason::Full)]);
    }
}

#[test]
fn only_an_order_of_arrival_counts_as_first_in_first_out() {
    assert!(sized(1, 1).is_fifo());
    let mut by_class = sized(1, 1);
    by_class.tagged.priority = true;
    assert!([keyed(1, 1, 1), tenanted(1), by_class].iter().all(|settings| !settings.is_fifo()));
}
