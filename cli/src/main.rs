//! The `pushpace` command.
fn main() {}
