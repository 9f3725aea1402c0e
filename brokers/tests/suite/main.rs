//! The sources against their brokers. `test.sh` starts the servers and runs these.

/// Makes a test of each of these shared cases, for one kind of queue.
macro_rules! cases {
    ($queue:ty: $($module:ident::$case:ident),+ $(,)?) => {
        $(case!($case, crate::$module::$case::<$queue>());)+
    };
}

macro_rules! case {
    ($name:ident, $future:expr) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        #[ignore = "run with brokers/test.sh"]
        async fn $name() {
            let name = concat!(module_path!(), "::", stringify!($name));
            crate::support::run_case(name, Box::pin($future)).await;
        }
    };
}

/// The cases that every broker must pass.
macro_rules! common_cases {
    ($queue:ty) => {
        cases!($queue:
            handling::failures_and_panics_lose_nothing,
            handling::a_message_that_keeps_failing_is_dead_lettered,
            handling::a_dead_letter_says_why,
            handling::a_key_keeps_its_order_through_failures,
            handling::a_snapshot_shows_backlog_and_lag,
            faults::a_graceful_shutdown_loses_and_repeats_nothing,
            faults::a_killed_process_loses_nothing,
            faults::a_cut_connection_loses_nothing,
        );
    };
}

mod example;
mod faults;
mod fleet;
mod handling;
mod host;
mod letters;
mod proxy;
mod secure;
mod server;
mod sharing;
mod support;

mod amqp;
mod kafka;
mod nats;
mod postgres;
mod redis;
mod sqs;
