//! Any value for any field gives a buffer or an error, whether it is built or retuned; never a panic.
#![no_main]

use pushpace::{Batch, Buffer, Config, Retry};

const FIELDS: &str = "policy target target_quantile workers capacity max_wait handler_timeout \
    rate_limit rate_limit_burst tenant_rate_limit tenant_rate_limit_burst retry_attempts \
    retry_backoff retry_max_backoff breaker breaker_failures breaker_patience breaker_probe_every \
    breaker_give_up_after batch_size batch_tuned batch_linger batch_fill batch_weight_limit";

/// A line's first byte chooses its field. An even one takes the rest as a string, as the environment
/// gives it, and an odd one as TOML.
fn field(line: &str) -> Option<(String, toml::Value)> {
    let (choice, text) = (usize::from(*line.as_bytes().first()?), line.get(1..)?);
    let name = FIELDS.split_whitespace().cycle().nth(choice / 2)?;
    Some((name.to_owned(), if choice % 2 == 0 { text.into() } else { text.parse().ok()? }))
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let table: toml::Table = text.lines().filter_map(field).collect();
    let Ok(mut config) = table.try_into::<Config>() else { return };
    let _served = config.take_batch(Batch::up_to(10));
    let builder = || Buffer::builder("fuzzed").tenant(|item: &u8| item % 2).retry(Retry::never());
    let retuned = builder().build().unwrap();
    drop(retuned.0.controller().config(&config));
    let built = builder().config(&config).and_then(pushpace::Builder::build);
    for (tx, rx) in built.into_iter().chain([retuned]) {
        for item in 0..4 {
            drop(tx.try_send(item));
            rx.try_recv().into_iter().for_each(|guard| guard.finish(Err::<(), _>("it failed")));
        }
        assert!(tx.monitor().snapshot().counts().offered() >= 4);
    }
});
