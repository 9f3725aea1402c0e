//! What a user of the second release relies on, beyond what the first release's checks in the
//! folder above cover. No file in this folder may ever change.

mod library;
mod logs;
mod scenarios;
mod support;
