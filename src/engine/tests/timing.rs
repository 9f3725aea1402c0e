//! When the timer is needed, and what it does.

use super::*;
use crate::policy::Ticked;

#[test]
fn the_timer_ticks_often_only_while_items_are_inside() {
    let mut engine = blocking(sized(1, 1));
    assert_eq!(engine.next_deadline(), NEVER);
    engine.fill([1]);
    assert_eq!(engine.next_deadline(), 100 * MS);
    let (_, slot) = engine.start();
    assert_eq!(engine.next_deadline(), 100 * MS);
    engine.end(slot);
    assert_eq!(engine.next_deadline(), SECOND);
    engine.abort();
    assert_eq!(engine.next_deadline(), NEVER);

    let mut engine = blocking(sized(1, 0));
    engine.sender(1);
    assert_eq!(engine.next_deadline(), 100 * MS);
}

#[test]
fn slow_handlers_get_fewer_ticks_but_one_a_second() {
    for (service, gap) in [(300 * MS, 100 * MS), (2100 * MS, 600 * MS), (20 * SECOND, SECOND)] {
        let mut engine = blocking(sized(1, 1));
        engine.fill([1]);
        let (_, slot) = engine.start();
        engine.run_until(service);
        engine.end(slot);
        engine.fill([2]);
        engine.run_until(service + 100 * MS);
        assert_eq!(engine.next_deadline() - engine.now, gap);
    }
}

#[test]
fn a_blocked_thread_looks_for_itself_after_the_timer_or_at_a_spacing() {
    let mut engine = under(PACED, sized(1, 8));
    engine.advance(SECOND);
    engine.fill([1]);
    engine.set_has_timer(false);
    assert_eq!(engine.thread_deadline(), 1100 * MS);
    engine.line_up(2, Tags::NONE, Waiter::Dedicated);
    assert_eq!(engine.thread_deadline(), 1002 * MS);
    engine.set_has_timer(true);
    assert_eq!(engine.thread_deadline(), 1012 * MS);

    let mut engine = blocking(sized(1, 0));
    engine.set_has_timer(false);
    engine.line_up(1, Tags::NONE, Waiter::Dedicated);
    assert_eq!(engine.thread_deadline(), 100 * MS);
}

#[test]
fn with_no_timer_a_blocked_receiver_is_woken_once_to_keep_a_rate_limits_deadline() {
    let mut settings = sized(1, 8);
    settings.gate.rate = Some(crate::RateLimit::per_second(100.0));
    let (mut engine, mut waiter_id) = (blocking(settings), None);
    engine.set_has_timer(false);
    engine.fill([1]);
    engine.serve(1);
    for woken in [vec![], vec![9], vec![]] {
        engine.park_receiver(&mut waiter_id, Waiter::Dedicated, 9);
        engine.fill((!woken.is_empty()).then_some(2));
        assert_eq!(engine.woken(), woken);
    }
    assert!(engine.thread_deadline() <= 11 * MS);
}

#[test]
fn a_missing_timer_is_asked_for_once_a_tick() {
    for has_timer in [false, true] {
        let mut engine = blocking(sized(1, 8));
        engine.fill([1]);
        engine.set_has_timer(has_timer);
        engine.take_effects();
        let asks = [50 * MS, 100 * MS, 150 * MS].map(|now| {
            engine.advance(now);
            engine.end_step();
            engine.take_effects().rearm
        });
        assert_eq!(asks, [false, !has_timer, false]);
    }
}

#[test]
fn an_expiry_is_the_policys_unless_the_builders_wait_has_passed() {
    let policy = Fixed(|cx| cx.set_max_wait(Some(duration(10 * MS))));
    let mut engine = under(policy, Settings { max_wait: Some(duration(50 * MS)), ..sized(1, 8) });
    assert_eq!(engine.view().max_wait(), Some(duration(10 * MS)));
    for (wait, reason) in [(10 * MS, DiscardReason::Shed), (50 * MS, DiscardReason::MaxWait)] {
        engine.advance(engine.now + SECOND);
        engine.fill([1]);
        engine.advance(engine.now + wait);
        assert_eq!(engine.discards(), [(1, reason)]);
    }
}

fn after_a_burst(withdrawable: bool, burst: u32, left: u32) -> Core {
    let mut engine = blocking(Settings { withdrawable, ..sized(1, 4096) });
    engine.fill(0..burst);
    engine.run_until(10 * SECOND);
    engine.serve((burst - left) as usize);
    engine
}

