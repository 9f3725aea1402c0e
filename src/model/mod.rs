//! Queueing mathematics: pure functions, no clock.
