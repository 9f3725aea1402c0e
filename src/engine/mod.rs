//! The core of a buffer. It is synchronous: its driver tells it the time with `advance`, and asks
//! for its next deadline. Tokio and the simulator drive the same code.
//!
//! It knows items only by their tokens and tags, and runs no estimator: it writes a log for the
//! tuner, and keeps to the numbers that come back. `Core` has the steps, and each part owns one
//! thing and is given what it needs as arguments.
//!
//! | Part | Owns |
//! |---|---|
//! | `store`, `queue` | Every item, its state and its count |
//! | `admission` | The bounds, the permits and the waiting senders |
//! | `dispatcher`, `gate` | The slots, the calls, pauses and rates |
//! | `recovery` | Every decision about a failure |
//! | `timers` | The deadlines |
//! | `short_cut` | Which items and steps of a flood go untimed |
//!
//! Invariants, after every step (debug builds check them):
//! - Each offered item is counted in exactly one place, and each admitted one gets one fate.
//! - No waiter sleeps while it could go on, unless one ahead of it holds a claim that will lapse.
//! - No user code has run but the policy's. The rest is left to the driver, as effects.

mod admission;
mod command;
mod core;
mod counts;
mod dispatcher;
mod effects;
mod fate;
mod gate;
mod lifecycle;
mod list;
mod log;
mod plan;
mod policy_host;
mod queue;
mod recovery;
mod removal;
mod settings;
mod short_cut;
mod status;
mod store;
mod stuck;
mod tags;
mod timers;
mod view;
mod waiters;

pub(crate) use self::core::{Core, Take};
pub(crate) use admission::{Entry, Refused, Request, Reservation};
pub(crate) use command::{Command, Crowding, Watch};
pub use counts::Counts;
pub(crate) use dispatcher::CallId;
pub(crate) use effects::{Effects, Event, Exit, Fate, Why};
pub use fate::{DiscardReason, Outcome, Refusal};
pub(crate) use lifecycle::{Fault, Leave, Phase};
pub(crate) use log::{Depth, Reading, Record};
pub(crate) use plan::{BatchPlan, Departure, Timing, Tuning};
pub(crate) use recovery::{Ending, Symptom};
pub(crate) use settings::{Place, Settings};
pub(crate) use short_cut::Step;
pub(crate) use status::{Intake, Status};
pub(crate) use stuck::Finding;
pub use stuck::Obstacle;
pub(crate) use tags::{Caution, Recall, Tags, Ticket, Token};
pub(crate) use view::View;
pub(crate) use waiters::{Waiter, WaiterId};
