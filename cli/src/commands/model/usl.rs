//! The Universal Scalability Law, from its coefficients or from measurements.

use anyhow::Result;
use pushpace::model::Scalability;
use serde_json::json;

use super::answer::{Answer, Label, grid, per_second};
use crate::output::{Table, show};
use crate::report::{Axis, Chart, Series};

const EXAMPLES: &str = "\
Throughput at concurrency n is λn ÷ (1 + σ(n − 1) + κn(n − 1)).
For a load test's table in a file, use `pushpace fit`.

Examples:
  pushpace model usl --lambda 1800 --sigma 0.05 --kappa 0.02 --at 4,16
  pushpace model usl --measured 1=955,4=3549,8=6531,16=9897,32=12074";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// λ: the throughput of one worker alone, a second or with a unit
    #[arg(long, value_name = "RATE", value_parser = crate::rate::parse_positive, requires = "sigma")]
    #[arg(required_unless_present = "measured")]
    lambda: Option<f64>,

    /// σ: the share of the work that is done one at a time
    #[arg(long, value_name = "X")]
    sigma: Option<f64>,

    /// κ: the cost of keeping each pair of workers coherent [default: 0, which is Amdahl's law]
    #[arg(long, value_name = "X")]
    kappa: Option<f64>,

    /// Fit the law to these throughputs, each at its concurrency
    #[arg(long, value_name = "N=RATE", value_delimiter = ',', value_parser = measurement)]
    #[arg(conflicts_with_all = ["lambda", "sigma", "kappa"])]
    measured: Vec<(f64, f64)>,

    /// Fit Amdahl's law, in which κ is 0
    #[arg(long, conflicts_with_all = ["lambda", "sigma", "kappa"])]
    amdahl: bool,

    /// Give the throughput and latency at these concurrencies [default: 1, 2, 4, ...]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = concurrency)]
    at: Vec<f64>,
}

fn concurrency(text: &str) -> Result<f64, String> {
    let valid = text.trim().parse().ok().filter(|count| *count > 0.0 && *count <= 1e15);
    valid.ok_or_else(|| format!("`{text}` is not a concurrency above 0 and up to 1e15"))
}

fn measurement(text: &str) -> Result<(f64, f64), String> {
    let expected = "expected a concurrency and a throughput, as in 8=6531";
    let (count, rate) = text.split_once('=').ok_or(expected)?;
    Ok((concurrency(count)?, crate::rate::parse(rate)?))
}

pub fn answer(args: &Args) -> Result<Answer> {
    let measured = args.measured.clone();
    let law = match args.lambda {
        Some(lambda) => {
            Scalability::new(lambda, args.sigma.unwrap_or(0.0), args.kappa.unwrap_or(0.0))
        }
        None if args.amdahl => Scalability::fit_amdahl(measured.clone()),
        None => Scalability::fit(measured.clone()),
    }?;
    let (peak, most) = (law.peak_concurrency(), law.max_throughput());
    let known = measured.iter().map(|point| point.0).chain(args.at.iter().copied());
    let reach = known.fold(peak.map_or(64.0, |peak| 2.0 * peak as f64), f64::max).max(4.0);
    let doublings = (0..).map(|power| 2_f64.powi(power)).take_while(|&count| count <= reach);
    let counts: Vec<f64> = if args.at.is_empty() { doublings.collect() } else { args.at.clone() };

    let (mut table, mut rows) = (Table::new(["concurrency", "throughput", "latency"]), Vec::new());
    for count in counts {
        let (rate, latency) = (law.throughput(count), law.latency(count));
        table.row([count.to_string(), per_second(rate), show::seconds(latency)]);
        rows.push(json!({"concurrency": count, "throughput_per_s": rate, "latency_s": latency}));
    }
    let name = if law.kappa() == 0.0 { "Amdahl's law" } else { "Universal Scalability Law" };
    let (title, label) = match measured.len() {
        0 => (name.to_owned(), Label::Exact),
        points => (format!("{name}, fitted to {points} measurements"), Label::Approximation),
    };
    Ok(Answer::new("usl", &title, label)
        .fields(json!({
            "lambda": law.lambda(),
            "sigma": law.sigma(),
            "kappa": law.kappa(),
            "peak_concurrency": peak,
            "max_throughput_per_s": most,
        }))
        .rows("at", rows)
        .figures([
            ("λ, one worker alone", per_second(law.lambda())),
            ("σ, contention", show::number(law.sigma())),
            ("κ, coherence", show::number(law.kappa())),
            ("Peak concurrency", show::optional(peak, |peak| show::count(peak as u64))),
            ("Highest throughput", show::optional(most, per_second)),
        ])
        .notes(
            crate::commands::fit::doubt(law, &measured).map(|doubt| format!("Warning: {doubt}.")),
        )
        .table(table)
        .charts(move || {
            let chart = |title, y, figure: fn(&Scalability, f64) -> f64| {
                let points = grid(1.0, reach).map(|count| (count, figure(&law, count)));
                let chart = Chart::new(title, Axis::linear("concurrency"), y);
                let chart = chart.with(Series::line(name, points));
                peak.into_iter().fold(chart, |chart, peak| chart.marker(peak as f64, "peak"))
            };
            let mut rates =
                chart("Throughput", Axis::linear("items a second"), Scalability::throughput);
            if !measured.is_empty() {
                rates = rates.with(Series::scatter("measured", measured));
            }
            vec![rates, chart("Latency", Axis::linear("latency").seconds(), Scalability::latency)]
        }))
}
