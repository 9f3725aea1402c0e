//! Any text is read as metrics or refused, and any text comes back whole from a label.
#![no_main]

use pushpace_cli::commands::watch::exposition::parse;

libfuzzer_sys::fuzz_target!(|text: &str| {
    drop(parse(text));

    let escaped = text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    let line = format!("pushpace_workers{{buffer=\"{escaped}\"}} 8\n");
    let samples = parse(&line).unwrap();
    assert_eq!(samples.len(), 1);
    assert_eq!((samples[0].labels["buffer"].as_str(), samples[0].value), (text, 8.0));
});
