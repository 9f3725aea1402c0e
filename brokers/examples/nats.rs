//! Consumes from NATS JetStream.

fn main() {}
