//! `pushpace plan`.

use pushpace::sim::{Law, Phase};
use serde_json::Value;

use super::support::{Shell, assert_near, drawn, ms};

/// M/M/1 with a service time of 1 s, whose p99 is ln 100 ÷ (1 − rate).
const ONE_WORKER: &str = "plan --arrival-rate 0.25 --service-time 1s --target 10s --items 5000";

fn bursty() -> Shell {
    let service = Law::lognormal_cv(ms(20), 0.7).unwrap();
    let phase = |items, gap| Phase::new(items, Law::exponential(ms(gap)), service);
    Shell::with("t.csv", drawn((0..5).flat_map(|_| [phase(400, 10), phase(200, 2)])))
}

fn what_if<'a>(plan: &'a Value, change: &str) -> &'a Value {
    plan["what_if"].as_array().unwrap().iter().find(|row| row["change"] == change).unwrap()
}

#[test]
fn rates_agree_with_the_closed_form() {
    let plan = Shell::new().json(&format!("{ONE_WORKER} --growth 30%"));
    assert_eq!((&plan["workers"], &plan["method"]), (&1.into(), &"formula".into()));
    assert_eq!((&plan["policy"], &plan["confirmed"]), (&"pace".into(), &true.into()));
    let log = 100_f64.ln();
    assert_near(&what_if(&plan, "none")["end_to_end_quantile_s"], log / 0.75, 1e-6);
    assert_near(&what_if(&plan, "twice the load")["end_to_end_quantile_s"], log / 0.5, 1e-6);
    assert_near(
        &what_if(&plan, "workers twice as fast")["end_to_end_quantile_s"],
        log / 1.75,
        1e-6,
    );
    assert_near(&plan["highest_load"]["arrival_rate_per_s"], 1.0 - log / 10.0, 1e-6);
    // 0.25 × 1.3^(35/12) = 0.5374 still holds, and a month later 0.5493 does not.
    assert_eq!(plan["growth"]["breaks_in_month"], 36);
    assert_near(&plan["growth"]["monthly_factor"], 1.022104, 1e-6);
    let needed = |year: usize| &plan["growth"]["years"][year - 1]["fewest_workers"];
    assert_eq!((needed(2), needed(3)), (&1.into(), &2.into()));
}

#[test]
fn no_growth_never_breaks() {
    let plan = Shell::new().json(&format!("{ONE_WORKER} --growth 0%"));
    assert_eq!(plan["growth"]["breaks_in_month"], Value::Null);
}

#[test]
fn a_run_too_short_to_fill_the_queue_is_pointed_out() {
    let line = "plan --arrival-rate 100 --service-time 1s --target 9s --items";
    assert!(Shell::new().run(&format!("{line} 1000")).stderr.contains("only 10.0 service times"));
    assert!(!Shell::new().run(&format!("{line} 6000")).stderr.contains("service times"));
}

#[test]
fn variability_costs_workers() {
    let line = "plan --arrival-rate 400 --service-rate 50 --target 120ms --items 10000";
    let workers = |flags| Shell::new().json(&format!("{line} {flags}"))["workers"].as_u64();
    // With no variability at all, 8 are exactly full.
    assert_eq!(workers("--arrival-scv 0 --service-scv 0"), Some(9));
    assert!(workers("--service-scv 0.5") < workers("--service-scv 0.5 --arrival-scv 16"));
}

#[test]
fn simulate_agrees_that_the_workers_are_the_fewest() {
    let shell = bursty();
    let plan = shell.json("plan t.csv --target 150ms");
    let (workers, capacity) = (plan["workers"].as_u64().unwrap(), &plan["capacity"]);
    let p99 = |workers| {
        let flags =
            format!("--policy pace --target 150ms --capacity {capacity} --workers {workers}");
        shell.json(&format!("simulate t.csv {flags}"))["end_to_end_s"]["p99"].as_f64().unwrap()
    };
    assert!(p99(workers) <= 0.15 && p99(workers - 1) > 0.15);
    assert_near(&what_if(&plan, "none")["end_to_end_quantile_s"], p99(workers), 1e-9);
    assert_near(
        &what_if(&plan, "one worker fewer")["end_to_end_quantile_s"],
        p99(workers - 1),
        1e-9,
    );
}

