//! What the example prints.

use std::time::Duration;

use pushpace::forecast::Forecast;
use pushpace::{Monitor, Report};
use tokio::time::interval;

fn ms(time: Option<Duration>) -> String {
    time.map_or("-".into(), |time| format!("{:.0}", time.as_secs_f64() * 1e3))
}

fn workers_needed(forecast: &Forecast) -> String {
    let or_more = if forecast.is_demand_censored() { "+" } else { "" };
    forecast.workers_needed().map_or("-".into(), |workers| format!("{workers}{or_more}"))
}

pub async fn print_each_second(monitor: Monitor) {
    println!(
        "       items a second     items      delay  system p50, ms  system p99, ms  end to end  workers"
    );
    println!(
        "  s  offered done  max  depth  lost     ms predict observe predict observe     p99, ms   needed  state"
    );
    let mut seconds = interval(Duration::from_secs(1));
    seconds.tick().await;
    loop {
        seconds.tick().await;
        let now = monitor.snapshot();
        let (load, counts, recent) = (now.load(), now.counts(), now.recent_latencies());
        let predicted = now.forecast().next_item();
        println!(
            "{:3.0} {:8.0} {:4.0} {:4.0} {:6} {:5} {:>6} {:>7} {:>7} {:>7} {:>7} {:>11} {:>8}  {}",
            now.uptime().as_secs_f64(),
            load.offered_rate(),
            load.throughput(),
            load.service_rate().unwrap_or(0.0) * now.workers() as f64,
            counts.waiting(),
            counts.discarded() + counts.returned(),
            ms(now.delay()),
            ms(predicted.map(|item| item.p50())),
            ms(recent.system_time().quantile(0.5)),
            ms(predicted.map(|item| item.p99())),
            ms(recent.system_time().quantile(0.99)),
            ms(recent.end_to_end_time().quantile(0.99)),
            workers_needed(now.forecast()),
            now.health(),
        );
    }
}

pub fn print_account(report: &Report, total: usize) {
    let counts = report.counts();
    let accounted =
        counts.handled() + counts.discarded() + counts.returned() + counts.handed_back();
    println!("\n{accounted} of {total} messages are accounted for");
    let unsent = total as u64 - counts.offered();
    if unsent > 0 {
        println!("{unsent} were never sent");
    }
}
