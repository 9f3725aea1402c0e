//! A model's inputs in words, so that a saved answer still says what it is the answer to.

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command};

use crate::output::{printable, show};

/// As in `arrival rate 40/s; service time 200ms`. Defaults are included.
pub fn describe(command: &Command, matches: &ArgMatches) -> String {
    if let Some((name, matches)) = matches.subcommand()
        && let Some(command) = command.find_subcommand(name)
    {
        return describe(command, matches);
    }
    let input = |flag: &Arg| {
        let id = flag.get_id().as_str();
        let name = flag.get_long().unwrap_or(id).replace('-', " ");
        if !flag.get_action().takes_values() {
            return (matches.value_source(id) == Some(ValueSource::CommandLine)).then_some(name);
        }
        let is_rate = flag.get_value_names().is_some_and(|names| names == ["RATE"]);
        let values = matches.get_raw(id)?.map(|value| {
            let value = printable(&value.to_string_lossy());
            if is_rate && !value.contains('/') { value + "/s" } else { value }
        });
        Some(format!("{name} {}", show::list(&values.collect::<Vec<_>>())))
    };
    // The global flags choose the output.
    let inputs = command.get_arguments().filter(|flag| !flag.is_global_set()).filter_map(input);
    inputs.collect::<Vec<_>>().join("; ")
}
