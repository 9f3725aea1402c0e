//! Settings from a file or the environment.

use futures::stream;
use pushpace::policy::{Pace, Shed};
use pushpace::pull::MemorySource;
use pushpace::{Batch, Buffer, Builder, CircuitBreaker, Config, DiscardReason, Outcome, RateLimit};
use pushpace::{Retry, Snapshot, Target, forecast::Health};
use tokio::time::{Instant, sleep};

use crate::support::*;

const EVERY_FIELD: &str = r#"
    policy = "pace"
    target = "250ms"
    target_quantile = 0.9
    workers = "2..=32"
    capacity = 500
    parked_capacity = 5000
    tenant_workers = 2
    max_wait = "1m 30s"
    handler_timeout = "1.5s"
    rate_limit = "3000/min"
    rate_limit_burst = 10
    tenant_rate_limit = "5/s"
    tenant_rate_limit_burst = 2.5
    retry_attempts = 5
    retry_backoff = "100ms"
    retry_max_backoff = "30s"
    breaker = true
    breaker_failures = 10
    breaker_patience = "2s"
    breaker_probe_every = "3s"
    breaker_give_up_after = "1h"
    batch_size = 100
    batch_tuned = false
    batch_linger = "20ms"
    batch_fill = true
    batch_weight_limit = 4096
"#;

/// Semicolons stand for new lines.
fn config(text: &str) -> Config {
    toml::from_str(&text.replace(';', "\n")).unwrap()
}

fn builder() -> Builder<u32> {
    Buffer::builder("b")
}

fn built(builder: Builder<u32>, text: &str) -> Result<Snapshot, pushpace::ConfigError> {
    Ok(builder.config(&config(text))?.build()?.0.monitor().snapshot())
}

fn from_environment(name: &str, value: &str) -> Result<Config, envy::Error> {
    envy::prefixed("APP_").from_iter([(name.to_owned(), value.to_owned())])
}

#[test]
fn toml_json_and_the_environment_read_the_same() {
    let table: toml::Table = EVERY_FIELD.parse().unwrap();
    let json = serde_json::to_string(&table).unwrap();
    let variables = table.iter().map(|(name, value)| {
        (format!("APP_{}", name.to_uppercase()), value.to_string().replace('"', ""))
    });
    let unrelated = ("HOME".to_owned(), "/".to_owned());
    let environment: Config =
        envy::prefixed("APP_").from_iter(variables.chain([unrelated])).unwrap();
    assert_eq!(serde_json::from_str::<Config>(&json).unwrap(), config(EVERY_FIELD));
    assert_eq!(environment, config(EVERY_FIELD));
    assert_ne!(environment, Config::default());
    assert_eq!(format!("{:?}", config("workers = 8")), "Config { workers: 8 }");
}

#[test]
fn the_manual_and_the_sample_above_have_every_field() {
    let error = from_environment("APP_X", "1").unwrap_err().to_string();
    let fields: Vec<_> = error.split('`').skip(3).step_by(2).collect();
    assert_eq!(fields.len(), EVERY_FIELD.trim().lines().count());
    let page = include_str!("../../docs/configuration.md");
    fields.iter().for_each(|field| assert!(page.contains(&format!("`{field}`")), "{field}"));
}

#[test]
fn a_bad_value_is_an_error_that_names_its_field_and_what_would_do() {
    for (field, value, hint) in [
        ("policy", "fifo", "drop-oldest"),
        ("target", "250", "unit"),
        ("target", "-1s", "unit"),
        ("target", "1,500ms", "unit"),
        ("target", "99999999999999999999h", "unit"),
        ("target", "18446744073709551615s 1000ms", "unit"),
        ("target_quantile", "NaN", "finite"),
        ("workers", "2..32", "2..=32"),
        ("workers", "", "whole number"),
        ("capacity", "-1", "not negative"),
        ("capacity", "1.5", "whole number"),
        ("rate_limit", "50", "50/s"),
        ("rate_limit", "0/s", "above zero"),
        ("rate_limit", "50/week", "3000/min"),
        ("retry_attempts", "0", "unlimited"),
        ("retry_attempts", "none", "unlimited"),
        ("breaker", "yes", "true or false"),
    ] {
        let name = format!("APP_{}", field.to_uppercase());
        let error = from_environment(&name, value).unwrap_err().to_string();
        assert!(
            error.contains(&format!("`{field}` is {value:?}")) && error.contains(hint),
            "{error}"
        );
    }
    for value in ["null", "[1]", "{}", "true", "250", "1, \"target\": \"1s\""] {
        let error =
            serde_json::from_str::<Config>(&format!("{{\"target\": {value}}}")).unwrap_err();
        assert!(error.to_string().contains("`target`"), "{error}");
    }
}

