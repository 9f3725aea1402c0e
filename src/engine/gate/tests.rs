use std::time::Duration;

use super::*;
use crate::time::MILLISECOND as MS;

const WORKERS: usize = 8;
const UNKNOWN: CallResult = failed(Class::Unknown);

const fn failed(class: Class) -> CallResult {
    CallResult::Failed { class, retry_after: None }
}

fn with_breaker(breaker: CircuitBreaker) -> Gate {
    Gate::new(GateSettings { breaker: Some(breaker), ..GateSettings::default() })
}

fn with_rate(rate: RateLimit) -> Gate {
    Gate::new(GateSettings { rate: Some(rate), ..GateSettings::default() })
}

fn call(item: u64, started: Nanos, result: CallResult) -> Call {
    let (tenant, first_item) = (None, item);
    Call {
        tenant,
        started,
        first_item,
        items: 1,
        attempt: 1,
        cost: 1.0,
        is_part: false,
        has_failed: false,
        result,
    }
}

/// Runs a call that takes 1 ms, as the dispatcher would.
fn run(gate: &mut Gate, call: Call) -> Call {
    if !gate.is_idle() {
        gate.on_start(call.started, call.tenant, call.cost);
    } else if call.result == CallResult::Succeeded {
        gate.on_idle_success(call.started);
        return call;
    }
    gate.on_finish(call.started + MS, &call);
    call
}

fn blame(gate: &Gate, now: Nanos, call: &Call) -> Blame {
    gate.blame(now, call, call.started + MS)
}

/// The first time from `now` on at which a call may start, with timers that fire on the next millisecond.
fn next_start(gate: &mut Gate, mut now: Nanos, cost: f64) -> Nanos {
    while let Opening::Buffer(opens) = gate.opening(now, None, cost, 0, WORKERS) {
        now = opens.next_multiple_of(MS);
    }
    now
}

/// Five different items fail, the last at 5 ms.
fn open(gate: &mut Gate, tenant: Option<u64>) -> Vec<Call> {
    (0..5).map(|item| run(gate, Call { tenant, ..call(item, item * MS, UNKNOWN) })).collect()
}

#[test]
fn a_failure_among_successes_is_the_items_fault_and_the_gate_is_idle_again() {
    let mut gate = with_breaker(CircuitBreaker::new());
    assert!(gate.is_idle());
    let bad = run(&mut gate, call(0, 0, UNKNOWN));
    assert_eq!(blame(&gate, MS, &bad), Blame::Undecided { ask_again: SECOND + MS });
    run(&mut gate, call(1, MS, CallResult::Succeeded));
    assert_eq!(blame(&gate, 2 * MS, &bad), Blame::Item);
    assert!(gate.is_idle());
}

#[test]
fn a_slow_success_from_before_a_failure_proves_nothing() {
    let mut gate = with_breaker(CircuitBreaker::new());
    let first = run(&mut gate, call(1, 5 * MS, UNKNOWN));
    gate.on_finish(9 * MS, &call(0, 0, CallResult::Succeeded));
    assert!(matches!(blame(&gate, 9 * MS, &first), Blame::Undecided { .. }));
}

#[test]
fn a_lone_item_spends_its_attempts_and_never_opens_the_breaker() {
    let mut gate = with_breaker(CircuitBreaker::new());
    for attempt in 1..20 {
        let started = u64::from(attempt) * 2 * SECOND;
        // A broker's redelivery is a new item to the engine.
        let bad = run(&mut gate, Call { attempt, ..call(attempt.into(), started, UNKNOWN) });
        assert_eq!(blame(&gate, started + SECOND + MS, &bad), Blame::Item);
        assert_eq!(gate.state(started), GateState::Open);
    }
}

#[test]
fn different_items_failing_in_a_row_are_an_outage_that_blames_none() {
    let mut gate = with_breaker(CircuitBreaker::new());
    let failures = open(&mut gate, None);
    assert_eq!(gate.state(5 * MS), GateState::Outage);
    assert!(failures.iter().all(|call| blame(&gate, 5 * MS, call) == Blame::Dependency));
    assert_eq!(gate.allowance(5 * MS, None), 0.0);
}

