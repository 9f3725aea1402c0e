//! The page of `simulate --report`.

use super::{Simulated, text};
use crate::output::show;
use crate::report::{Page, run};
use crate::scenario::Scenario;

pub(super) fn page(scenarios: &[Scenario], results: &[Simulated]) -> Page {
    if let ([scenario], [result]) = (scenarios, results) {
        let mut page = Page::new(&scenario.title());
        page.finding(&text::finding(scenario, result));
        add_run(&mut page, scenario, result);
        return page;
    }
    let mut page = Page::new(&format!("{} on {} loads", results[0].policy, results.len()));
    for (scenario, result) in scenarios.iter().zip(results) {
        let title = format!("{}: {}", scenario.name, text::finding(scenario, result));
        page.fold(&title, |page| add_run(page, scenario, result));
    }
    page
}

fn add_run(page: &mut Page, scenario: &Scenario, result: &Simulated) {
    let Simulated { policy, outcome, sample, stride, read_as, .. } = result;
    read_as.iter().for_each(|it| page.warnings_of(it));
    let mut charts = vec![run::latency(sample, scenario.setup.target)];
    if outcome.all.discarded > 0 {
        charts.push(run::losses(sample, outcome.all.offered, *stride));
    }
    charts.extend(run::forecast(
        policy,
        result.source == "pull",
        sample,
        outcome.forecast.coverage.p90,
    ));
    page.charts(charts).paragraph(&format!("{}.", text::conditions(scenario, result)));
    for table in text::tables(outcome) {
        page.table(&table);
    }
    page.paragraph(show::CLOCKS);
    read_as.iter().for_each(|it| page.explain(it));
}
