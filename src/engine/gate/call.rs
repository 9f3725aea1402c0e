//! What the gate is told about a call, and what it answers.

use crate::handler_error::Class;
use crate::time::Nanos;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CallResult {
    Succeeded,
    Failed {
        class: Class,
        retry_after: Option<Nanos>,
    },
    /// The call was dropped, and says nothing about the dependency.
    Abandoned,
}

/// One call of the handler that has ended. A batch is one call, of one tenant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) tenant: Option<u64>,
    pub(crate) started: Nanos,
    /// Tells different items apart.
    pub(crate) first_item: u64,
    pub(crate) items: usize,
    /// 1 if the first item had spent no attempt before this call.
    pub(crate) attempt: u32,
    pub(crate) cost: f64,
    /// The call held one half of a batch that had failed whole.
    pub(crate) is_part: bool,
    /// The first item has been in a failed call before.
    pub(crate) has_failed: bool,
    pub(crate) result: CallResult,
}

/// Whose fault a failure with no class was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blame {
    Item,
    Dependency,
    Undecided { ask_again: Nanos },
}

/// Whether a call may start, or else who holds it back and until when. `NEVER` means until a call
/// ends or the settings change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    Now,
    Buffer(Nanos),
    Tenant(Nanos),
}
