//! Predictions from measurements and the model, and their score.

mod situation;

pub(crate) use situation::Situation;
