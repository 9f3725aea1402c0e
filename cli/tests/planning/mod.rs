//! Reading traces, and the `fit` and `plan` commands.

mod external;
mod fit;
mod formats;
mod forms;
mod load_tests;
mod misreadings;
mod plan;
mod refusals;
mod support;
mod tools;
mod warnings;
