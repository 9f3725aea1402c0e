//! The sources against their brokers. `test.sh` starts the servers and runs these.
#![cfg(any(feature = "amqp", feature = "kafka", feature = "nats", feature = "redis"))]
// Not every broker uses every shared case and tool.
#![cfg_attr(
    not(all(feature = "amqp", feature = "kafka", feature = "nats", feature = "redis")),
    allow(dead_code)
)]

/// Makes a test of each of these shared cases, for one kind of queue.
macro_rules! cases {
    ($queue:ty: $($module:ident::$case:ident),+ $(,)?) => {$(
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        #[ignore = "run with brokers/test.sh"]
        async fn $case() {
            let name = concat!(module_path!(), "::", stringify!($case));
            crate::support::run_case(name, crate::$module::$case::<$queue>()).await;
        }
    )+};
}

/// The cases that every broker must pass.
macro_rules! common_cases {
    ($queue:ty) => {
        cases!($queue:
            handling::failures_and_panics_lose_nothing,
            handling::a_message_that_keeps_failing_is_dead_lettered,
            handling::a_key_keeps_its_order_through_failures,
            handling::a_snapshot_shows_backlog_and_lag,
            faults::a_graceful_shutdown_loses_and_repeats_nothing,
            faults::a_killed_process_loses_nothing,
            faults::a_restart_of_the_broker_loses_nothing,
            faults::a_cut_connection_loses_nothing,
        );
    };
}

mod example;
mod faults;
mod handling;
mod host;
mod proxy;
mod server;
mod sharing;
mod support;

#[cfg(feature = "amqp")]
mod amqp;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "nats")]
mod nats;
#[cfg(feature = "redis")]
mod redis;
