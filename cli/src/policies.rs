//! The library's policies, by their names on the command line.

use anyhow::Result;
use clap::ValueEnum;
use pushpace::policy::{
    Block, CoDel, DelayInputRate, DropIncoming, DropOldest, Fail, Pace, Reject, Shed,
};
use pushpace::sim::Job;
use pushpace::{Builder, Target};

use crate::exit;
use crate::scenario::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PolicyName {
    /// The sender waits while the buffer is full: the standard blocking policy (sbp)
    #[value(alias = "sbp")]
    Block,
    /// An item goes back to its sender when the buffer is full
    Reject,
    /// The arriving item is discarded
    DropIncoming,
    /// The oldest waiting item is discarded
    DropOldest,
    /// The stream ends
    Fail,
    /// The delay-input-rate policy: spaces admissions by the last service time / workers
    Dirp,
    /// Holds the sender back just enough, by a live queueing model, and loses nothing
    Pace,
    /// Discards what would miss the target, and never holds the sender back
    Shed,
    /// Controlled Delay with the defaults of RFC 8289
    Codel,
}

impl PolicyName {
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no policy is hidden");
        value.get_name().to_owned()
    }

    /// Whether it ever holds a sender back, so that the kind of source matters.
    pub fn delays(self) -> bool {
        matches!(self, Self::Block | Self::Dirp | Self::Pace)
    }

    /// A buffer with these settings and this policy.
    pub fn builder(self, setup: &Setup) -> Result<Builder<Job>> {
        let builder = setup.builder();
        Ok(match self {
            Self::Block => builder.policy(Block::new()),
            Self::Reject => builder.policy(Reject::new()),
            Self::DropIncoming => builder.policy(DropIncoming::new()),
            Self::DropOldest => builder.policy(DropOldest::new()),
            Self::Fail => builder.policy(Fail::new()),
            Self::Dirp => builder.policy(DelayInputRate::new()),
            Self::Pace => builder.policy(Pace::new()),
            Self::Shed => builder.policy(Shed::new(needed_target(setup, "shed")?)),
            Self::Codel => builder.policy(CoDel::new()),
        })
    }
}

/// The target, for a policy that cannot run without one.
pub fn needed_target(setup: &Setup, policy: &str) -> Result<Target> {
    let missing = || exit::usage(format_args!("`{policy}` needs a target, as in --target 250ms"));
    setup.target.ok_or_else(missing)
}
