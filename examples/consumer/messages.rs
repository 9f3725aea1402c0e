//! Stand-ins for a broker's messages: each says when it is published and how long it takes.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use pushpace::sim::{Law, Phase, Workload};

pub struct Message {
    pub published: Duration,
    pub work: Duration,
}

/// 250 messages a second. Their handler takes 20 ms, then 50 ms for a while, then 20 ms again.
pub fn slowdown(rounds: u32) -> Result<Vec<Message>, Box<dyn Error>> {
    let phase = |messages, work| {
        let work = Law::lognormal(Duration::from_millis(work), 0.4)?;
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

pub fn from_trace(path: &Path, speed: u32) -> Result<Vec<Message>, Box<dyn Error>> {
    let read = || -> Result<Vec<Message>, Box<dyn Error>> {
        let mut reader = csv::Reader::from_path(path)?;
        if reader.headers()? != ["arrival_s", "service_s"].as_slice() {
            return Err("the header must be `arrival_s,service_s`".into());
        }
        let mut messages = Vec::new();
        for (line, row) in (2..).zip(reader.deserialize()) {
            let (arrival, service): (f64, f64) = row?;
            let time = |seconds| match Duration::try_from_secs_f64(seconds) {
                Ok(time) if seconds < 1e9 => Ok(time / speed),
                _ => Err(format!("line {line}: {seconds} is not from 0 to a billion seconds")),
            };
            messages.push(Message { published: time(arrival)?, work: time(service)? });
        }
        messages.sort_by_key(|message| message.published);
        Ok(messages)
    };
    read().map_err(|error| format!("{}: {error}", path.display()).into())
}
