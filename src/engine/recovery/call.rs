//! What the recovery is told about a call that has ended.

use super::search::Search;
use crate::engine::Outcome;
use crate::engine::list::List;
use crate::handler_error::Class;
use crate::time::Nanos;

/// All that the core knows of a failure.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Symptom {
    pub(crate) outcome: Outcome,
    pub(crate) class: Class,
    pub(crate) retry_after: Option<Nanos>,
    /// The item at fault, by its place in the batch.
    pub(crate) row: Option<usize>,
}

/// How a call ended. `has_copies` tells whether its items could run again.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ending<'a> {
    Ok,
    Failed {
        symptom: Symptom,
        has_copies: bool,
    },
    /// A batch with a result for each item, of which at least one is a failure.
    ByItem {
        symptoms: &'a [Option<Symptom>],
        has_copies: bool,
    },
    /// The call was dropped, and says nothing about its items or the dependency.
    Abandoned {
        has_copies: bool,
    },
}

impl Ending<'_> {
    /// Whether the call failed whole, with no sign that the dependency is at fault.
    pub(in crate::engine) fn may_be_a_bad_row(&self) -> bool {
        matches!(self, Self::Failed { symptom, .. } if matches!(symptom.class, Class::Permanent | Class::Unknown))
    }

    /// For the call as a whole.
    pub(in crate::engine) fn outcome(&self) -> Outcome {
        match self {
            Self::Ok | Self::ByItem { .. } => Outcome::Ok,
            Self::Failed { symptom, .. } => symptom.outcome,
            Self::Abandoned { .. } => Outcome::Abandoned,
        }
    }
}

/// Calls are compared by when they started, since they end in any order: a slow success from before
/// an outage says nothing about the quick failures inside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::engine) struct Stamp {
    /// Rises from 1 with each start.
    pub(crate) number: u64,
    pub(crate) started: Nanos,
}

/// One call of the handler, with one item or a batch of one tenant.
#[derive(Debug)]
pub(in crate::engine) struct Call {
    pub(crate) items: List,
    pub(crate) stamp: Stamp,
    /// The busy slots when it started, its own included.
    pub(crate) concurrency: usize,
    pub(crate) cost: f64,
    pub(crate) tenant: Option<u64>,
    /// If it is a part of a search: the suspects that it leaves for later.
    pub(crate) search: Option<Box<Search>>,
}
