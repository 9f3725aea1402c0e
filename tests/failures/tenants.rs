//! A tenant that is down, hangs or is slow does not stop the others.

use pushpace::RateLimit;

use crate::dice::Dice;
use crate::rig::Fault::*;
use crate::rig::Settings::BreakerAndFiveAttempts;
use crate::rig::*;

fn assert_one_down_in_ten_stops_nobody(way: Way, is_keyed: bool, count: u32, fault: Fault) {
    let rows = messages(count, |it| (it.tenant, it.key) = (it.id % 10, it.id % 100));
    let reply =
        move |it: Request| Reply::failing_if(it.message.tenant == 0 && it.now < minutes(10), fault);
    let record = Rig::new(way).tenants().keyed(is_keyed).run(&rows, reply);
    record.assert_stored_within(2 * ms(10) * count / 8, 1.0, |it| it.tenant != 0);
    record.assert_all_right();
}

#[test]
fn a_tenant_that_is_down_does_not_stop_a_consumer_with_keys() {
    assert_one_down_in_ten_stops_nobody(Way::Pull, true, 50_000, Unavailable);
    assert_one_down_in_ten_stops_nobody(Way::Pull, true, 12_000, Unlabelled);
}

#[test]
fn a_tenant_that_is_down_does_not_stop_a_stream() {
    assert_one_down_in_ten_stops_nobody(Way::Stream, false, 50_000, Unavailable);
    assert_one_down_in_ten_stops_nobody(Way::Sender, true, 12_000, Unlabelled);
}

#[test]
fn many_tenants_that_are_down_side_by_side_cost_little() {
    let in_turn: fn(u32) -> u32 = |id| id % 100;
    let in_blocks: fn(u32) -> u32 = |id| id / 100;
    for (tenant_of, settings, fault) in [
        (in_turn, BreakerAndFiveAttempts, Unlabelled),
        (in_turn, Settings::None, Unavailable),
        (in_blocks, Settings::None, Unavailable),
    ] {
        // The healthy tenants have 20 s of work.
        let rows = messages(10_000, |it| it.tenant = tenant_of(it.id));
        let is_down = |it: &Message| it.tenant < 20;
        let reply = move |it: Request| {
            Reply::failing_if(is_down(&it.message) && it.now < minutes(20), fault)
        };
        let record = Rig::new(Way::Pull).workers(4).settings(settings).tenants().run(&rows, reply);
        record.assert_stored_within(secs(200), 1.0, |it| !is_down(it));
        record.assert_all_right();
    }
}

#[test]
fn tenants_that_hang_do_not_hold_up_the_healthy_ones() {
    for (way, has_own_timeout, count) in [(Way::Pull, false, 18_000), (Way::Sender, true, 9000)] {
        let mut dice = Dice::new(1);
        let hooks = messages(count, |it| {
            let tenant = dice.below(1000);
            (it.tenant, it.key, it.due) = (tenant, tenant, ms(10) * it.id);
        });
        let hangs = |it: &Message| it.tenant < 50;
        let reply = move |it: Request| match hangs(&it.message) && it.now < minutes(10) {
            true if has_own_timeout => Reply::failing(Unlabelled).after(secs(5)),
            true => Reply::NEVER,
            false => Reply::OK,
        };
        let rig = Rig::new(way).workers(16).tenants().keyed(true);
        let rig = if has_own_timeout { rig } else { rig.with(|it| it.handler_timeout(secs(5))) };
        let record = rig.run(&hooks, reply);
        record.assert_stored_within(secs(30), 0.99, |it| !hangs(it));
        record.assert_all_right();
    }
}

#[test]
fn a_slow_tenant_costs_the_others_one_slow_call_at_most() {
    for (way, tenants, seconds) in [(Way::Pull, 10, 300), (Way::Stream, 30, 80)] {
        let hooks = messages(5 * tenants * seconds, |it| {
            (it.tenant, it.due) = (it.id % tenants, ms(200) * it.id / tenants);
        });
        let is_slow = |it: &Message| it.tenant % 10 == 3;
        let reply = move |it: Request| {
            if is_slow(&it.message) { Reply::OK.after(secs(10)) } else { Reply::OK }
        };
        let record = Rig::new(way).workers(16).tenants().run(&hooks, reply);
        record.assert_stored_within(ms(10_500), 0.99, |it| !is_slow(it));
        record.assert_all_right();
    }
}

#[test]
fn thousands_of_tenants_each_have_their_own_rate() {
    for (way, tenants) in [(Way::Sender, 5000), (Way::Pull, 2000)] {
        let rows = messages(3 * tenants, |it| it.tenant = it.id / 3);
        let rig = Rig::new(way).workers(64).tenants().limit(minutes(10));
        let rig = rig.with(|it| it.capacity(15_000).tenant_rate_limit(RateLimit::per_second(1.0)));
        let record = rig.run(&rows, |_| Reply::OK);
        record.assert_stored_within(secs(10), 1.0, |_| true);
        record.assert_all_right();
        let starts: Vec<_> = record.first_tried_at().into_iter().flatten().collect();
        for three in starts.chunks(3) {
            let are_apart = three.windows(2).all(|pair| pair[1] >= pair[0] + ms(999));
            assert!(are_apart, "a tenant's calls began at {three:?}; {record}");
        }
    }
}
