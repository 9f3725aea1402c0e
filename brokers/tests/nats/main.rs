//! The NATS adapter against a real server.
