//! Replays the load through workers with an unbounded queue.
//!
//! A policy that loses nothing and leaves no worker idle gives these same end-to-end times. For
//! plain items they follow from when each worker is next free, which is far faster than the
//! engine and lets a search take hundreds of steps.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow;

use pushpace::sim::Simulation;

use super::demand::{Demand, Point};

/// One item's times in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub arrival: f64,
    pub start: f64,
    pub end_to_end: f64,
}

/// Shows `visit` each item that is served, until it has seen enough.
pub fn replay(demand: &Demand, point: Point, mut visit: impl FnMut(Served) -> ControlFlow<()>) {
    let Some(items) = demand.plain_items() else {
        return through_engine(demand, point, visit);
    };
    // Floats that are not negative order as their bits do.
    let mut free_at = BinaryHeap::from(vec![Reverse(0_u64); point.workers.min(items.len())]);
    for &item in items {
        let (arrival, service) = demand.times(item, point);
        let mut next_free = free_at.peek_mut().expect("there is a worker");
        let start = arrival.max(f64::from_bits(next_free.0));
        next_free.0 = (start + service).to_bits();
        if visit(Served { arrival, start, end_to_end: start - arrival + service }).is_break() {
            return;
        }
    }
}

fn through_engine(demand: &Demand, point: Point, mut visit: impl FnMut(Served) -> ControlFlow<()>) {
    let is_over = std::cell::Cell::new(false);
    let jobs = demand.jobs(point).take_while(|_| !is_over.get());
    let room_for_all = demand.count() * demand.room_for_one();
    let simulation = Simulation::new(demand.builder(point.workers, room_for_all));
    // Settings that are refused serve no item here. The trials then say what is wrong with them.
    let _ = simulation.run_observed(jobs, |passage| {
        let [arrival, start, end_to_end] =
            [passage.job().arrival(), passage.started(), passage.end_to_end_time()]
                .map(|time| time.as_nanos() as f64);
        is_over.set(is_over.get() || visit(Served { arrival, start, end_to_end }).is_break());
    });
}
