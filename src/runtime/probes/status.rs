//! The JSON status. Times are in seconds, and what is unknown is null.

use std::time::Duration;

use serde_json::{Value, json};

use crate::Stuck;
use crate::runtime::Monitor;

/// How many stuck items are listed for each buffer.
const LISTED: usize = 100;

pub(super) fn of<'a>(monitors: impl Iterator<Item = &'a Monitor>) -> String {
    format!("{:#}", json!({ "buffers": monitors.map(buffer).collect::<Value>() }))
}

fn buffer(monitor: &Monitor) -> Value {
    let snapshot = monitor.snapshot();
    let (diagnosis, counts) = (snapshot.diagnosis(), snapshot.counts());
    json!({
        "name": snapshot.name(),
        "state": diagnosis.health().as_str(),
        "reason": diagnosis.reason(),
        "live": diagnosis.is_live(),
        "ready": diagnosis.is_ready(),
        "workers": snapshot.workers(),
        "running": counts.running(),
        "waiting": counts.waiting(),
        "handled": counts.handled(),
        "given_up": counts.given_up(),
        "backlog": snapshot.source().and_then(|source| source.backlog()),
        "tenants_held_back": snapshot.tenants_held_back(),
        "stuck": monitor.stuck(LISTED).iter().map(item).collect::<Value>(),
    })
}

fn item(stuck: &Stuck) -> Value {
    json!({
        "id": stuck.id().to_string(),
        "summary": stuck.to_string(),
        "obstacle": stuck.obstacle().as_str(),
        "position": stuck.position(),
        "key": stuck.key(),
        "tenant": stuck.tenant(),
        "age_seconds": seconds(stuck.age()),
        "stuck_seconds": seconds(stuck.stuck_for()),
        "attempts": stuck.attempts(),
        "last_error": stuck.last_error(),
        "next_try_seconds": stuck.next_try().map(seconds),
        "times_out_in_seconds": stuck.times_out_in().map(seconds),
        "behind": stuck.behind(),
    })
}

fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1e3
}
