//! Caps and rates for each tenant, rates over long periods, several at once and on calls, and
//! errors that name their row.

use std::sync::Arc;
use std::time::Duration;

use futures::stream;
use parking_lot::Mutex;
use pushpace::{Batch, Buffer, Builder, HandlerError, RateLimit, Retry};

use crate::rig::*;

/// When each call of this tenant began.
fn starts(record: &Record, tenant: u32) -> Vec<Duration> {
    let calls = record.log.calls.iter();
    let of_tenant = calls.filter(|call| record.messages[call.ids[0] as usize].tenant == tenant);
    of_tenant.map(|call| call.at).collect()
}

/// The most starts in any span of this length, less the millisecond by which timers are rounded.
fn busiest(starts: &[Duration], span: Duration) -> usize {
    let from = |(first, at): (usize, &Duration)| {
        starts.partition_point(|start| *start < *at + span - ms(1)) - first
    };
    starts.iter().enumerate().map(from).max().unwrap()
}

fn most_at_once(record: &Record, tenant: u32) -> usize {
    let calls = record.log.calls.iter();
    let calls: Vec<_> =
        calls.filter(|call| record.messages[call.ids[0] as usize].tenant == tenant).collect();
    let running = |now| calls.iter().filter(|it| it.at <= now && it.ended > Some(now)).count();
    calls.iter().map(|call| running(call.at)).max().unwrap()
}

#[track_caller]
fn assert_refused(builder: Builder<Message>) {
    assert!(builder.build().is_err());
}

#[test]
fn each_tenant_runs_as_many_calls_as_its_cap_and_no_more() {
    for way in WAYS {
        for (cap, has_batches) in [(1, false), (3, false), (2, true)] {
            let rig = Rig::new(way).workers(16).tenants().with(|it| it.tenant_workers(cap));
            let rig = if has_batches { rig.batches(Batch::fixed(5), Answers::Whole) } else { rig };
            let fails = |it: Request| it.message.id % 50 == 7 && it.tries == 0;
            let rows = messages(600, |it| it.tenant = it.id % 3);
            let record = rig.run(&rows, move |it| Reply::failing_if(fails(it), Fault::Unlabelled));
            record.assert_all_right();
            assert_eq!([0, 1, 2].map(|tenant| most_at_once(&record, tenant)), [cap; 3], "{record}");
        }
    }
}

#[test]
fn a_slow_tenant_at_its_cap_costs_the_others_nothing() {
    for way in WAYS {
        let rows = messages(6000, |it| (it.tenant, it.due) = (it.id % 4, ms(10) * it.id));
        let rig = Rig::new(way).tenants().with(|it| it.tenant_workers(4));
        let reply =
            |it: Request| Reply::OK.after(if it.message.tenant == 0 { secs(10) } else { ms(10) });
        let record = rig.run(&rows, reply);
        record.assert_stored_within(secs(1), 1.0, |it| it.tenant != 0);
        record.assert_all_right();
    }
}

#[test]
fn each_tenant_has_the_rate_that_its_items_name() {
    const RATES: [u32; 3] = [1, 10, 50];
    for way in WAYS {
        let rate = |it: &Message| RateLimit::per_second(RATES[it.tenant as usize].into());
        let rows = messages(600, |it| it.tenant = it.id % 3);
        let record =
            Rig::new(way).tenants().with(|it| it.tenant_rate(rate)).run(&rows, |_| Reply::OK);
        record.assert_all_right();
        for (tenant, rate) in (0..).zip(RATES) {
            assert_eq!(busiest(&starts(&record, tenant), secs(1)), rate as usize, "{record}");
            record.assert_stored_within(secs(210) / rate + secs(1), 1.0, |it| it.tenant == tenant);
        }
    }
}

#[test]
fn a_tenant_keeps_its_rate_while_it_has_nothing_waiting() {
    let rows = messages(10, |it| it.due = secs(20) * it.id);
    let rig = Rig::new(Way::Sender).tenants();
    let rig = rig.with(|it| it.tenant_rate(|_: &Message| RateLimit::per_hour(2.0)));
    let record = rig.run(&rows, |_| Reply::OK);
    record.assert_all_right();
    assert_eq!(busiest(&starts(&record, 0), hours(1)), 2, "{record}");
}

#[test]
fn the_tenants_rates_combine_with_one_for_all() {
    let rate = |it: &Message| RateLimit::per_second(if it.tenant == 0 { 2.0 } else { 100.0 });
    let rig = Rig::new(Way::Stream).tenants();
    let rig = rig.with(|it| it.tenant_rate(rate).rate_limit(RateLimit::per_second(20.0)));
    let record = rig.run(&messages(300, |it| it.tenant = it.id % 3), |_| Reply::OK);
    record.assert_all_right();
    let all: Vec<_> = record.log.calls.iter().map(|call| call.at).collect();
    assert_eq!((busiest(&all, secs(1)), busiest(&starts(&record, 0), secs(1))), (20, 2));
}

