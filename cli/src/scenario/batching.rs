//! The `batch` setting, as a scenario and the flags give it.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use pushpace::Batch;

use crate::duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batching {
    pub cap: usize,
    pub is_tuned: bool,
    pub linger: Option<Duration>,
    pub fills: bool,
    pub weight_limit: Option<usize>,
}

impl Batching {
    /// A fixed size and linger, under the same limit on weight.
    pub fn by_hand(self, size: usize, linger: Duration) -> Self {
        Self { cap: size, is_tuned: false, linger: Some(linger), fills: false, ..self }
    }

    pub fn batch(self) -> Batch {
        let batch = if self.is_tuned { Batch::up_to(self.cap) } else { Batch::fixed(self.cap) };
        let batch = self.linger.map_or(batch, |linger| batch.linger(linger));
        let batch = self.weight_limit.map_or(batch, |limit| batch.weight_limit(limit));
        if self.fills { batch.fill() } else { batch }
    }
}

impl FromStr for Batching {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "expected up-to:SIZE or fixed:SIZE, and then any of \
                            ,fill ,linger:TIME ,weight:LIMIT";
        let mut parts = text.split(',').map(|part| {
            let (name, value) = part.split_once(':').unwrap_or((part, ""));
            (name.trim(), value.trim())
        });
        let (is_tuned, cap) = match parts.next() {
            Some(("up-to", size)) => (true, positive("SIZE", size)?),
            Some(("fixed", size)) => (false, positive("SIZE", size)?),
            _ => return Err(FORM.to_owned()),
        };
        let mut batching = Self { cap, is_tuned, linger: None, fills: false, weight_limit: None };
        for part in parts {
            match part {
                ("fill", "") => batching.fills = true,
                ("linger", time) => batching.linger = Some(duration::parse(time)?),
                ("weight", limit) => batching.weight_limit = Some(positive("LIMIT", limit)?),
                _ => return Err(FORM.to_owned()),
            }
        }
        Ok(batching)
    }
}

fn positive(name: &str, text: &str) -> Result<usize, String> {
    let number = text.parse().ok().filter(|&number| number > 0);
    number.ok_or_else(|| format!("{name} must be a whole number, at least 1"))
}

impl Display for Batching {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "batches of {}{}", if self.is_tuned { "up to " } else { "" }, self.cap)?;
        if self.fills {
            f.write_str(" that fill")?;
        }
        if let Some(linger) = self.linger {
            write!(f, ", linger {linger:?}")?;
        }
        self.weight_limit.map_or(Ok(()), |limit| write!(f, ", weight limit {limit}"))
    }
}
