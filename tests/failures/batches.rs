//! A batch waits while more can reach it, and never once nothing can.

use pushpace::{Batch, Builder};

use crate::rig::Fault::*;
use crate::rig::*;

fn assert_each_tenant_fills_its_batches(
    batch: Batch,
    tune: fn(Builder<Message>) -> Builder<Message>,
) {
    for (way, tenants) in [(Way::Pull, 20), (Way::Stream, 20), (Way::Sender, 8)] {
        // Each tenant sends 100 rows in 0.8 s.
        let rows = messages(400 * tenants, |it| {
            (it.tenant, it.due) = (it.id % tenants, ms(8) * (it.id / tenants));
        });
        let rig = Rig::new(way).tenants().with(|it| tune(it.capacity(4096)));
        let record = rig.batches(batch, Answers::Whole).run(&rows, |_| Reply::OK);
        record.assert_all_right();
        let mean = rows.len() as f64 / record.log.calls.len() as f64;
        assert!(mean >= 90.0, "batches of {mean:.1}; {record}");
        record.assert_stored_within(secs(2), 1.0, |_| true);
    }
}

#[test]
fn each_tenants_batch_lingers_until_it_is_full() {
    assert_each_tenant_fills_its_batches(Batch::fixed(100).linger(secs(1)), |it| it);
}

#[test]
fn each_tenants_batch_fills_as_the_target_allows() {
    assert_each_tenant_fills_its_batches(Batch::fixed(100).fill(), |it| it.target(secs(2)));
}

#[test]
fn a_batch_that_nothing_more_can_reach_does_not_linger() {
    type Bound = (&'static str, fn(Rig) -> Rig);
    let bounds: [Bound; 4] = [
        ("capacity", |rig| rig.with(|it| it.capacity(10))),
        ("capacity, with tenants", |rig| rig.tenants().with(|it| it.capacity(50))),
        ("key_capacity", |rig| rig.keyed(true).with(|it| it.key_capacity(10))),
        ("weight_capacity", |rig| rig.with(|it| it.weight(|_: &Message| 30).weight_capacity(1000))),
    ];
    for (name, bound) in bounds {
        for way in WAYS {
            let batch = Batch::fixed(100).linger(secs(20));
            let rig = bound(Rig::new(way)).batches(batch, Answers::Whole);
            let record = rig.run(&messages(1000, |it| it.tenant = it.id % 3), |_| Reply::OK);
            // A broker may always have more, so its last batches do linger.
            let expected = if way == Way::Pull { 700 } else { 1000 };
            let stored = record.writes_in(secs(0)..secs(10));
            assert!(stored >= expected, "under {name}, {stored} are stored in 10 s; {record}");
            record.assert_all_right();
        }
    }
}

/// The time that the library itself spends on such a batch is a matter for the benchmarks.
#[test]
fn the_calls_for_a_batch_whose_every_row_fails_grow_with_its_size() {
    for answers in [Answers::PerItem, Answers::Whole] {
        let [small, large] = [1250, 10_000].map(|size| {
            let rig = Rig::new(Way::Stream).workers(1).with(|it| it.capacity(size));
            let rig = rig.batches(Batch::fixed(size).linger(secs(1)), answers);
            let reply = |it: Request| Reply::failing_if(it.tries == 0, Unlabelled);
            let record = rig.run(&messages(size as u32, |_| {}), reply);
            record.assert_all_right();
            assert_eq!(record.log.calls[0].ids.len(), size);
            record.log.calls.iter().map(|call| 1 + call.ids.len()).sum::<usize>()
        });
        assert!(large <= 12 * small, "{answers:?}: {small} and {large} calls and rows");
    }
}
