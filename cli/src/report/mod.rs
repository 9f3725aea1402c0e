//! Every command's `--report`: one self-contained HTML page with SVG charts.

mod axis;
mod chart;
mod labels;
mod page;
pub mod run;

pub use axis::Axis;
pub use chart::{Chart, Series};
pub use page::Page;