#[test]
fn rates_by_the_hour_and_the_day_hold() {
    for (limit, amount, period) in
        [(RateLimit::per_hour(30.0), 30, hours(1)), (RateLimit::per_day(48.0), 48, hours(24))]
    {
        let rig = Rig::new(Way::Stream).with(|it| it.rate_limit(limit));
        let rig = rig.limit(period.mul_f64(1.1)).patience(2 * period);
        let record = rig.run(&messages(amount + 2, |_| {}), |_| Reply::OK);
        record.assert_all_right();
        assert_eq!(busiest(&starts(&record, 0), period), amount as usize, "{record}");
    }
}

#[test]
fn several_limits_hold_at_once() {
    let second = || RateLimit::per_second(5.0);
    let minute = || RateLimit::per_minute(60.0).burst(60.0);
    let hour = || RateLimit::per_hour(200.0).burst(200.0);
    for limit in [second().and(minute()).and(hour()), hour().and(second().and(minute()))] {
        let rig = Rig::new(Way::Stream).with(|it| it.rate_limit(limit));
        let record = rig.run(&messages(500, |_| {}), |_| Reply::OK);
        record.assert_all_right();
        // A burst comes on top of its rate.
        let most = [secs(1), minutes(1), hours(1)].map(|span| busiest(&starts(&record, 0), span));
        assert!(most[0] == 5 && (60..=120).contains(&most[1]), "{most:?}");
        assert!((200..=400).contains(&most[2]), "{most:?}");
    }
}

#[test]
fn a_limit_on_calls_counts_a_batch_once() {
    for way in WAYS {
        let rig = Rig::new(way).with(|it| it.rate_limit(RateLimit::per_second(5.0).of_calls()));
        let rig = rig.batches(Batch::fixed(100), Answers::Whole);
        let rows = messages(5000, |it| it.is_bad = it.id == 1234);
        let record = rig.run(&rows, |it| it.refusing_bad(Fault::Permanent));
        record.assert_all_right();
        // The calls that search for the bad row count too.
        assert_eq!(busiest(&starts(&record, 0), secs(1)), 5, "{record}");
        record.assert_stored_within(secs(20), 1.0, |it| !it.is_bad);
    }
}

#[test]
fn limits_on_calls_and_on_items_hold_together() {
    for (size, takes) in [(10, secs(40)), (100, secs(10))] {
        let limit = RateLimit::per_second(5.0).of_calls().and(RateLimit::per_second(200.0));
        let rig = Rig::new(Way::Stream).with(|it| it.rate_limit(limit));
        let rig = rig.batches(Batch::fixed(size), Answers::Whole);
        let record = rig.run(&messages(2000, |_| {}), |_| Reply::OK);
        record.assert_all_right();
        let rows: Vec<_> = record.first_tried_at().into_iter().flatten().collect();
        assert!(busiest(&starts(&record, 0), secs(1)) <= 5, "{record}");
        assert!(busiest(&rows, secs(1)) <= 200, "{record}");
        assert!(record.elapsed < takes.mul_f64(1.2), "{record}");
    }
}

#[test]
fn limits_that_cannot_take_effect_are_refused() {
    let builder = || Buffer::builder::<Message>("rows");
    assert_refused(builder().tenant_workers(2));
    assert_refused(builder().tenant(|it| it.tenant).tenant_workers(0));
    assert_refused(builder().tenant_rate(|_| RateLimit::per_second(1.0)));
    assert_refused(builder().rate_limit(RateLimit::per_hour(0.0)));
    assert_refused(
        builder().rate_limit(RateLimit::per_second(1.0).and(RateLimit::per_day(f64::NAN))),
    );
}

/// Runs 1,000 rows of which three are bad, in batches of 100 that fail whole with the error that
/// `blame` makes of the first bad row's index. Returns the number of calls.
fn calls_to_find_bad_rows(blame: fn(usize) -> HandlerError) -> usize {
    const BAD: [u32; 3] = [0, 457, 499];
    let log = Arc::new(Mutex::new((0, Vec::new(), Vec::new())));
    let (calls, letters) = (Arc::clone(&log), Arc::clone(&log));
    let insert = move |rows: Vec<u32>| {
        let (calls, stored, _) = &mut *calls.lock();
        *calls += 1;
        let bad = rows.iter().position(|row| BAD.contains(row));
        stored.extend(rows.into_iter().filter(|_| bad.is_none()));
        async move { bad.map_or(Ok(()), |index| Err(blame(index))) }
    };
    let builder = Buffer::builder("rows").key(|_: &u32| 0).key_capacity(1000).retry(Retry::new());
    let builder = builder.on_give_up(move |it| letters.lock().2.extend(it.into_item()));
    let batches = builder.batches(Batch::fixed(100).linger(ms(10)));
    paused(batches.consume(stream::iter(0..1000), insert)).unwrap();
    let (calls, stored, given_up) = &*log.lock();
    assert_eq!(*given_up, BAD);
    assert!(stored.iter().copied().eq((0..1000).filter(|row| !BAD.contains(row))), "{stored:?}");
    *calls
}

#[test]
fn an_error_that_names_its_row_needs_no_search() {
    let calls = calls_to_find_bad_rows(|index| HandlerError::permanent("malformed").in_row(index));
    // Ten batches, and for each bad row a call for the rows before it and one for those after.
    assert!(calls <= 16, "{calls} calls");
}

#[test]
fn an_error_that_names_a_row_outside_the_batch_blames_no_good_one() {
    calls_to_find_bad_rows(|_| HandlerError::permanent("malformed").in_row(100));
}
