//! Kafka, on a real broker. librdkafka's mock cluster stands in for one that refuses or is slow.

mod commits;
mod dead_letters;
mod group;
mod host;
mod log;
mod night;
mod replay;
mod settings;
mod topic;

use topic::{Kafka, PARTITIONS};

async fn kill_in_a_stable_group() {
    let repeats = crate::fleet::kill_in_a_stable_group::<Kafka>("kafka", PARTITIONS).await;
    assert!(repeats < 2000, "{repeats} are repeated");
}

/// The name of the module in which this stands sets how the group rebalances.
macro_rules! group_cases {
    () => {
        use super::*;
        common_cases!(Kafka);
        cases!(Kafka: faults::a_restart_of_the_broker_loses_nothing);
        group_cases!(
            no_commit_passes_an_unfinished_message,
            a_stuck_message_pauses_only_its_partition_at_the_bound,
            a_rebalance_in_mid_run_loses_nothing,
            a_stall_longer_than_the_poll_interval_keeps_the_group,
            a_slow_replica_does_not_hold_up_a_fast_one,
            a_new_group_that_asks_for_the_end_commits_it_at_once
        );

        mod clustered {
            use crate::kafka::Kafka;
            case!(nodes_and_replicas_are_killed, crate::kafka::kill_in_a_stable_group());
            case!(replicas_are_restarted, crate::fleet::restart::<Kafka>("kafka", true));
        }
    };
    ($($case:ident),+) => { $(case!($case, group::$case());)+ };
}

mod eager {
    group_cases!();
}

mod cooperative {
    group_cases!();
}

mod consumer_protocol {
    group_cases!();
}

cases!(Kafka:
    example::the_example_handles_orders_until_ctrl_c,
    handling::deleting_the_queue_ends_the_consumer_with_an_error,
    handling::bad_messages_with_no_place_to_go_stay_at_the_broker,
    handling::bad_messages_are_kept_in_the_place_that_the_source_makes,
    letters::dead_letters_are_counted_filtered_and_replayed,
    letters::a_replay_goes_on_after_a_crash,
    letters::copies_of_the_first_release_are_replayed,
    faults::a_host_that_goes_silent_loses_nothing,
    secure::tls_and_a_password_work_beside_a_second_crypto_provider,
);
