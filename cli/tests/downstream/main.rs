//! What a user of the first release relies on. No file in this folder may ever change.

mod command;
mod program;
