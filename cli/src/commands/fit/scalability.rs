//! The Universal Scalability Law of each test in a load test's table.

use anyhow::{Context, Result};
use pushpace::model::Scalability;
use serde::Serialize;

use crate::output::{Table, printable, show};
use crate::report::{Axis, Chart, Page, Series};
use crate::trace::{LoadTest, ReadAs};

const LAW: &str = "X(n) = lambda n / (1 + sigma (n - 1) + kappa n (n - 1))";
/// The usual bar for this law: clean load tests reach 0.99, and below this the peak moves with the noise.
const LEAST_R_SQUARED: f64 = 0.9;
const CURVE_POINTS: u32 = 120;
/// A longer table of measurements is left to the JSON.
const MOST_SHOWN: usize = 100;

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename = "load_test")]
pub struct Fits {
    fits: Vec<Fit>,
    read_as: ReadAs,
}

#[derive(Debug, Serialize)]
struct Fit {
    #[serde(flatten)]
    summary: Summary,
    points: Vec<Point>,
    #[serde(skip)]
    laws: [Scalability; 2],
}

#[derive(Debug, Serialize)]
struct Summary {
    group: Option<String>,
    #[serde(flatten)]
    usl: Coefficients,
    peak_concurrency: Option<usize>,
    peak_concurrency_unrounded: Option<f64>,
    max_throughput: Option<f64>,
    amdahl: Coefficients,
    /// Whether the law explains too little of the measurements for its peak to mean anything.
    poor_fit: bool,
}

/// A row of the CSV.
#[derive(Debug, Serialize)]
pub struct CsvRow<'a> {
    #[serde(flatten)]
    summary: &'a Summary,
    read_as: &'a ReadAs,
}

#[derive(Debug, Serialize)]
struct Coefficients {
    lambda: f64,
    sigma: f64,
    kappa: f64,
    sse: f64,
    r_squared: Option<f64>,
}

#[derive(Debug, Serialize)]
struct Point {
    concurrency: f64,
    throughput: f64,
    fitted: f64,
    fitted_latency: f64,
}

impl Coefficients {
    fn new(law: Scalability, points: &[(f64, f64)]) -> Self {
        let mean = points.iter().map(|point| point.1).sum::<f64>() / points.len() as f64;
        let total: f64 = points.iter().map(|point| (point.1 - mean).powi(2)).sum();
        let sse: f64 = points.iter().map(|&(n, x)| (x - law.throughput(n)).powi(2)).sum();
        let r_squared = (total > 0.0).then(|| 1.0 - sse / total);
        Self { lambda: law.lambda(), sigma: law.sigma(), kappa: law.kappa(), sse, r_squared }
    }
}

/// Says so if a law that was fitted to these measurements is not to be trusted.
pub fn doubt(law: Scalability, points: &[(f64, f64)]) -> Option<String> {
    let share = Coefficients::new(law, points).r_squared.filter(|&it| it < LEAST_R_SQUARED)?;
    Some(format!(
        "the law fits poorly (R squared is {share:.2}), so it says nothing reliable about a peak; \
         measure each concurrency for longer, from 1 upwards"
    ))
}

impl Fit {
    fn new(test: &LoadTest) -> Result<Self> {
        let mut points = test.points.clone();
        points.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        let usl = Scalability::fit(points.iter().copied())?;
        let amdahl = Scalability::fit_amdahl(points.iter().copied())?;
        let unrounded = ((1.0 - usl.sigma()) / usl.kappa()).sqrt().max(1.0);
        let summary = Summary {
            group: test.name.clone(),
            usl: Coefficients::new(usl, &points),
            peak_concurrency: usl.peak_concurrency(),
            peak_concurrency_unrounded: usl.peak_concurrency().map(|_| unrounded),
            max_throughput: usl.max_throughput(),
            amdahl: Coefficients::new(amdahl, &points),
            poor_fit: doubt(usl, &points).is_some(),
        };
        let point = |(concurrency, throughput)| Point {
            concurrency,
            throughput,
            fitted: usl.throughput(concurrency),
            fitted_latency: usl.latency(concurrency),
        };
        Ok(Self { summary, points: points.into_iter().map(point).collect(), laws: [usl, amdahl] })
    }

    fn highest_tested(&self) -> f64 {
        self.points.last().map_or(1.0, |point| point.concurrency)
    }

    fn conclusion(&self) -> String {
        let Summary { group, peak_concurrency, max_throughput, .. } = &self.summary;
        let subject = group
            .as_deref()
            .map_or("Throughput".into(), |group| format!("{}: throughput", printable(group)));
        let most = self.points.iter().max_by(|a, b| a.throughput.total_cmp(&b.throughput));
        if let Some(Point { throughput, concurrency, .. }) = most.filter(|_| self.summary.poor_fit)
        {
            let most = show::number(*throughput);
            return format!(
                "{subject} does not follow the law. The most measured was {most}, at {concurrency}."
            );
        }
        match (*peak_concurrency, max_throughput.map(show::number)) {
            (Some(peak), Some(most)) => {
                let is_beyond = peak as f64 > self.highest_tested();
                let doubt = if is_beyond { ", which is beyond what was tested" } else { "" };
                format!("{subject} peaks at {most} with a concurrency of {peak}{doubt}.")
            }
            (None, Some(most)) => format!("{subject} never falls, and levels off towards {most}."),
            (_, None) => format!("{subject} grows in step with concurrency, as far as was tested."),
        }
    }

