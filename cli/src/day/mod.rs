//! A consumer's day, and the two consumers that go through it.

pub mod model;
pub mod plain;
pub mod simulated;

pub use model::{Day, Trouble};

impl Day {
    pub fn expected_messages(&self) -> f64 {
        let extra = self.troubles.iter().map(|(span, trouble)| match trouble {
            Trouble::Burst(rate) => {
                (rate - self.rate)
                    * span.end.min(self.length).saturating_sub(span.start).as_secs_f64()
            }
            _ => 0.0,
        });
        self.rate * self.length.as_secs_f64() + extra.sum::<f64>()
    }
}
