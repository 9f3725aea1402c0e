//! Predictions from measurements and the model, and their score.