    fn coefficients(&self) -> Table {
        let mut table = Table::new(["law", "lambda", "sigma", "kappa", "R squared"]);
        for (name, it) in [("USL", &self.summary.usl), ("Amdahl", &self.summary.amdahl)] {
            let figures = [it.lambda, it.sigma, it.kappa].map(show::number);
            let share = show::optional(it.r_squared, |share| format!("{share:.4}"));
            table.row([name.to_owned()].into_iter().chain(figures).chain([share]));
        }
        table
    }

    fn measurements(&self) -> Option<Table> {
        let mut table = Table::new(["concurrency", "measured", "USL", "USL latency (n/X)"]);
        for point in self.points.iter().take(MOST_SHOWN) {
            let figures = [point.throughput, point.fitted, point.fitted_latency].map(show::number);
            table.row([point.concurrency.to_string()].into_iter().chain(figures));
        }
        (self.points.len() <= MOST_SHOWN).then_some(table)
    }

    fn charts(&self) -> [Chart; 2] {
        let tested = self.highest_tested();
        let peak =
            self.summary.peak_concurrency.map(|it| it as f64).filter(|&it| it < 3.0 * tested);
        let peak = peak.filter(|_| !self.summary.poor_fit);
        let end = 1.25 * peak.unwrap_or(0.0).max(tested);
        let chart = |title, label, value: fn(f64, f64) -> f64| {
            let curve = |law: Scalability| {
                let grid = (0..=CURVE_POINTS).map(|at| f64::from(at) / f64::from(CURVE_POINTS));
                let grid = grid.map(move |share| 1.0 + share * (end - 1.0));
                grid.map(move |n| (n, value(n, law.throughput(n))))
            };
            let shown = self.points.iter().step_by(self.points.len().div_ceil(10 * MOST_SHOWN));
            let measured = shown.map(|it| (it.concurrency, value(it.concurrency, it.throughput)));
            let chart = Chart::new(title, Axis::linear("concurrency"), Axis::linear(label))
                .with(Series::scatter("measured", measured))
                .with(Series::line("USL", curve(self.laws[0])))
                .with(Series::line("Amdahl", curve(self.laws[1])).dashed());
            peak.into_iter().fold(chart, |chart, peak| chart.marker(peak, "peak"))
        };
        [
            chart("Throughput", "throughput", |_, throughput| throughput),
            chart("Latency, by Little's law", "concurrency ÷ throughput", |n, x| n / x),
        ]
    }
}

impl Fits {
    pub fn new(mut read_as: ReadAs, tests: &[LoadTest]) -> Result<Self> {
        let name = printable(&read_as.name());
        let fit = |test: &LoadTest| {
            Fit::new(test).with_context(|| match &test.name {
                Some(group) => format!("{name}: cannot fit `{}`", printable(group)),
                None => format!("{name}: cannot fit the load test"),
            })
        };
        let fits: Vec<_> = tests.iter().map(fit).collect::<Result<_>>()?;
        for (test, fit) in tests.iter().zip(&fits) {
            if let Some(doubt) = doubt(fit.laws[0], &test.points) {
                let group = test.name.as_ref().map(|name| format!("for `{}`, ", printable(name)));
                read_as.warn(group.unwrap_or_default() + &doubt);
            }
        }
        Ok(Self { fits, read_as })
    }

    pub fn rows(&self) -> Vec<CsvRow<'_>> {
        self.fits
            .iter()
            .map(|fit| CsvRow { summary: &fit.summary, read_as: &self.read_as })
            .collect()
    }

    fn title(&self) -> String {
        format!("{}: the Universal Scalability Law", printable(&self.read_as.name()))
    }

    pub fn text(&self) -> String {
        let conclusions: Vec<_> = self.fits.iter().map(Fit::conclusion).collect();
        let mut text = format!("{}\n\n{}\n{LAW}\n", conclusions.join("\n"), self.title());
        for fit in &self.fits {
            text.extend(fit.summary.group.iter().map(|group| format!("\n{}", printable(group))));
            text += &format!("\n{}", fit.coefficients());
            text.extend(fit.measurements().map(|table| format!("\n{table}")));
        }
        format!("{text}\n{}", self.read_as.text())
    }

    pub fn page(&self) -> Page {
        let mut page = Page::new(&self.title());
        for (position, fit) in self.fits.iter().enumerate() {
            page.finding(&fit.conclusion());
            if position == 0 {
                page.warnings_of(&self.read_as);
            }
            page.charts(fit.charts()).table(&fit.coefficients());
            if let Some(table) = fit.measurements() {
                page.fold("The measurements", |page| {
                    page.table(&table);
                });
            }
        }
        page.code(LAW).explain(&self.read_as);
        page
    }
}