#[test]
fn a_queue_gives_memory_back_after_five_seconds_under_a_quarter() {
    for (withdrawable, kept) in [(false, 200), (true, 100)] {
        let mut engine = after_a_burst(withdrawable, 4096, 100);
        engine.run_until(14_900 * MS);
        assert_eq!(engine.queue.allocated(), 4096);
        engine.run_until(15 * SECOND);
        assert_eq!(engine.queue.allocated(), kept);
        assert_eq!(engine.serve(100), Vec::from_iter(3996..4096));
    }
    for (burst, left, kept) in [(4096, 1025, 4096), (4096, 1024, 2048), (64, 1, 64)] {
        let mut engine = after_a_burst(false, burst, left);
        engine.run_until(20 * SECOND);
        assert_eq!(engine.queue.allocated(), kept);
    }
}

#[test]
fn a_burst_that_expires_gives_its_memory_back_although_items_keep_coming() {
    for withdrawable in [false, true] {
        let max_wait = Some(duration(SECOND));
        let mut engine = blocking(Settings { max_wait, withdrawable, ..sized(1, 10_000) });
        engine.fill(0..10_000);
        for step in 1..40 {
            engine.run_until(step * 400 * MS);
            engine.admits(0, Tags::NONE);
        }
        assert!(engine.queue.allocated() <= 64, "{}", engine.queue.allocated());
    }
}

#[test]
fn only_a_pools_spare_workers_are_woken_to_leave_and_only_at_rest() {
    for (pools, receivers, woken) in [(1, 2, 2), (1, 1, 0), (0, 2, 0)] {
        let mut engine = blocking(sized(4, 8));
        (0..pools).for_each(|_| engine.add_pool());
        engine.fill([1]);
        engine.serve(1);
        (0..receivers).for_each(|name| _ = engine.receiver(name));
        engine.run_until(30 * SECOND);
        assert_eq!(engine.woken(), []);
        engine.run_until(70 * SECOND);
        assert_eq!((engine.woken().len(), engine.next_deadline()), (woken, NEVER));
    }
}

#[test]
fn paced_senders_make_up_for_a_late_timer() {
    let mut engine = under(PACED, sized(1, 8));
    engine.fill([1]);
    let (waiter_id, behind) = (engine.sender(2), engine.sender(3));
    assert_eq!(engine.next_deadline(), 10 * MS);
    engine.on_timer(21 * MS);
    assert_eq!(engine.woken(), [2]);
    assert_eq!(engine.retried(2, waiter_id), None);
    assert_eq!((engine.woken(), engine.retried(3, behind)), (vec![3], None));
    engine.sender(4);
    assert_eq!(engine.next_deadline(), 30 * MS);
}

#[test]
fn a_paced_sender_that_gives_up_leaves_no_credit() {
    let mut engine = under(PACED, sized(1, 8));
    engine.fill([1]);
    let waiter_id = engine.sender(2);
    engine.cancel(Some(2), Some(waiter_id));
    engine.advance(50 * MS);
    engine.fill([3]);
    engine.sender(4);
    assert_eq!(engine.next_deadline(), 60 * MS);
}

#[test]
fn a_woken_sender_keeps_its_credit_until_it_comes() {
    let mut engine = under(PACED, sized(1, 8));
    engine.fill([1]);
    let waiter_id = engine.sender(2);
    engine.on_timer(14 * MS);
    engine.serve(1);
    engine.retried(2, waiter_id);
    engine.sender(3);
    assert_eq!(engine.next_deadline(), 20 * MS);
}

#[test]
fn controls_hold_at_once_and_a_shorter_spacing_brings_no_burst() {
    struct Relenting;
    impl Policy for Relenting {
        fn name(&self) -> &str {
            "relenting"
        }

        fn on_configure(&mut self, cx: &mut Context<'_, Configuring>) -> Result<(), ConfigError> {
            cx.set_spacing(duration(SECOND));
            Ok(())
        }

        fn on_tick(&mut self, cx: &mut Context<'_, Ticked>) {
            cx.set_spacing(duration(MS));
            cx.set_workers(2);
        }
    }
    let mut engine = under(Relenting, sized(4, 8));
    engine.fill([1]);
    let waiter_id = engine.sender(2);
    engine.on_timer(100 * MS);
    assert_eq!((engine.view().workers(), engine.retried(2, waiter_id)), (2, None));
    engine.sender(3);
    assert_eq!(engine.next_deadline(), 101 * MS);
}

#[test]
fn an_abort_after_the_end_is_none() {
    let (mut drained, mut open) = (blocking(sized(1, 1)), blocking(sized(1, 1)));
    drained.close();
    drained.abort();
    open.abort();
    assert!(!drained.was_aborted() && open.was_aborted());
}
