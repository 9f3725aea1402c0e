//! Stand-ins for a broker's messages: each says when it is published and how long it takes.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use pushpace::sim::{Law, Phase, Workload};

/// An arrival and a service time, in seconds.
type Row = (f64, Option<f64>);

pub struct Message {
    pub published: Duration,
    pub work: Duration,
}

/// 250 messages a second. Their handler takes 20 ms, then 50 ms for a while, then 20 ms again.
pub fn slowdown(rounds: u32) -> Result<Vec<Message>, Box<dyn Error>> {
    let phase = |messages, work| {
        let work = Law::lognormal_cv(Duration::from_millis(work), 0.4)?;
        Ok::<_, Box<dyn Error>>(Phase::new(
            messages,
            Law::exponential(Duration::from_millis(4)),
            work,
        ))
    };
    let story =
        Workload::new([phase(1250, 20)?, phase(1000, 50)?, phase(2750, 20)?]).repeat(rounds.into());
    Ok(story.jobs(1).map(|job| Message { published: job.arrival(), work: job.service() }).collect())
}

/// The first message is published at once. One with no service time, as a recording has for
/// those that were never handled, takes the mean of the others.
pub fn from_trace(path: &Path, speed: u32) -> Result<Vec<Message>, Box<dyn Error>> {
    let rows = read_rows(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let first = rows.iter().map(|row| row.0).fold(f64::INFINITY, f64::min);
    let known: Vec<_> = rows.iter().filter_map(|row| row.1).collect();
    let mean = known.iter().sum::<f64>() / known.len() as f64;
    let time = |seconds| Duration::from_secs_f64(seconds) / speed;
    let message = |(arrival, service): Row| Message {
        published: time(arrival - first),
        work: time(service.unwrap_or(mean)),
    };
    let mut messages: Vec<_> = rows.into_iter().map(message).collect();
    messages.sort_by_key(|message| message.published);
    Ok(messages)
}

/// Enough for the mean load, so that only the peaks are too much.
pub fn workers_for(messages: &[Message]) -> usize {
    let work: f64 = messages.iter().map(|message| message.work.as_secs_f64()).sum();
    let span = messages.last().map_or(0.0, |last| last.published.as_secs_f64());
    ((work / span / 0.9).ceil() as usize).clamp(1, 1000)
}

fn read_rows(path: &Path) -> Result<Vec<Row>, Box<dyn Error>> {
    let mut reader = csv::Reader::from_path(path)?;
    if reader.headers()? != ["arrival_s", "service_s"].as_slice() {
        return Err("the header must be `arrival_s,service_s`".into());
    }
    let rows: Vec<Row> = reader.deserialize().collect::<Result<_, _>>()?;
    for (row, (arrival, service)) in (1..).zip(&rows) {
        if !((-1e10..1e10).contains(arrival) && (0.0..1e10).contains(&service.unwrap_or(0.0))) {
            return Err(
                format!("row {row}: times must be under 1e10 s, and service not negative").into()
            );
        }
    }
    if rows.iter().all(|row| row.1.is_none()) {
        return Err("it holds no service times".into());
    }
    Ok(rows)
}