#[test]
fn unknown_and_repeated_fields_are_errors() {
    let error = toml::from_str::<Config>("workers = 1\nworker = 2").unwrap_err().to_string();
    assert!(error.contains("line 2") && error.contains("unknown field `worker`"), "{error}");
    let error = serde_json::from_str::<Config>(r#"{"workers": 1, "workers": 2}"#).unwrap_err();
    assert!(error.to_string().contains("duplicate field `workers`"), "{error}");
}

#[test]
fn every_policy_is_known_by_its_own_name() {
    for index in 0..POLICIES {
        let name = policy(index).name().to_owned();
        let snapshot = built(builder(), &format!("policy = '{name}'; target = '1s'")).unwrap();
        assert_eq!((snapshot.policy(), snapshot.target()), (&*name, Some(secs(1).into())));
    }
    assert_eq!(config("policy = 'sbp'"), config("policy = 'block'"));
}

#[test]
fn what_is_left_out_stays_as_the_program_set_it() {
    let target = Target::new(ms(300)).at_quantile(0.9);
    let program = || {
        let builder = builder().workers(3).capacity(7).max_wait(secs(9));
        builder.policy(Pace::new().target(target)).rate_limit(RateLimit::per_second(5.0))
    };
    let kept = built(program(), "policy = 'shed'").unwrap();
    assert_eq!((kept.policy(), kept.target()), ("shed", Some(target)));
    assert_eq!((kept.workers(), kept.capacity(), kept.rate_limit()), (3, 7, Some(5.0)));
    let target_of = |text| built(program(), text).unwrap().target().unwrap().to_string();
    assert_eq!(target_of("target = '2s'"), "p90 within 2s");
    assert_eq!(target_of("target_quantile = 0.5"), "p50 within 300ms");

    let off = "policy = 'block'; target = 'none'; max_wait = 'none'; rate_limit = 'none'";
    let off = built(program(), off).unwrap();
    assert_eq!((off.target(), off.max_wait(), off.rate_limit()), (None, None, None));
}

#[test]
fn a_field_that_could_not_take_effect_is_refused() {
    for (text, setting) in [
        ("policy = 'shed'", "target"),
        ("target_quantile = 0.9", "target"),
        ("rate_limit_burst = 2", "rate_limit"),
        ("tenant_rate_limit = '1/s'", "tenant"),
        ("breaker = false; breaker_failures = 3", "breaker_failures"),
        ("batch_linger = '1ms'", "batch_linger"),
        ("retry_attempts = 3", "retry"),
        ("workers = 0", "workers"),
        ("workers = '9..=2'", "auto_workers"),
        ("handler_timeout = '0s'", "handler_timeout"),
    ] {
        assert_eq!(built(builder(), text).unwrap_err().setting(), setting, "{text}");
    }
    let shedding = builder().policy(Shed::new(secs(1)));
    assert_eq!(built(shedding, "target = 'none'").unwrap_err().setting(), "target");
    let retrying = || builder().config(&config("retry_attempts = 3")).unwrap();
    assert_eq!(retrying().layer().unwrap_err().setting(), "retry");
    assert_eq!(
        retrying().map(stream::iter([1]), |n| async move { n }).unwrap_err().setting(),
        "retry"
    );
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_retried_and_timed_out_as_configured() {
    let text = "retry_attempts = 4; retry_backoff = '10s'; retry_max_backoff = '10s'; handler_timeout = '1s'";
    let builder = builder().retry(Retry::never()).config(&config(text)).unwrap();
    let start = Instant::now();
    let handler = |item| sleep(secs(if item == 1 { 100 } else { 0 }));
    let report = builder.consume(stream::iter([1, 2]), handler).await.unwrap();
    assert_eq!(report.counts().handled_with(Outcome::TimedOut), 4);
    // Four timeouts and three back-offs, each cut by up to a quarter.
    assert!((secs(26)..secs(35)).contains(&start.elapsed()), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_pull_consumer_needs_no_retry_in_the_program() {
    let source = MemorySource::from_iter([1, 2]);
    let consumer = builder().config(&config("retry_attempts = 3")).unwrap().pull(source.clone());
    let failing = |item| async move { if item == 1 { Err("no") } else { Ok(()) } };
    let report = consumer.unwrap().run_until(source.drained(), failing).await.unwrap();
    assert_eq!(
        (report.counts().handled_with(Outcome::Failed), source.dead_letters()),
        (3, vec![1])
    );
}

#[tokio::test(start_paused = true)]
async fn the_breaker_is_switched_on_and_off() {
    let with_breaker = || builder().circuit_breaker(CircuitBreaker::new());
    for (builder, text, opens) in [
        (builder(), "breaker = true", true),
        (builder(), "breaker_failures = 3", true),
        (builder(), "", true),
        (builder(), "breaker = false", false),
        (with_breaker(), "breaker = false", false),
    ] {
        let (tx, rx) = builder.retry(Retry::new()).config(&config(text)).unwrap().build().unwrap();
        tokio::spawn(rx.run(|_| async { Err::<(), _>("down") }));
        fill(&tx, 0..20);
        sleep(secs(3)).await;
        assert_eq!(tx.monitor().health() == Health::CircuitOpen, opens, "{text}");
    }
}

#[test]
fn batch_fields_are_laid_over_the_programs_batch() {
    let expected = Batch::fixed(100).linger(ms(20)).fill().weight_limit(4096);
    assert_eq!(config(EVERY_FIELD).take_batch(Batch::up_to(7)), expected);
    assert_eq!(Config::default().take_batch(expected), expected);
    let text = "batch_tuned = true; batch_linger = 'none'; batch_fill = false; batch_weight_limit = 'none'";
    assert_eq!(config(text).take_batch(expected), Batch::up_to(100));
}

#[tokio::test(start_paused = true)]
async fn a_running_buffer_takes_its_own_file_again_and_names_what_cannot_change() {
    let mut first = config(EVERY_FIELD);
    let batch = first.take_batch(Batch::up_to(7));
    let builder = builder().retry(Retry::new()).tenant(|n| *n).weight(|_| 1).weight_capacity(9999);
    let (tx, rx) = builder.config(&first).unwrap().build().unwrap();
    tokio::spawn(rx.batches(batch).run(|_| async {}));
    tx.controller().config(&config(EVERY_FIELD)).unwrap();
    for change in [
        "policy = 'shed'",
        "workers = 8",
        "workers = '3..=32'",
        "handler_timeout = 'none'",
        "breaker = false",
        "breaker_failures = 11",
        "breaker_patience = '1s'",
        "breaker_probe_every = 'none'",
        "breaker_give_up_after = '2h'",
        "batch_size = 99",
        "batch_tuned = true",
        "batch_linger = '21ms'",
        "batch_fill = false",
        "batch_weight_limit = 1",
        "target = '0s'",
    ] {
        let error =
            tx.controller().config(&config(&format!("capacity = 1; {change}"))).unwrap_err();
        assert_eq!(Some(error.setting()), change.split(' ').next(), "{error}");
        assert_eq!(tx.monitor().snapshot().capacity(), 500);
    }
    let text = "workers = '2..=4'; capacity = 9; target = '1s'; rate_limit = '7/s'";
    tx.controller().config(&config(text)).unwrap();
    let now = tx.monitor().snapshot();
    assert_eq!((now.capacity(), now.rate_limit()), (9, Some(7.0)));
    assert_eq!(now.target(), Some(Target::new(secs(1)).at_quantile(0.9)));
}

#[test]
fn a_running_buffer_cannot_gain_a_part_or_lose_what_its_policy_needs() {
    let (tx, _rx) = builder().policy(Shed::new(secs(1))).build().unwrap();
    for change in [
        "retry_attempts = 2",
        "breaker = false",
        "breaker_failures = 3",
        "batch_size = 2",
        "workers = '1..=2'",
        "target = 'none'",
    ] {
        let error =
            tx.controller().config(&config(&format!("capacity = 1; {change}"))).unwrap_err();
        assert_eq!(Some(error.setting()), change.split(' ').next(), "{error}");
        assert_eq!(tx.monitor().snapshot().capacity(), 1024);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_maximum_wait_applies_to_the_items_that_are_waiting() {
    let (tx, _rx, discards) = build(builder());
    tx.send(1).await.unwrap();
    sleep(secs(60)).await;
    tx.controller().config(&config("max_wait = '70s'")).unwrap();
    sleep(secs(9)).await;
    assert_eq!(discards.len(), 0);
    sleep(secs(2)).await;
    assert_eq!(discards.take(), [(1, DiscardReason::MaxWait)]);
}

#[tokio::test(start_paused = true)]
async fn a_new_limit_on_attempts_ends_an_item_that_is_being_retried() {
    let (tx, rx) = builder().retry(Retry::new()).build().unwrap();
    tokio::spawn(rx.run(|_| async { Err::<(), _>("no") }));
    tx.send(1).await.unwrap();
    sleep(secs(60)).await;
    assert_eq!(tx.monitor().snapshot().counts().given_up(), 0);
    tx.controller().config(&config("retry_attempts = 2")).unwrap();
    // Nothing else has been tried, so it is kept as long as an outage may last.
    sleep(secs(63 * 60)).await;
    assert_eq!(tx.monitor().snapshot().counts().given_up(), 0);
    sleep(secs(3 * 60)).await;
    assert_eq!(tx.monitor().snapshot().counts().given_up(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_stream_of_results_runs_as_far_ahead_as_the_configured_buffer_holds() {
    let program = builder().workers(1).capacity(0).config(&config("workers = 8")).unwrap();
    let results = program.map(stream::iter(0..8), |_| sleep(secs(10))).unwrap();
    let start = Instant::now();
    assert_eq!(futures::StreamExt::count(results).await, 8);
    assert_eq!(start.elapsed().as_secs(), 10);
}
