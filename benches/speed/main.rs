//! The cost of an item beside the code that pushpace replaces. See docs/figures.md.
//!
//!     cargo bench -p pushpace-extras --bench speed [-- SECTION... --rounds N]

mod contest;
mod crowd;
mod footprint;
mod forecast;
mod load;
mod many;
mod ours;
mod paths;
mod peers;
mod wake;

use std::time::{Duration, Instant};

use clap::{Parser, ValueEnum};
use futures::{FutureExt, StreamExt, stream};
use metrics_exporter_prometheus::PrometheusBuilder;
use pushpace::sim::{Job, Law, Phase, Simulation, Workload};
use tokio::time::{sleep, sleep_until};

use contest::{Contender, Judge, geometric_mean, least, quantile};
use load::{Handler, Shape};

#[derive(Parser)]
struct Args {
    /// All of them by default
    sections: Vec<Section>,
    #[arg(long, default_value = "5")]
    rounds: std::num::NonZeroUsize,
    /// Run only entries that match, such as "block 1t 8w"
    #[arg(long)]
    only: Vec<String>,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Section {
    Many,
    Peers,
    Paths,
    Crowd,
    Small,
    Compute,
    Overload,
    Wake,
    Growth,
    Simulator,
    Forecast,
    Footprint,
}

fn main() {
    let args = Args::parse();
    let sections =
        if args.sections.is_empty() { Section::value_variants() } else { &args.sections };
    if sections.contains(&Section::Many) {
        println!("\n== Many");
        many::report();
    }
    let recorder = PrometheusBuilder::new().install_recorder().expect("the only recorder");
    let judge = Judge { rounds: args.rounds.get(), only: args.only, recorder };
    for section in sections.iter().filter(|section| **section != Section::Many) {
        println!("\n== {section:?}");
        match section {
            Section::Many => unreachable!("it has run before the recorder was installed"),
            Section::Peers => against_peers(&judge, 1024),
            Section::Paths => paths::report(&judge),
            Section::Crowd => crowd::report(&judge),
            Section::Small => against_peers(&judge, 16),
            Section::Compute => compute(&judge),
            Section::Overload => overload(&judge),
            Section::Wake => wake::report(&judge),
            Section::Growth => growth(&judge),
            Section::Simulator => simulator(&judge),
            Section::Forecast => forecast::report(&judge),
            Section::Footprint => footprint::report(&judge),
        }
    }
}

const USUAL: [Contender; 4] = [peers::SEMAPHORE, peers::TOWER, peers::METERED, peers::CONCURRENT];

fn against_peers(judge: &Judge, capacity: usize) {
    println!("capacity {capacity}; t threads, w workers, p producers");
    let contenders = [&[ours::BLOCK, ours::PACE, ours::SHED][..], &USUAL, &peers::BARE].concat();
    let rows = judge.table(&contenders, &Shape::grid(capacity));
    println!("time as a multiple of block's, geometric mean over the shapes:");
    for (column, contender) in contenders.iter().enumerate().skip(1) {
        println!("  {:<14}{:.2}", contender.0, geometric_mean(&rows, |row| row[column] / row[0]));
    }
    let bare = contenders.len() - peers::BARE.len();
    println!(
        "  {:<14}{:.2}",
        "fastest bare",
        geometric_mean(&rows, |row| least(&row[bare..]) / row[0])
    );
}

fn compute(judge: &Judge) {
    let contenders = [&[ours::BLOCK][..], &USUAL, &peers::BARE].concat();
    let shape = Shape { handler: Handler::Computes, items: 100_000, ..Shape::BASE };
    let rows = judge.table(&contenders, &[shape, Shape { workers: 256, producers: 4, ..shape }]);
    let ratio = geometric_mean(&rows, |row| row[0] / least(&row[1..]));
    println!("block takes {ratio:.3} times as long as the fastest peer");
}

fn overload(judge: &Judge) {
    println!("for each item offered to one slow worker, so that most are lost");
    let shape = Shape { workers: 1, handler: Handler::YieldsOnce, producers: 4, ..Shape::BASE };
    judge.table(&ours::LOSSY, &[Shape { threads: 1, ..shape }, shape]);
}

fn growth(judge: &Judge) {
    for threads in [1, 2] {
        let base = Shape { threads, handler: Handler::YieldsOnce, items: 1_000_000, ..Shape::BASE };
        let wide = Shape { workers: 64, producers: 4, ..base };
        let pairs = [
            ("capacity 1,024 to 10,240", wide, Shape { capacity: 10_240, ..wide }),
            ("senders 4 to 40", wide, Shape { producers: 40, ..wide }),
            (
                "senders 40 to 400",
                Shape { producers: 40, ..wide },
                Shape { producers: 400, ..wide },
            ),
            ("workers 64 to 640", wide, Shape { workers: 640, ..wide }),
        ];
        let plain = pairs.map(|(name, from, to)| (name, [(ours::BLOCK, from), (ours::BLOCK, to)]));
        let keyed = ("keys 100 to 1,000", ours::KEYED.map(|keyed| (keyed, wide)));
        for (name, entries) in plain.into_iter().chain([keyed]) {
            let ns = judge.medians(&entries);
            println!(
                "{threads}t {name:<26}{:>5.0} to {:>4.0} ns  {:.2} times",
                ns[0],
                ns[1],
                ns[1] / ns[0]
            );
        }
    }
    let failing = Contender("failing", |shape| Box::pin(fail_each_of_a_batch(shape)));
    let ns = judge.medians(&[1250, 10_000].map(|items| (failing, Shape { items, ..Shape::BASE })));
    println!(
        "a batch whose every item fails, 1,250 to 10,000: {:.2} times for each",
        ns[1] / ns[0]
    );
}

async fn fail_each_of_a_batch(shape: Shape) {
    let size = shape.items as usize;
    let builder = pushpace::Buffer::builder("bench").capacity(size).retry(pushpace::Retry::new());
    let (tx, rx) = builder.build().expect("valid settings");
    tx.send_many(0..shape.items).await.expect("room");
    let monitor = tx.monitor();
    let fail = |items: Vec<u64>| async move { vec![Err::<(), _>("no"); items.len()] };
    let running = tokio::spawn(rx.batches(pushpace::Batch::fixed(size)).run(fail));
    while monitor.snapshot().counts().retried() == 0 {
        tokio::task::yield_now().await;
    }
    running.abort();
}

fn simulator(judge: &Judge) {
    const ITEMS: u64 = 300_000;
    let ms = Duration::from_millis;
    for (gap, service) in [(3, 20), (2, 20), (30, 200), (20, 200)] {
        let phase = Phase::new(ITEMS, Law::exponential(ms(gap)), Law::exponential(ms(service)));
        let load = Workload::new([phase]);
        let buffer = || pushpace::Buffer::builder("sim").workers(8).capacity(32);
        let round = |_| {
            let start = Instant::now();
            Simulation::new(buffer()).run(load.jobs(1)).expect("valid settings");
            let simulated = start.elapsed();
            on_paused_clock(buffer(), &load);
            simulated.div_duration_f64(start.elapsed() - simulated)
        };
        let ratio = quantile(&mut (0..judge.rounds).map(round).collect::<Vec<_>>(), 0.5);
        let load = service as f64 / gap as f64 / 8.0;
        println!(
            "service {service} ms, load {load:.2}: {ratio:.2} times the time on a paused clock"
        );
    }
}

/// The other way to run a load in virtual time: the real buffer, on tokio's paused clock.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn on_paused_clock(buffer: pushpace::Builder<Job>, load: &Workload) {
    let start = tokio::time::Instant::now();
    let jobs = stream::iter(load.jobs(1))
        .then(|job| sleep_until(start + job.arrival()).map(move |()| job));
    buffer.consume(jobs, |job| sleep(job.service())).await.expect("valid settings");
}
