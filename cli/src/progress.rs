//! Progress on stderr. It shows only on a terminal, and clears itself when dropped.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output::printable;

/// A bar over `total` steps. Clones share it, across threads too.
pub fn bar(message: &str, total: u64) -> ProgressBar {
    let template = "{msg} [{bar:30}] {percent}%, {eta} left";
    styled(ProgressBar::new(total), template, message)
}

/// A running count, for work of unknown length.
pub fn counter(message: &str) -> ProgressBar {
    styled(ProgressBar::no_length(), "{spinner} {msg} {human_pos}", message)
}

fn styled(bar: ProgressBar, template: &str, message: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    bar.with_style(style.progress_chars("=> "))
        .with_message(printable(message))
        .with_finish(ProgressFinish::AndClear)
}