#[test]
fn probes_thin_out_and_concurrency_returns_gradually() {
    let mut gate = with_breaker(CircuitBreaker::new());
    open(&mut gate, None);
    let mut now = 5 * MS;
    for expected in [15, 1015, 3015, 7015, 11_015] {
        now = next_start(&mut gate, now, 1.0);
        assert_eq!(now, expected * MS);
        run(&mut gate, call(now, now, UNKNOWN));
    }
    now = next_start(&mut gate, now, 1.0);
    run(&mut gate, call(9, now, CallResult::Succeeded));
    now += MS;
    assert_eq!(gate.opening(now, None, 1.0, 0, WORKERS), Opening::Now);
    assert_eq!(gate.opening(now, None, 1.0, 4, WORKERS), Opening::Buffer(now + 750 * MS));
    assert!(gate.holds_back_any());
    gate.on_tick(now + 1500 * MS);
    assert!(gate.is_idle() && !gate.holds_back_any());
}

#[test]
fn quick_failures_among_many_running_calls_are_no_outage() {
    let mut gate = with_breaker(CircuitBreaker::new());
    for item in 0..20 {
        assert_eq!(gate.opening(item * MS, None, 1.0, 255, 256), Opening::Now);
        run(&mut gate, call(item, item * MS, UNKNOWN));
    }
    assert_eq!(gate.state(20 * MS), GateState::Open);
}

#[test]
fn bad_items_that_hang_until_the_rest_have_succeeded_are_no_outage() {
    let mut gate = with_breaker(CircuitBreaker::new());
    gate.on_idle_success(50 * MS);
    for item in 0..8 {
        gate.on_finish(SECOND + item * MS, &call(item, item * MS, UNKNOWN));
    }
    assert_eq!(gate.blame(3 * SECOND, &call(0, 0, UNKNOWN), SECOND), Blame::Item);
}

#[test]
fn an_outage_spends_attempts_once_the_breaker_gives_up() {
    let mut gate = with_breaker(CircuitBreaker::new().give_up_after(Duration::from_secs(60)));
    open(&mut gate, None);
    for (seconds, expected) in [(59, Blame::Dependency), (61, Blame::Item)] {
        let probe = run(&mut gate, call(0, seconds * SECOND, UNKNOWN));
        assert_eq!(blame(&gate, seconds * SECOND + MS, &probe), expected);
    }
}

#[test]
fn unavailable_pauses_with_no_breaker_and_at_once_if_it_names_a_delay() {
    let mut gate = Gate::new(GateSettings::default());
    for (started, state) in [(0, GateState::Open), (1, GateState::Open), (2, GateState::Outage)] {
        run(&mut gate, call(0, started * MS, failed(Class::Unavailable)));
        assert_eq!(gate.state(3 * MS), state);
    }
    let mut gate = Gate::new(GateSettings::default());
    let result = CallResult::Failed { class: Class::Unavailable, retry_after: Some(30 * SECOND) };
    run(&mut gate, call(0, 0, result));
    assert_eq!(gate.down_until(MS, None), Some(30 * SECOND + MS));
}

#[test]
fn one_tenant_is_paused_alone_and_five_pause_the_buffer() {
    let mut gate = with_breaker(CircuitBreaker::new());
    open(&mut gate, Some(7));
    assert_eq!(gate.opening(5 * MS, Some(7), 1.0, 0, WORKERS), Opening::Tenant(15 * MS));
    assert_eq!(gate.opening(5 * MS, Some(8), 1.0, 0, WORKERS), Opening::Now);
    for tenant in 0..4 {
        run(&mut gate, Call { tenant: Some(tenant), ..call(10 + tenant, 6 * MS, UNKNOWN) });
    }
    assert_eq!(gate.opening(7 * MS, Some(8), 1.0, 0, WORKERS), Opening::Buffer(17 * MS));
}

#[test]
fn tenants_are_bounded_in_number_and_forgotten_when_quiet() {
    let tenant_rate = Some(RateLimit::per_second(1.0));
    let mut gate = Gate::new(GateSettings { tenant_rate, ..GateSettings::default() });
    for tenant in (0..MOST_TENANTS as u64).map(Some) {
        assert_eq!(gate.opening(0, tenant, 1.0, 0, WORKERS), Opening::Now);
        gate.on_start(0, tenant, 1.0);
    }
    assert_eq!(gate.opening(0, Some(u64::MAX), 1.0, 0, WORKERS), Opening::Tenant(SECOND));
    gate.on_tick(SECOND / 2);
    assert_eq!(gate.tenants.len(), MOST_TENANTS);
    gate.on_tick(2 * SECOND);
    assert_eq!(gate.tenants.capacity(), 0);
}

