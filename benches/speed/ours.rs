//! pushpace with its measurement, model and export all on.

use std::time::Duration;

use pushpace::policy::{Block, CoDel, DropIncoming, DropOldest, Pace, Policy, Reject, Shed};
use pushpace::{Buffer, Builder};

use crate::contest::{Contender, Job};
use crate::load::Shape;

const TARGET: Duration = Duration::from_millis(250);

pub const BLOCK: Contender = Contender("block", |shape| under(Block::new(), shape));
pub const PACE: Contender = Contender("pace", |shape| under(Pace::new().target(TARGET), shape));
pub const SHED: Contender = Contender("shed", |shape| under(Shed::new(TARGET), shape));
pub const LOSSY: [Contender; 5] = [
    Contender("reject", |shape| under(Reject::new(), shape)),
    Contender("drop-incoming", |shape| under(DropIncoming::new(), shape)),
    Contender("drop-oldest", |shape| under(DropOldest::new(), shape)),
    Contender("codel", |shape| under(CoDel::new(), shape)),
    SHED,
];
pub const KEYED: [Contender; 2] = [
    Contender("100 keys", |shape| run(Buffer::builder("bench").key(|item| item % 100), shape)),
    Contender("1000 keys", |shape| run(Buffer::builder("bench").key(|item| item % 1000), shape)),
];

fn under(policy: impl Policy, shape: Shape) -> Job {
    run(Buffer::builder("bench").policy(policy), shape)
}

pub fn run(builder: Builder<u64>, shape: Shape) -> Job {
    Box::pin(async move {
        let builder = builder.workers(shape.workers).capacity(shape.capacity);
        let (tx, rx) = builder.build().expect("valid settings");
        shape.produce(tx, |tx, items| async move {
            for item in items {
                // Refusals are part of the job under a lossy policy.
                tx.send(item).await.ok();
            }
        });
        let report = rx.run(move |item| shape.handler.handle(item)).await.expect("a clean end");
        assert_eq!(report.counts().offered(), shape.items);
    })
}
