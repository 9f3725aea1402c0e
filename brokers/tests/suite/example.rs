//! Shared case: the broker's example, run as a user would.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::Command;

use crate::host::Host;
use crate::support::Queue;

pub async fn the_example_handles_orders_until_ctrl_c<Q: Queue>() {
    let host = Q::Host::shared(Q::BROKER).await;
    let tests = std::env::current_exe().unwrap();
    let program = tests.ancestors().nth(2).unwrap().join("examples").join(Q::BROKER);
    let mut example = Command::new(&program)
        .arg(host.url())
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap_or_else(|error| panic!("{}: {error}", program.display()));
    let mut output = BufReader::new(example.stdout.take().unwrap());
    let mut text = String::new();
    while !text.contains("stored order") {
        assert_ne!(output.read_line(&mut text).await.unwrap(), 0, "it ended early: {text}");
    }

    let interrupt = format!("kill -INT {}", example.id().unwrap());
    assert!(Command::new("sh").args(["-c", &interrupt]).status().await.unwrap().success());
    output.read_to_string(&mut text).await.unwrap();
    assert!(example.wait().await.unwrap().success() && text.contains("throughput"), "{text}");
}
