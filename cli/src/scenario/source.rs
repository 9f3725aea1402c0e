//! How the items reach the buffer.

use std::time::Duration;

use anyhow::Result;
use pushpace::sim::{self, Broker};

use crate::{duration, exit};

const ROUND_TRIP: Duration = Duration::from_millis(1);

/// The value of `--source`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SourceKind {
    /// Keeps its schedule, so delayed items wait upstream
    Backlog,
    /// Loses the time: its next gap starts when the send returns
    Stall,
    /// A broker, from which the buffer fetches
    Pull,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "The source")]
pub struct SourceFlags {
    /// What a delayed source does [default: backlog; `compare` shows stall as well]
    #[arg(long, value_enum, value_name = "KIND")]
    source: Option<SourceKind>,

    /// The time to the broker and back, for `--source pull` [default: 1ms]
    #[arg(long, value_name = "TIME", value_parser = duration::parse)]
    round_trip: Option<Duration>,

    /// The broker delivers an item again after this long unsettled, for `--source pull`
    #[arg(long, value_name = "TIME", value_parser = duration::parse_positive)]
    lease: Option<Duration>,

    /// The broker cannot extend a lease
    #[arg(long, requires = "lease")]
    fixed_lease: bool,
}

impl SourceFlags {
    /// The source that was asked for, if any.
    pub fn chosen(&self) -> Result<Option<Source>> {
        if self.source != Some(SourceKind::Pull) && self.round_trip.or(self.lease).is_some() {
            return Err(exit::usage("--round-trip and --lease need --source pull"));
        }
        let round_trip = self.round_trip.unwrap_or(ROUND_TRIP);
        if self.lease.is_some_and(|lease| lease <= round_trip) {
            return Err(exit::usage("--lease must be longer than the round trip"));
        }
        let broker = Broker::new(round_trip).extends_leases(!self.fixed_lease);
        let broker = self.lease.map_or(broker, |lease| broker.lease(lease));
        Ok(self.source.map(|kind| match kind {
            SourceKind::Backlog => Source::BACKLOG,
            SourceKind::Stall => Source::STALL,
            SourceKind::Pull => Source { kind, simulated: sim::Source::Pull(broker) },
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Source {
    pub kind: SourceKind,
    pub simulated: sim::Source,
}

impl Source {
    pub const BACKLOG: Self = Self { kind: SourceKind::Backlog, simulated: sim::Source::Backlog };
    pub const STALL: Self = Self { kind: SourceKind::Stall, simulated: sim::Source::Stall };

    pub fn name(&self) -> &'static str {
        match self.kind {
            SourceKind::Backlog => "backlog",
            SourceKind::Stall => "stall",
            SourceKind::Pull => "pull",
        }
    }
}
