//! Broker adapters for pushpace.
