//! The law of service times.

/// The law of service times.
#[derive(Clone, Debug, PartialEq)]
pub struct ServiceTime {
    pub(super) mean: f64,
}

impl ServiceTime {
    /// Memoryless service: Kendall's M.
    pub fn exponential(mean: f64) -> Self {
        Self { mean }
    }
}
