//! Dead letters as a source of the original messages.

mod aside;
mod counts;
mod filter;
mod letter;
mod place;
mod replayed;

pub use counts::DeadLetterCounts;
pub use filter::Replay;
pub use letter::DeadLetter;
pub use place::DeadLetterPlace;
pub use replayed::Replayed;
