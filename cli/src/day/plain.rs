//! The plain loop: the consumer that one writes without pushpace.
//!
//! It has a lane for each worker, chosen by key. With no keys, the lanes share one queue. A lane
//! takes what waits, up to a size, halves a failed batch, and backs off in an outage. Three things
//! favour it: it holds any number of messages, it always knows an outage from a bad row, and it
//! gets its size in hindsight.

use std::collections::VecDeque;
use std::time::Duration;

use super::model::{Answer, Day, Store};

const SIZES: [usize; 5] = [10, 30, 100, 300, 1000];
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));

/// The size up to `cap` that gives the least p99 from publishing, and its books.
pub fn best(day: &Day, seed: u64, workers: usize, cap: usize) -> (usize, Store) {
    let mut sizes = SIZES.map(|size| size.min(cap)).to_vec();
    sizes.dedup();
    let runs = sizes.into_iter().map(|size| (size, run(day, seed, workers, size)));
    runs.min_by_key(|(_, store)| store.p99()).expect("there are sizes")
}

pub fn run(day: &Day, seed: u64, workers: usize, size: usize) -> Store {
    let mut store = Store::new(day, seed);
    let mut queues = vec![VecDeque::new(); if day.keys.is_some() { workers } else { 1 }];
    let count = queues.len();
    for (row, message) in store.messages.iter().enumerate() {
        queues[(message.key % count as u64) as usize].push_back(row);
    }
    let delivered = |store: &Store, row: usize| store.messages[row].published + day.round_trip / 2;
    for queue in &mut queues {
        let mut free_at = vec![Duration::ZERO; workers / count];
        while let (Some(&first), Some(now)) = (queue.front(), free_at.iter_mut().min()) {
            *now = delivered(&store, first).max(*now);
            let waiting = queue.iter().take(size).take_while(|&&it| delivered(&store, it) <= *now);
            let rows: Vec<_> = queue.drain(..waiting.count()).collect();
            insert(&mut store, now, &rows);
        }
    }
    store
}

fn insert(store: &mut Store, now: &mut Duration, rows: &[usize]) {
    let mut back_off = BACK_OFF.0;
    loop {
        let (took, answer) = store.call(*now, rows);
        *now += took;
        if answer == Answer::BadRow && rows.len() > 1 {
            rows.chunks(rows.len().div_ceil(2)).for_each(|half| insert(store, now, half));
        }
        if answer != Answer::Down {
            return;
        }
        *now += back_off;
        back_off = (2 * back_off).min(BACK_OFF.1);
    }
}
