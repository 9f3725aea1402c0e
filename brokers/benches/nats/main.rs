//! The NATS adapter beside ordinary consumers.

fn main() {}
