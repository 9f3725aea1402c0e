//! The order of service.

use std::time::Duration;

/// Which waiting item a free worker takes. With priorities or tenants, it is the order within
/// each class or tenant. Items of one key always keep their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Discipline {
    /// The oldest.
    #[default]
    Fifo,
    /// The newest. Under overload the oldest may never start, so pair it with a maximum wait.
    Lifo,
    /// The oldest, but the newest for as long as the oldest has waited longer than this.
    AdaptiveLifo(Duration),
}