#[test]
fn the_highest_load_is_where_the_target_breaks() {
    let shell = bursty();
    let line = "plan t.csv --target 150ms --workers 12";
    let highest = shell.json(line)["highest_load"]["factor"].as_f64().unwrap();
    assert_eq!(shell.json(&format!("{line} --load-factor {highest}"))["confirmed"], true);
    shell.assert_fails(
        &format!("{line} --load-factor {}", highest * 1.01),
        1,
        "it takes 13 workers",
    );
}

#[test]
fn the_what_ifs_are_the_plans_for_those_loads() {
    let shell = bursty();
    let plan = shell.json("plan t.csv --target 150ms");
    for (change, flag) in
        [("twice the load", "--load-factor 2"), ("workers twice as fast", "--speedup 2")]
    {
        let other = shell.json(&format!("plan t.csv --target 150ms {flag}"));
        assert_eq!(what_if(&plan, change)["fewest_workers"], other["workers"]);
        assert_ne!(plan["workers"], other["workers"]);
    }
}

#[test]
fn the_capacity_has_room_for_the_burst() {
    // Ten items of 1 s come at once, and two workers finish the last after 5 s.
    let rows = (0..30).map(|row| format!("{}.{row:09},1\n", row / 10 * 100));
    let shell = Shell::with("t.csv", format!("t_s,service_s\n{}", rows.collect::<String>()));
    let plan = shell.json("plan t.csv --target 5s --on-overload shed");
    assert_eq!((&plan["workers"], &plan["capacity"]), (&2.into(), &8.into()));
    assert!(plan["confirmed"] == true && (plan["policy"] == "shed" || plan["policy"] == "reject"));
    assert!(plan["code"].as_str().unwrap().contains(".workers(2)\n    .capacity(8)\n"));
}

#[test]
fn the_printed_configuration_builds_the_planned_buffer() {
    let shell = Shell::new();
    for (flags, nanos) in [
        ("--target 250ms --on-overload shed", 250_000_000),
        ("--target 1.000000001s --target-quantile p99.9", 1_000_000_001),
    ] {
        let line = format!("plan --arrival-rate 100 --service-time 20ms --items 2000 {flags}");
        let (table, plan) =
            (shell.text(&format!("{line} --report {nanos}.html")), shell.json(&line));
        let text = table.split("\n\n").find(|part| part.starts_with("policy = ")).unwrap();
        let page = shell.file(&format!("{nanos}.html"));
        assert!(page.replace("&quot;", "\"").contains(text), "{text}");

        let config: pushpace::Config = toml::from_str(text).unwrap();
        assert_eq!(config, serde_json::from_value(plan["config"].clone()).unwrap());
        let builder = pushpace::Buffer::builder::<()>("planned").config(&config).unwrap();
        let built = builder.build().unwrap().0.monitor().snapshot();
        let target = built.target().unwrap();
        assert_eq!(target.latency().as_nanos(), nanos);
        assert_eq!(plan["target_quantile"], target.quantile());
        assert_eq!(plan["policy"], built.policy());
        assert_eq!(plan["workers"], built.workers());
        assert_eq!(plan["capacity"], built.capacity());
    }
}

#[test]
fn a_short_trace_does_not_excuse_an_unstable_queue() {
    let rows: String = (0..20).map(|row| format!("{row},3.5\n")).collect();
    let outcome =
        Shell::new().pipe(&format!("t_s,service_s\n{rows}"), "plan - --target 1h --format csv");
    assert!(outcome.stdout.starts_with("workers,capacity,policy,"), "{}", outcome.stderr);
    assert!(outcome.stdout.lines().nth(1).unwrap().starts_with("4,"), "{}", outcome.stdout);
}

