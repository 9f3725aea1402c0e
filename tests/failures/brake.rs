//! When every message is refused, the fault is the program's, and giving up slows to a crawl.

use pushpace::Buffer;
use pushpace::pull::{Decoded, MemorySource};
use tokio::time::Instant;

use crate::rig::Fault::*;
use crate::rig::*;

#[test]
fn five_minutes_of_refusing_everything_cost_a_few_hundred() {
    for (way, fault, count, from) in [
        (Way::Pull, Permanent, 20_000, secs(0)),
        (Way::Stream, Permanent, 3000, secs(1)),
        (Way::Pull, Panic, 3000, secs(1)),
    ] {
        let bad_deploy = from..from + minutes(5);
        let reply = move |it: Request| Reply::failing_if(bad_deploy.contains(&it.now), fault);
        let record = Rig::new(way).run(&messages(count, |_| {}), reply);
        assert!(record.log.given_up.len() <= 450, "{record}");
        record.assert_all_accounted_for();
        assert!(record.elapsed < minutes(7), "the brake stays on; {record}");
    }
}

#[test]
fn after_a_hundred_in_a_row_it_goes_on_at_one_a_second() {
    for way in WAYS {
        let rows = messages(400, |it| it.is_bad = true);
        let record = Rig::new(way).run(&rows, |it| it.refusing_bad(Permanent));
        record.assert_all_right();
        assert!(record.log.given_up[98].0 < secs(2), "it brakes early; {record}");
        assert!((secs(270)..secs(330)).contains(&record.elapsed), "{record}");
    }
}

#[test]
fn messages_that_do_not_decode_meet_the_brake_too() {
    paused(async {
        let (queue, start) = (MemorySource::from_iter(0..5000_u32), Instant::now());
        let decode =
            move |n| if start.elapsed() < minutes(5) { Err("unknown field") } else { Ok(n) };
        let consumer = Buffer::builder("rows").workers(8).pull(Decoded::new(queue.clone(), decode));
        consumer.unwrap().run_until(queue.drained(), |_: u32| async {}).await.unwrap();
        let dead_letters = queue.dead_letters().len();
        assert!((100..=450).contains(&dead_letters), "{dead_letters} dead letters");
        assert!(start.elapsed() < minutes(7), "the brake stays on");
    });
}

#[test]
fn successes_between_bad_messages_keep_the_brake_off() {
    for way in [Way::Pull, Way::Stream] {
        let rows = messages(2000, |it| it.is_bad = it.id % 50 != 0);
        let record = Rig::new(way).run(&rows, |it| it.refusing_bad(Permanent));
        record.assert_all_right();
        assert!(record.elapsed < secs(5), "{record}");
    }
}