/// The starts of a buffer that always has work, but for a stall in its third second.
fn starts(gate: &mut Gate, until: Nanos, cost: impl Fn(usize) -> f64) -> Vec<(Nanos, f64)> {
    let (mut now, mut starts) = (0, Vec::new());
    while now < until {
        let cost = cost(starts.len());
        now = next_start(gate, now, cost);
        if (2 * SECOND..3 * SECOND).contains(&now) {
            now = 3 * SECOND;
        }
        gate.on_start(now, None, cost);
        starts.push((now, cost));
    }
    starts
}

fn most_in_a_second(starts: &[(Nanos, f64)]) -> f64 {
    let (mut oldest, mut sum, mut most) = (0, 0.0, 0.0_f64);
    for &(now, cost) in starts {
        sum += cost;
        while starts[oldest].0 + SECOND < now {
            sum -= starts[oldest].1;
            oldest += 1;
        }
        most = most.max(sum);
    }
    most
}

#[test]
fn a_stated_rate_is_never_passed_and_nearly_reached() {
    for rate in [0.5, 1.0, 2.5, 50.0, 999.0, 1001.0, 50_000.0_f64] {
        let starts = starts(&mut with_rate(RateLimit::per_second(rate)), 9 * SECOND, |_| 1.0);
        assert!(most_in_a_second(&starts) <= rate.ceil(), "{rate}");
        let late = &starts[starts.partition_point(|start| start.0 < 3 * SECOND)..];
        let reached = (late.len() - 1) as f64 / time::seconds(late[late.len() - 1].0 - late[0].0);
        assert!(reached >= 0.99 * rate, "{reached} of {rate}");
    }
}

#[test]
fn unequal_costs_never_pass_the_rate_either() {
    let mut gate = with_rate(RateLimit::per_second(1000.0));
    let starts = starts(&mut gate, 9 * SECOND, |index| (index * 37 % 200) as f64);
    assert!((950.0..=1000.0).contains(&most_in_a_second(&starts)));
}

#[test]
fn a_burst_starts_at_once_after_a_rest() {
    let mut gate = with_rate(RateLimit::per_second(10.0).burst(5.0));
    let starts = starts(&mut gate, 4 * SECOND, |_| 1.0);
    for after_rest in [0, 3 * SECOND] {
        assert_eq!(starts.iter().filter(|start| start.0 == after_rest).count(), 5);
    }
}

#[test]
fn a_learnt_rate_follows_a_quota_and_is_forgotten_when_unused() {
    let mut gate = Gate::new(GateSettings::default());
    let (mut now, mut tokens) = (0, 0.0_f64);
    for (phase, quota) in [(1, 300.0), (2, 100.0), (3, 300.0)] {
        let (mut accepted, mut refused) = (0.0, 0.0);
        while now < phase * 60 * SECOND {
            let started = next_start(&mut gate, now + MS, 1.0);
            tokens = (tokens + quota * time::seconds(started - now)).min(quota);
            now = started;
            if tokens >= 1.0 {
                (tokens, accepted) = (tokens - 1.0, accepted + 1.0);
                run(&mut gate, call(0, now, CallResult::Succeeded));
            } else {
                refused += 1.0;
                run(&mut gate, call(0, now, failed(Class::Throttled)));
            }
        }
        assert!(accepted >= 0.95 * 60.0 * quota, "{accepted} at {quota}");
        assert!(refused <= 0.02 * accepted, "{refused} at {quota}");
    }
    assert_eq!(gate.state(now), GateState::Throttled);
    gate.on_tick(now + 121 * SECOND);
    assert!(gate.is_idle());
}

#[test]
fn bad_settings_are_named() {
    let errors = [
        RateLimit::per_second(f64::NAN).validate(),
        RateLimit::per_minute(0.0).validate(),
        RateLimit::per_second(1.0).burst(0.5).validate(),
        RateLimit::learnt().burst(2.0).validate(),
        CircuitBreaker::new().failures(1).validate(),
        CircuitBreaker::new().patience(Duration::ZERO).validate(),
        CircuitBreaker::new().probe_every(Duration::ZERO).validate(),
    ];
    let names = errors.map(|error| error.unwrap_err().setting().to_owned()).join(", ");
    let expected = "rate limit, rate limit, burst, burst, breaker failures, breaker patience, breaker probe_every";
    assert_eq!(names, expected);
}
