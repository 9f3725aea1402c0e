//! A publisher's wrong clock changes no decision.

use std::time::{Duration, SystemTime};

use pushpace::pull::{Delivery, Fetch, MemorySource, Settlement, Source, SourceError, Terms};

use crate::case::{Case, seeds};
use crate::consumer::{Row, run_through};
use crate::model::Trouble;

type Receipt = <MemorySource<Row> as Source>::Receipt;
type Clock = fn(&Row) -> SystemTime;

const DAY: Duration = Duration::from_secs(86_400);

struct Stamped(MemorySource<Row>, Clock);

impl Source for Stamped {
    type Message = Row;
    type Receipt = Receipt;

    fn terms(&self) -> Terms {
        Terms::new().max_fetches(16)
    }

    async fn fetch(&self, fetch: &Fetch<Row, Receipt>) -> Result<(), SourceError> {
        for it in Fetch::once(&self.0, fetch.credit()).await? {
            let delivery = Delivery::new(*it.message(), *it.receipt()).with_attempt(it.attempt());
            fetch.deliver(delivery.with_origin(self.1(it.message())));
        }
        Ok(())
    }

    async fn settle(&self, batch: &[Settlement<Receipt>]) -> Result<(), SourceError> {
        self.0.settle(batch).await
    }

    fn copy(&self, message: &Row) -> Option<Row> {
        Some(*message)
    }

    async fn backlog(&self) -> Option<u64> {
        self.0.backlog().await
    }
}

#[test]
fn every_call_is_the_same_whatever_the_stamps_say() {
    let clocks: [Clock; 3] = [
        |_| SystemTime::now() + DAY,
        // The time of an event, further behind with each message.
        |(place, _)| SystemTime::now() - DAY - Duration::from_secs(*place as u64),
        |(place, _)| SystemTime::now() - DAY * (place % 3) as u32,
    ];
    for seed in seeds(0..4) {
        let mut case = Case::wide(seed);
        (case.cap, case.day.rate) = if seed % 2 == 0 { (1, 20.0) } else { (1000, 300.0) };
        (case.day.length, case.day.round_trip) =
            (Duration::from_secs(20), Duration::from_millis(20));
        case.day.troubles.retain(|(_, trouble)| !matches!(trouble, Trouble::Burst(_)));
        let [first, others @ ..] = clocks.map(|clock| {
            let source = |queue| Stamped(queue, clock);
            let store = run_through(&case, source, |it| it.auto_workers(1..=8), |_, _| {});
            Vec::from_iter(store.calls.iter().map(|call| (call.began, call.rows)))
        });
        assert!(first.len() > 100 && others.iter().all(|calls| *calls == first), "{case}");
    }
}