#[test]
fn a_scenario_brings_its_target_and_its_contention() {
    let scenario = |contention| {
        let text = format!(
            "workers = 1\ncapacity = 9\ntarget = \"60ms\"\ntarget_quantile = 0.9\n[[phase]]\nitems = 1500\n\
             arrival = {{ law = \"exponential\", mean = \"5ms\" }}\n\
             service = {{ law = \"uniform\", mean = \"20ms\" }}\n{contention}\n"
        );
        Shell::with("s.toml", text)
    };
    let alone = scenario("").json("plan s.toml");
    assert_eq!((&alone["target_s"], &alone["target_quantile"]), (&0.06.into(), &0.9.into()));
    // This goes through the engine, and must agree with the fast replay.
    let harmless = scenario("contention = { sigma = 0.0 }").json("plan s.toml");
    for key in ["workers", "capacity", "highest_load", "simulations"] {
        assert_eq!(alone[key], harmless[key], "{key}");
    }
    let contended = scenario("contention = { sigma = 0.1 }").json("plan s.toml");
    assert!(contended["workers"].as_u64() > alone["workers"].as_u64());
    scenario("contention = { sigma = 0.5 }").assert_fails("plan s.toml", 1, "contention");
    assert_eq!(scenario("keys = 200").json("plan s.toml")["confirmed"], true);
}

#[test]
fn the_table_and_the_report_hold_the_plan() {
    let shell = Shell::new();
    let table = shell.text(&format!("{ONE_WORKER} --growth 0.3 --report r.html"));
    let page = shell.file("r.html");
    for part in [
        "Plan for p99 within 10s end to end: 1 worker",
        "Pace::new().target(Duration::from_secs(10))",
        "month 36",
    ] {
        assert!(table.contains(part) && page.contains(part), "{part}: {table}");
    }
    assert!(page.matches("<svg").count() == 3 && !page.contains("NaN"));
}

#[test]
fn what_cannot_be_had_is_explained() {
    let shell = bursty();
    let rates = "plan --arrival-rate 3 --service-time 1s --items 2000";
    shell.assert_fails(&format!("{rates} --target 4s"), 1, "service alone has a p99 of 4.61 s");
    shell.assert_fails("plan t.csv --target 20ms", 1, "service alone");
    shell.assert_fails(
        "plan --arrival-rate 1e6 --service-time 2s --target 1m --items 1000",
        1,
        "at most 1,000,000",
    );
    let unstable =
        shell.run(&format!("{rates} --target 10s --workers 3 --growth 5% --report r.html"));
    assert!(
        unstable.code == Some(1) && unstable.stderr.contains("unstable"),
        "{}",
        unstable.stderr
    );
    assert!(unstable.stdout.contains("already missed") && !unstable.stdout.contains("NaN"));
}

#[test]
fn mistakes_on_the_command_line_exit_2() {
    let shell = bursty();
    for (line, cause) in [
        ("plan", "--arrival-rate"),
        ("plan t.csv", "--target"),
        ("plan t.csv --target 250", "needs a unit"),
        ("plan t.csv --target 1s --arrival-rate 5", "cannot be used with"),
        ("plan t.csv --target 1s --growth 30", "30%"),
        ("plan t.csv --target 1s --workers 0", "--workers"),
        ("plan t.csv --target 1s --target-quantile 99", "between 0 and 1"),
        ("plan t.csv --target 1s --report t.csv", "would overwrite"),
        ("plan --arrival-rate 0 --service-time 1s --target 9s", "above zero"),
        ("plan --arrival-rate -1 --service-time 1s --target 9s", "cannot be negative"),
        ("plan --arrival-rate NaN --service-time 1s --target 9s", "expected a rate"),
        ("plan --arrival-rate 1e308/ms --service-time 1s --target 9s", "expected a rate"),
        ("plan --arrival-rate 1 --service-time 1s --target 9s --decimal comma", "only to a trace"),
        ("plan arena", "arena/bursts"),
    ] {
        shell.assert_fails(line, 2, cause);
    }
}

#[test]
fn a_shrinking_load_never_breaks_and_a_quantile_has_three_spellings() {
    let shell = Shell::new();
    let growth = &shell.json(&format!("{ONE_WORKER} --growth -10%"))["growth"];
    assert_eq!(growth["breaks_in_month"], Value::Null);
    assert_near(&growth["years"][1]["arrival_rate_per_s"], 0.25 * 0.81, 1e-9);
    shell.assert_fails(&format!("{ONE_WORKER} --growth -100%"), 2, "-99.9%");
    for quantile in ["0.999", "p99.9", "99.9%"] {
        let plan = shell.json(&format!("{ONE_WORKER} --target-quantile {quantile}"));
        assert_eq!(plan["target_quantile"], 0.999);
    }
}
