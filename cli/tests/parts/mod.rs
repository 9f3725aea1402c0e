//! Single parts of the command, called directly.

mod built_in;
mod code;
mod comparison;
mod durations;
mod output;
mod quantiles;
mod report;
mod rivals;
mod sample;
mod scraping;
mod screen;
