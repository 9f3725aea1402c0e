//! The rivals: a fixed capacity or maximum wait, each at its best in hindsight.
//!
//! First in, first out with fixed settings is a short recurrence, which runs many times faster
//! than the simulator. A test holds the two to the same results.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use super::load::RandomLoad;

/// The share of items that a p99 target allows to be late.
pub const ALLOWANCE: f64 = 0.01;
/// The library's default, which our policies get too.
const CAPACITY: usize = 1024;
const CAPACITIES: [usize; 21] =
    [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, CAPACITY];

/// What became of the items that were served.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub served: u32,
    pub on_time: u32,
    /// Items whose service alone was within the target.
    savable: u32,
    last_finish: Duration,
}

impl Tally {
    pub fn add(&mut self, admitted: Duration, service: Duration, end: Duration, target: Duration) {
        self.served += 1;
        self.on_time += u32::from(end - admitted <= target);
        self.savable += u32::from(service <= target);
        self.last_finish = self.last_finish.max(end);
    }

    /// Of the items that could have been on time.
    pub fn late_share(&self) -> f64 {
        1.0 - f64::from(self.on_time) / f64::from(self.savable)
    }

    pub fn throughput(&self) -> f64 {
        f64::from(self.served) / self.last_finish.as_secs_f64()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fixed {
    Reject {
        capacity: usize,
    },
    MaxWait(Duration),
    /// With a source that loses the time for which it is held back.
    Block {
        capacity: usize,
    },
}

impl Fixed {
    pub fn run(self, load: &RandomLoad) -> Tally {
        let mut free_at = BinaryHeap::from(vec![Reverse(Duration::ZERO); load.workers]);
        // When each waiting item will leave the queue.
        let mut waiting = VecDeque::new();
        let (mut tally, mut stalled) = (Tally::default(), Duration::ZERO);
        for job in &load.jobs {
            let mut admitted = job.arrival() + stalled;
            while waiting.pop_front_if(|leaves| *leaves <= admitted).is_some() {}
            let mut worker = free_at.peek_mut().expect("there is a worker");
            let start = admitted.max(worker.0);
            let is_full = |capacity| start > admitted && waiting.len() >= capacity;
            match self {
                Self::Reject { capacity } if is_full(capacity) => continue,
                Self::MaxWait(_) if is_full(CAPACITY) => continue,
                Self::MaxWait(wait) if start - admitted >= wait => {
                    waiting.push_back(admitted + wait);
                    continue;
                }
                Self::Block { capacity } if is_full(capacity) => {
                    admitted = waiting.pop_front().unwrap_or(start);
                    stalled = admitted - job.arrival();
                }
                _ => {}
            }
            waiting.push_back(start);
            worker.0 = start + job.service();
            tally.add(admitted, job.service(), worker.0, load.target);
        }
        tally
    }
}

/// The most on-time items of any capacity or maximum wait that holds the target.
pub fn best_on_time(load: &RandomLoad) -> Option<f64> {
    let capacities = CAPACITIES.map(|capacity| Fixed::Reject { capacity });
    let waits = (1..20).map(|twentieths| Fixed::MaxWait(load.target * twentieths / 20));
    best(load, waits.chain(capacities), |tally| tally.on_time.into())
}

/// The most throughput of any blocking capacity that holds the target.
pub fn best_throughput(load: &RandomLoad) -> Option<f64> {
    best(load, CAPACITIES.map(|capacity| Fixed::Block { capacity }), Tally::throughput)
}

fn best(
    load: &RandomLoad,
    rivals: impl IntoIterator<Item = Fixed>,
    merit: fn(&Tally) -> f64,
) -> Option<f64> {
    let tallies = rivals.into_iter().map(|rival| rival.run(load));
    tallies.filter(|it| it.late_share() <= ALLOWANCE).map(|it| merit(&it)).reduce(f64::max)
}
