//! Handlers' values on their way back: to the reader of a stream, or to each caller.

mod asker;
mod question;
mod results;
mod unanswered;
mod work;

pub use asker::Asker;
pub use results::Results;
pub use unanswered::Unanswered;
