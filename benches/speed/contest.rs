//! Times contenders in interleaved rounds, so that a noisy spell hits them all alike.

use std::pin::Pin;
use std::time::Instant;

use metrics_exporter_prometheus::PrometheusHandle;

use crate::load::{Shape, runtime};

pub type Job = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone, Copy)]
pub struct Contender(pub &'static str, pub fn(Shape) -> Job);

pub struct Judge {
    pub rounds: usize,
    /// For a profiler: runs only the entries whose name and shape hold one of these.
    pub only: Vec<String>,
    pub recorder: PrometheusHandle,
}

impl Judge {
    pub fn nanos_per_item(&self, contender: Contender, shape: Shape) -> f64 {
        let entry = format!("{} {shape}", contender.0);
        if !self.only.is_empty() && !self.only.iter().any(|part| entry.contains(part)) {
            return f64::NAN;
        }
        let runtime = runtime(shape.threads);
        let start = Instant::now();
        runtime.block_on(runtime.spawn((contender.1)(shape))).expect("no panic");
        let elapsed = start.elapsed();
        self.recorder.run_upkeep();
        elapsed.as_nanos() as f64 / shape.items as f64
    }

    /// The median nanoseconds an item of each entry.
    pub fn medians(&self, entries: &[(Contender, Shape)]) -> Vec<f64> {
        let mut times = vec![Vec::new(); entries.len()];
        for _ in 0..self.rounds {
            for (times, (contender, shape)) in times.iter_mut().zip(entries) {
                times.push(self.nanos_per_item(*contender, *shape));
            }
        }
        times.iter_mut().map(|times| quantile(times, 0.5)).collect()
    }

    /// Prints a row of medians for each shape, and returns them.
    pub fn table(&self, contenders: &[Contender], shapes: &[Shape]) -> Vec<Vec<f64>> {
        let width = |contender: &Contender| contender.0.len().max(6) + 1;
        print!("{:<20}", "ns an item");
        contenders.iter().for_each(|c| print!("{:>1$}", c.0, width(c)));
        println!();
        let row = |shape: &Shape| {
            let entries: Vec<_> = contenders.iter().map(|contender| (*contender, *shape)).collect();
            let medians = self.medians(&entries);
            print!("{:<20}", shape.to_string());
            medians.iter().zip(contenders).for_each(|(ns, c)| print!("{ns:>0$.0}", width(c)));
            println!();
            medians
        };
        shapes.iter().map(row).collect()
    }
}

pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn least(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::INFINITY, f64::min)
}

pub fn geometric_mean(rows: &[Vec<f64>], ratio: impl Fn(&[f64]) -> f64) -> f64 {
    (rows.iter().map(|row| ratio(row).ln()).sum::<f64>() / rows.len() as f64).exp()
}
