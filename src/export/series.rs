//! Every metric, by name. `docs/monitoring.md` lists them, and a test holds the two together.

use std::time::Duration;

use metrics::Label;

use super::Told;
use super::publisher::Publisher;
use crate::forecast::{Forecast, Health, LongRun, Prediction};
use crate::measure::{Histogram, Latencies, Load};
use crate::puller::SourceStats;
use crate::{Counts, DiscardReason, Outcome, Refusal, Snapshot};

const PERCENTILES: [&str; 3] = ["p50", "p90", "p99"];
const QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];

/// The time until something that is not coming. No recorder can be sent infinity.
const NEVER: f64 = 1e9;

/// Series that differ in the value of the label `key`.
fn by<T>(
    key: &'static str,
    series: impl IntoIterator<Item = (&'static str, T)>,
) -> impl Iterator<Item = (Option<Label>, T)> {
    series.into_iter().map(move |(value, it)| (Some(Label::from_static_parts(key, value)), it))
}

fn by_percentile<T>(values: [T; 3]) -> impl Iterator<Item = (Option<Label>, T)> {
    by("percentile", PERCENTILES.into_iter().zip(values))
}

fn seconds(time: Option<Duration>) -> Option<f64> {
    time.map(|time| time.as_secs_f64())
}

pub(super) fn publish(out: &mut Publisher<'_>, snapshot: &Snapshot, told: &Told) {
    counts(out, snapshot.counts());
    let has_failed = f64::from(told.has_failed);
    out.gauge("pushpace_ended_by_error", "1 if an error ended the buffer", has_failed);
    state(out, snapshot);
    observations(out, snapshot);
    arrears(out, snapshot);
    if let Some(stats) = snapshot.source() {
        source(out, stats);
        notices(out, told);
    }
    if snapshot.settings.core_metrics_only {
        return;
    }
    load(out, snapshot.load());
    latencies(out, snapshot.latencies());
    predictions(out, snapshot);
    outlook(out, snapshot.forecast());
    trust(out, snapshot.forecast());
    if let Some(scaling) = snapshot.scaling() {
        let sigma = scaling.sigma().unwrap_or(0.0);
        out.gauge("pushpace_scaling_contention", "Sigma of the fitted scalability law", sigma);
        let kappa = scaling.kappa().unwrap_or(0.0);
        out.gauge("pushpace_scaling_coherence", "Kappa of the fitted scalability law", kappa);
        let peak = scaling.peak_workers().unwrap_or(0) as f64;
        out.gauge("pushpace_scaling_peak_workers", "Workers at which throughput peaks", peak);
    }
    if let Some(stats) = snapshot.batches() {
        batches(out, stats);
    }
}

fn batches(out: &mut Publisher<'_>, stats: &crate::BatchStats) {
    let reasons = [
        ("full", stats.left_full()),
        ("time", stats.left_after_waiting()),
        ("idle", stats.left_idle()),
        ("shutdown", stats.left_at_shutdown()),
    ];
    out.counters("pushpace_batches_total", "Batches, by why they left", by("reason", reasons));
    out.counter("pushpace_batched_items_total", "Items in those batches", stats.items());
    out.gauge("pushpace_batch_size_items", "The most items for a batch now", stats.size() as f64);
    let peak = stats.peak().map(|peak| peak as f64);
    out.or_zero("pushpace_batch_peak_items", "The size at which throughput peaks", peak);
    let sizes = [("empty", 0), ("half", stats.size() / 2), ("full", stats.size())];
    let costs = by("fill", sizes.map(|(fill, size)| (fill, seconds(stats.cost(size)))));
    out.gauges("pushpace_batch_cost_seconds", "The fitted time of a call", None, costs);
}

fn counts(out: &mut Publisher<'_>, counts: &Counts) {
    out.counter("pushpace_offered_total", "Items offered", counts.offered());
    out.counter("pushpace_admitted_total", "Items let in", counts.admitted());
    out.counter("pushpace_delayed_total", "Sends that had to wait", counts.delayed());
    let handled = by("outcome", Outcome::ALL.map(|it| (it.as_str(), counts.handled_with(it))));
    out.counters("pushpace_handled_total", "Items that left service", handled);
    let returned = by("reason", Refusal::ALL.map(|it| (it.as_str(), counts.returned_for(it))));
    out.counters("pushpace_returned_total", "Items returned to their senders", returned);
    let discarded = DiscardReason::ALL.map(|it| (it.as_str(), counts.discarded_for(it)));
    out.counters("pushpace_discarded_total", "Items discarded", by("reason", discarded));
    let handed_back = counts.handed_back();
    out.counter("pushpace_handed_back_total", "Admitted items given back unstarted", handed_back);
    out.counter("pushpace_retried_total", "Failed items offered again", counts.retried());
    out.counter("pushpace_given_up_total", "Failed items given up", counts.given_up());
    out.level("pushpace_upstream_items", "Items whose senders wait", counts.upstream() as f64);
    out.level("pushpace_waiting_items", "Items waiting for a worker", counts.waiting() as f64);
    out.level("pushpace_running_items", "Items in service", counts.running() as f64);
}

fn state(out: &mut Publisher<'_>, snapshot: &Snapshot) {
    let policy = Label::new("policy", snapshot.policy().to_owned());
    let open = [(Some(policy), Some(f64::from(!snapshot.is_closed())))];
    out.levels("pushpace_open_buffers", "Buffers of this name that take items", open);
    let states = Health::ALL.map(|it| (it.as_str(), Some(f64::from(it == snapshot.health()))));
    out.levels("pushpace_state", "Buffers of this name in each state", by("state", states));
    out.level("pushpace_workers", "Items that may run at once", snapshot.workers() as f64);
    let needed = snapshot.forecast().workers_needed().map(|workers| workers as f64);
    out.level("pushpace_workers_needed", "Workers that would meet the target", needed);
    let is_live = !out.has_ended;
    let limit = snapshot.rate_limit().filter(|_| is_live);
    out.or_zero("pushpace_rate_limit_per_second", "The stated or learnt limit on starts", limit);
    let learnt = snapshot.learnt_rate().filter(|_| is_live);
    out.or_zero("pushpace_learnt_rate_per_second", "The rate learnt from refusals", learnt);
    out.level(
        "pushpace_held_back_tenants",
        "Tenants with an outage or a learnt rate of their own",
        snapshot.tenants_held_back() as f64,
    );
    let throughput = snapshot.load().throughput();
    out.level("pushpace_throughput_per_second", "Items finished a second", throughput);
    out.level("pushpace_capacity_items", "Room for waiting items", snapshot.capacity() as f64);
    out.level("pushpace_window_items", "Items allowed inside now", snapshot.window() as f64);
    if let Some(weight) = snapshot.weight() {
        out.level("pushpace_weight", "Weight of the items inside", weight as f64);
    }
    let target = snapshot.target();
    let latency = seconds(target.map(|target| target.latency()));
    out.or_zero("pushpace_target_seconds", "The latency target", latency);
    let q = target.map(|target| target.quantile());
    out.or_zero("pushpace_target_quantile_ratio", "The quantile that the target bounds", q);
    let delay = seconds(snapshot.delay());
    out.or_zero("pushpace_delay_seconds", "Predicted time until there is room", delay);
    let oldest = snapshot.oldest_wait().unwrap_or_default().as_secs_f64();
    out.gauge("pushpace_oldest_wait_seconds", "Wait of the oldest waiting item", oldest);
}

fn load(out: &mut Publisher<'_>, load: &Load) {
    out.level("pushpace_offered_per_second", "Items offered a second", load.offered_rate());
    out.level("pushpace_admitted_per_second", "Items admitted a second", load.admitted_rate());
    out.gauge(
        "pushpace_service_rate_per_second",
        "Items that one busy worker finishes a second",
        load.service_rate(),
    );
    out.gauge("pushpace_utilisation_ratio", "Share of worker time in service", load.utilisation());
    let scvs = by("of", [("arrival", load.arrival_scv()), ("service", load.service_scv())]);
    out.gauges("pushpace_scv", "Squared coefficient of variation", None, scvs);
}

fn latencies(out: &mut Publisher<'_>, of: &Latencies) {
    macro_rules! names {
        ($name:literal) => {
            [concat!($name, "_bucket"), concat!($name, "_count"), concat!($name, "_sum")]
        };
    }
    for (names, help, histogram) in [
        (names!("pushpace_upstream_wait_seconds"), "From origin to admission", of.upstream_wait()),
        (names!("pushpace_queue_wait_seconds"), "From admission to start", of.queue_wait()),
        (names!("pushpace_service_time_seconds"), "From start to finish", of.service_time()),
        (names!("pushpace_system_time_seconds"), "From admission to finish", of.system_time()),
        (names!("pushpace_end_to_end_time_seconds"), "From origin to finish", of.end_to_end_time()),
    ] {
        out.histogram(names, help, histogram);
    }
}

fn observations(out: &mut Publisher<'_>, snapshot: &Snapshot) {
    let recent = snapshot.recent_latencies();
    let percentiles = |of: &Histogram| by_percentile(QUANTILES.map(|q| seconds(of.quantile(q))));
    let system = percentiles(recent.system_time());
    out.gauges("pushpace_observed_system_time_seconds", "Recent system time", Some(0.0), system);
    out.gauges(
        "pushpace_observed_end_to_end_time_seconds",
        "Recent end-to-end time",
        Some(0.0),
        percentiles(recent.end_to_end_time()),
    );
    let on_time = recent.on_time_ratio();
    out.gauge("pushpace_on_time_ratio", "Share of recent items handled within the target", on_time);
    if snapshot.is_timed_from_origin() {
        let next = quantiles(snapshot.forecast().next_item().filter(|_| !out.has_ended));
        out.gauges(
            "pushpace_predicted_end_to_end_time_seconds",
            "Predicted time for a message published now",
            Some(0.0),
            by_percentile(next.map(seconds)),
        );
        let skew = snapshot.clock_skew().as_secs_f64();
        out.gauge("pushpace_clock_skew_seconds", "How far the publishers' clock is behind", skew);
    }
}

fn arrears(out: &mut Publisher<'_>, snapshot: &Snapshot) {
    let oldest = snapshot.oldest_unfinished().unwrap_or_default().as_secs_f64();
    out.gauge("pushpace_oldest_unfinished_age_seconds", "Age of the oldest item inside", oldest);
    let stuck = if out.has_ended { 0.0 } else { snapshot.stuck_for().as_secs_f64() };
    out.gauge("pushpace_stuck_seconds", "The longest that an item has been stuck", stuck);
    let time =
        snapshot.forecast().arrears().map(|it| seconds(it.time()).unwrap_or(NEVER).min(NEVER));
    let time = if out.has_ended { Some(0.0) } else { time };
    out.gauge("pushpace_time_to_catch_up_seconds", "Time until the backlog is gone", time);
}

fn quantiles(prediction: Option<Prediction>) -> [Option<Duration>; 3] {
    prediction.map(|it| [it.p50(), it.p90(), it.p99()].map(Some)).unwrap_or_default()
}

fn predictions(out: &mut Publisher<'_>, snapshot: &Snapshot) {
    let forecast = snapshot.forecast();
    let long_run = |run: Option<&LongRun>| QUANTILES.map(|q| run?.system_time_quantile(q));
    let next = quantiles(forecast.next_item().filter(|_| !snapshot.is_timed_from_origin()));
    let models = [
        ("next_item", next),
        ("corrected", long_run(forecast.corrected())),
        ("textbook", long_run(forecast.textbook())),
    ];
    let series = by("model", models).flat_map(|(model, times)| {
        by_percentile(times.map(seconds))
            .map(move |(percentile, time)| (model.clone().into_iter().chain(percentile), time))
    });
    out.gauges(
        "pushpace_predicted_system_time_seconds",
        "Predicted system time",
        Some(0.0),
        series,
    );
}

fn outlook(out: &mut Publisher<'_>, forecast: &Forecast) {
    let demand = forecast.demand_rate();
    out.level("pushpace_demand_per_second", "Items a second that the source would send", demand);
    let is_censored = f64::from(forecast.is_demand_censored());
    out.gauge("pushpace_demand_censored", "1 while demand is only a lower bound", is_censored);
    let headroom = if out.has_ended { Some(1.0) } else { forecast.headroom() };
    out.gauge("pushpace_headroom_ratio", "Share of capacity that demand leaves", headroom);
    let until_full = seconds(forecast.time_until_full()).filter(|_| !out.has_ended);
    let until_full = until_full.map_or(NEVER, |time| time.min(NEVER));
    out.gauge("pushpace_time_until_full_seconds", "Time until there is no room", until_full);
}

fn trust(out: &mut Publisher<'_>, forecast: &Forecast) {
    let (score, fit) = (forecast.score(), forecast.fit());
    let covered = score.recent_coverage().map(|it| [it.p50(), it.p90(), it.p99()].map(Some));
    out.gauges(
        "pushpace_forecast_coverage_ratio",
        "Share of items within their prediction",
        None,
        by_percentile(covered.unwrap_or_default()),
    );
    let error = score.relative_error();
    out.gauge("pushpace_forecast_error_ratio", "Mean miss of the predicted median", error);
    let drift = score.drift();
    out.gauge("pushpace_forecast_drift_ratio", "Observed over expected time, less 1", drift);
    let tests = [("arrival", fit.arrivals()), ("service", fit.service())];
    let fits = by("of", tests.map(|(of, test)| (of, test.map(|test| f64::from(test.fits())))));
    out.gauges("pushpace_exponential_fit", "1 if a KS test accepts the exponential", None, fits);
    out.gauge(
        "pushpace_littles_law_ratio",
        "Items inside over throughput times system time",
        fit.littles_law_ratio(),
    );
}

fn source(out: &mut Publisher<'_>, stats: &SourceStats) {
    out.counter("pushpace_source_delivered_total", "Deliveries", stats.delivered());
    out.counter("pushpace_source_redelivered_total", "Repeated deliveries", stats.redelivered());
    let settled = [
        ("acked", stats.acked()),
        ("retried", stats.retried()),
        ("dead_lettered", stats.dead_lettered()),
        ("handed_back", stats.handed_back()),
        ("revoked", stats.revoked()),
        ("error", stats.settlement_errors()),
    ];
    out.counters(
        "pushpace_source_settled_total",
        "Deliveries that have ended",
        by("verdict", settled),
    );
    out.counter("pushpace_source_extended_total", "Lease extensions", stats.extended());
    let errors = stats.source_errors();
    out.counter("pushpace_source_errors_total", "Failed calls to the broker", errors);
    out.level(
        "pushpace_source_window_items",
        "Messages wanted requested, waiting or running",
        stats.window() as f64,
    );
    let held = stats.held() as f64;
    out.level("pushpace_source_held_items", "Messages delivered and not settled", held);
    // While the broker does not answer, the last backlog is the best guess.
    let is_live = !out.has_ended;
    let backlog = if is_live { stats.backlog().map(|backlog| backlog as f64) } else { Some(0.0) };
    out.gauge("pushpace_source_backlog_items", "Messages waiting at the broker", backlog);
    out.gauge(
        "pushpace_source_backlog_shared",
        "1 if all replicas report the same backlog",
        f64::from(stats.is_backlog_shared()),
    );
    let lag = seconds(stats.lag()).filter(|_| is_live);
    out.or_zero("pushpace_source_lag_seconds", "Age of the latest first delivery", lag);
    let round_trip = seconds(stats.round_trip());
    out.gauge("pushpace_source_round_trip_seconds", "Time to answer a fetch", round_trip);
}

fn notices(out: &mut Publisher<'_>, told: &Told) {
    let lost = by("reason", told.lost.iter().copied());
    out.counters("pushpace_source_lost_total", "Messages that the broker dropped unhandled", lost);
    let lags = (told.commit_lags.iter())
        .map(|(name, &lag)| (Some(Label::new("partition", name.clone())), Some(lag as f64)));
    out.levels("pushpace_source_commit_lag", "Messages past the committed position", lags);
}
