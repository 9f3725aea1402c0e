//! What comparisons come to, in plain sentences. Every word of judgement follows from a figure.

use std::collections::{BTreeMap, BTreeSet};

use super::summary::{Entry, Question, Summary};
use crate::comparison::{Comparison, Contender, Ratio, Rival, Row, Trial};
use crate::outcome::{Group, Outcome};
use crate::output::printable;
use crate::output::show::{list, number, percent, seconds};
use crate::scenario::SourceKind;

/// Figures closer than this share count as the same, as runs differ by about as much.
const SAME: f64 = 0.01;
/// More sentences of one kind are not read.
const MOST_SUBJECTS: usize = 3;

/// The least and the greatest of a figure, over the loads.
#[derive(Clone, Copy)]
struct Range(f64, f64);

impl Range {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let ranges = values.filter(|value| value.is_finite()).map(|value| Self(value, value));
        ranges.reduce(|a, b| Self(a.0.min(b.0), a.1.max(b.1)))
    }

    fn show(self, show: fn(f64) -> String) -> String {
        let (low, high) = (show(self.0), show(self.1));
        if low == high { low } else { format!("{low} to {high}") }
    }
}

fn whole_percent(ratio: f64) -> String {
    format!("{:.0}%", 100.0 * ratio)
}

type Figure = fn(&Trial) -> Option<f64>;
const INSIDE: Figure = |it| it.mean(|it| it.all.system_s.mean);

/// At least one, and the main one first.
pub(super) fn sentences(summary: &Summary) -> Vec<String> {
    let mut sentences = Vec::new();
    match summary.question {
        Question::Target => {
            sentences.push(who_holds(summary));
            sentences.extend(subjects(summary).filter_map(|entry| price(summary, entry)));
            sentences.extend(against_rivals(summary));
            sentences.extend(spread_of_groups(summary, "class", |it| &it.classes));
            sentences.extend(spread_of_groups(summary, "tenant", |it| &it.tenants));
        }
        Question::Batches => {
            let has_targets = summary.loads.iter().all(|it| it.scenario.setup.target.is_some());
            sentences.extend(has_targets.then(|| who_holds(summary)));
            sentences.extend(subjects(summary).filter_map(|entry| batched(summary, entry)));
        }
        Question::Workers => {
            sentences.extend(subjects(summary).filter_map(|entry| served(summary, entry)));
        }
        Question::Waiting => {
            sentences.extend(subjects(summary).filter_map(|entry| waiting(summary, entry)));
            sentences.extend(end_to_end(summary));
            sentences.extend(with_a_backlog(summary));
        }
    }
    if sentences.is_empty() {
        sentences.push("No item was completed.".to_owned());
    }
    sentences
}

/// The entries to speak of: those that tune themselves if any was run, and else the others.
fn subjects(summary: &Summary) -> impl Iterator<Item = Entry> {
    let preferred: &[_] = match summary.question {
        Question::Target => &[Contender::PACE, Contender::SHED],
        Question::Batches => &[Contender::PACE],
        Question::Workers => &[Contender::AutoWorkers],
        Question::Waiting => &[Contender::PACE, Contender::DIRP],
    };
    let of = |&contender: &Contender| {
        summary.entries.iter().copied().filter(move |entry| entry.contender == contender)
    };
    let mut subjects: Vec<_> = preferred.iter().flat_map(of).collect();
    if subjects.is_empty() {
        subjects.extend(summary.entries.iter().take(MOST_SUBJECTS));
    }
    subjects.into_iter()
}

fn range(summary: &Summary, entry: Entry, figure: Figure) -> Option<Range> {
    Range::of(summary.rows(entry).filter_map(|(_, row)| figure(row.best())))
}

/// A figure as a multiple of the same for `block`.
fn to_block(summary: &Summary, entry: Entry, figure: Figure) -> Option<Range> {
    let block = Some(Entry { contender: Contender::BLOCK, ..entry }).filter(|&it| it != entry)?;
    let ratio = |(load, row): (&Comparison, &Row)| {
        Some(figure(row.best())? / figure(block.row(load)?.best())?)
    };
    Range::of(summary.rows(entry).filter_map(ratio))
}

/// A ratio on the loads that have it and pass the test, with the rivals that it is against and
/// which loads those are.
fn finding(
    summary: &Summary,
    entry: Entry,
    ratio: Ratio,
    counts: fn(&Comparison) -> bool,
) -> Option<(Range, String)> {
    let rows = summary.rows(entry).filter(|(load, _)| counts(load));
    let found: Vec<_> =
        rows.filter_map(|(load, row)| Some((load, load.finding(row, ratio)?))).collect();
    let place = match &found[..] {
        all if all.len() == summary.loads.len() => String::new(),
        [(load, _)] => format!(" on {}", printable(&load.scenario.name)),
        some => format!(" on {} of the loads", some.len()),
    };
    let rivals: BTreeSet<_> = found.iter().filter_map(|it| Some(it.1.rival?.name())).collect();
    let rivals = Vec::from_iter(rivals).join(" or ");
    Some((Range::of(found.iter().map(|it| it.1.value))?, format!("({rivals}){place}")))
}

fn who_holds(summary: &Summary) -> String {
    let mut by_count = BTreeMap::<usize, Vec<String>>::new();
    for &entry in &summary.entries {
        let held = summary.rows(entry).filter(|(load, row)| load.holds(row) == Some(true));
        by_count.entry(held.count()).or_default().push(entry.name());
    }
    let loads = summary.loads.len();
    let target = match summary.loads[0].scenario.setup.target {
        Some(target) if loads == 1 => format!("the target of {target} (system time)"),
        _ => "the target on system time".to_owned(),
    };
    if by_count.keys().all(|&count| count == 0) {
        return format!(
            "No policy here holds {target}; `pushpace plan` finds the workers that do."
        );
    }
    let clauses = by_count.iter().rev().enumerate().map(|(position, (&count, names))| {
        let (is_one, names) = (names.len() == 1, list(names));
        let holds = if is_one { "holds" } else { "hold" };
        match (position, loads) {
            (0, 1) => format!("{names} {holds} {target}"),
            (_, 1) => format!("{names} {} it", if is_one { "misses" } else { "miss" }),
            (0, _) if count == loads => format!("{names} {holds} {target} on all {loads} loads"),
            (0, _) => format!("{names} {holds} {target} on {count} of {loads} loads"),
            _ if count == 0 => format!("{names} on none"),
            _ => format!("{names} on {count}"),
        }
    });
    clauses.collect::<Vec<_>>().join("; ") + "."
}

/// What an entry gives up: items, or the sender's time.
fn price(summary: &Summary, entry: Entry) -> Option<String> {
    let whole: Figure = |it| it.mean(|it| it.all.end_to_end_s.p99);
    let outside: Figure = |it| it.mean(|it| Some(it.all.end_to_end_s.p99? / it.all.system_s.p99?));
    let lost = match range(summary, entry, Trial::lost_share)? {
        Range(_, 0.0) => "nothing".to_owned(),
        lost => format!("{} of the items", lost.show(percent)),
    };
    let delays = range(summary, entry, outside).is_some_and(|it| it.1 > 1.0 + SAME);
    let cause = if delays { ", but items wait at the sender:" } else { ", and" };
    let time = range(summary, entry, whole)?.show(seconds);
    Some(format!("{} loses {lost}{cause} end-to-end p99 is {time}.", entry.name()))
}

/// `shed` beside what hindsight would have chosen.
fn against_rivals(summary: &Summary) -> Option<String> {
    let shed = Entry::simulated(Contender::SHED);
    let fixed =
        finding(summary, shed, Ratio::OnTimeToBestCapacity, |_| true).map(|(ratio, place)| {
            format!(
                "{} as many items as the best fixed capacity that rejects {place}",
                ratio.show(percent)
            )
        });
    let has_other_rivals = |load: &Comparison| {
        let is_other = |it| matches!(it, Contender::Rival(rival) if rival != Rival::BestReject);
        load.rows.iter().any(|row| is_other(row.contender) && !row.contender.delays())
    };
    let best =
        finding(summary, shed, Ratio::OnTimeToBestRival, has_other_rivals).map(|(ratio, place)| {
            format!("{} as many as the best rival that drops items {place}", ratio.show(percent))
        });
    let clauses: Vec<_> = fixed.into_iter().chain(best).collect();
    let clauses = (!clauses.is_empty()).then(|| clauses.join(", and "))?;
    Some(format!("On time by system time, shed finishes {clauses}."))
}

/// How far apart the classes or the tenants of a single load end up.
fn spread_of_groups(
    summary: &Summary,
    kind: &str,
    of: fn(&Outcome) -> &BTreeMap<u32, Group>,
) -> Option<String> {
    let [load] = summary.loads[..] else { return None };
    let entry = subjects(summary).last()?;
    let trial = entry.row(load)?.best();
    let share = |label: &u32| Some((*label, trial.mean(|it| of(it).get(label)?.on_time_share())?));
    let mut shares: Vec<_> = of(trial.outcomes.first()?).keys().filter_map(share).collect();
    shares.sort_by(|a, b| b.1.total_cmp(&a.1));
    let [(best, most), .., (worst, least)] = shares[..] else { return None };
    Some(format!(
        "With {}, the share on time by system time runs from {} for {kind} {best} to {} for {kind} {worst}.",
        entry.name(),
        percent(most),
        percent(least)
    ))
}

fn served(summary: &Summary, entry: Entry) -> Option<String> {
    let rate = range(summary, entry, Trial::throughput)?.show(number);
    let block = to_block(summary, entry, Trial::throughput)
        .map(|ratio| format!("{} times as many as block with every worker", ratio.show(number)));
    let best =
        finding(summary, entry, Ratio::ThroughputToBestWorkers, |_| true).map(|(ratio, place)| {
            format!("{} of the best counts chosen in hindsight {place}", ratio.show(percent))
        });
    let clauses: Vec<_> = block.into_iter().chain(best).collect();
    let colon = if clauses.is_empty() { "" } else { ": " };
    Some(format!("{} serves {rate} items a second{colon}{}.", entry.name(), clauses.join(", and ")))
}

fn batched(summary: &Summary, entry: Entry) -> Option<String> {
    let rate = range(summary, entry, Trial::throughput)?.show(number);
    let size = range(summary, entry, |it| it.mean(|it| it.batches?.mean_size))?.show(number);
    let mut text = format!("{} serves {rate} items a second, in batches of {size}", entry.name());
    if let Some((ratio, place)) = finding(summary, entry, Ratio::ThroughputToBestBatch, |_| true) {
        text += &format!(": {} of the best fixed size {place}", ratio.show(percent));
    }
    let fills = |load: &Comparison| load.scenario.setup.batch.is_some_and(|it| it.fills);
    if let Some((ratio, place)) = finding(summary, entry, Ratio::CallsToBestBatch, fills) {
        text +=
            &format!(". It makes {} times as many calls as that size {place}", ratio.show(number));
    }
    Some(text + ".")
}

fn waiting(summary: &Summary, entry: Entry) -> Option<String> {
    let name = entry.name();
    let lost = range(summary, entry, Trial::lost_share).filter(|lost| lost.1 > 0.0);
    let lost = lost.map(|lost| format!(", and loses {} of the items", lost.show(percent)));
    let lost = lost.unwrap_or_default();
    Some(match against_block(summary, entry) {
        Some(change) => format!("Against block, {change}{lost}."),
        None => format!(
            "{name} has a mean system time of {}{lost}.",
            range(summary, entry, INSIDE)?.show(seconds)
        ),
    })
}

fn against_block(summary: &Summary, entry: Entry) -> Option<String> {
    let change = match to_block(summary, entry, INSIDE)? {
        Range(low, high) if high < 1.0 - SAME => {
            format!("{} less time", Range(1.0 - high, 1.0 - low).show(whole_percent))
        }
        ratio => format!("{} times as long", ratio.show(number)),
    };
    let served = to_block(summary, entry, Trial::throughput)?.show(whole_percent);
    Some(format!(
        "{} keeps items inside for {change}, and serves {served} as many a second",
        entry.name()
    ))
}

/// How much of the result is owed to the kind of source, if both kinds were run.
fn with_a_backlog(summary: &Summary) -> Option<String> {
    let entry =
        subjects(summary).filter(|entry| entry.contender.delays() && !entry.is_live).last()?;
    summary.rows(Entry { source: Some(SourceKind::Stall), ..entry }).next()?;
    let change = against_block(summary, Entry { source: Some(SourceKind::Backlog), ..entry })?;
    Some(format!("That is with a source that stalls. With one that keeps a backlog, {change}."))
}

/// Whether delaying made anything finish sooner.
fn end_to_end(summary: &Summary) -> Option<String> {
    let whole: Figure = |it| it.mean(|it| it.all.end_to_end_s.mean);
    let delaying = subjects(summary).filter(|entry| entry.contender.delays());
    let ratios = delaying.filter_map(|entry| Some((entry, to_block(summary, entry, whole)?)));
    let ratios: Vec<_> = ratios.collect();
    let times = ratios
        .iter()
        .map(|(entry, it)| format!("{} times block's with {}", it.show(number), entry.name()));
    let times = (!ratios.is_empty()).then(|| list(&times.collect::<Vec<_>>()))?;
    let is_moved = ratios.iter().all(|(_, ratio)| ratio.0 > 1.0 - SAME);
    let opening = if is_moved { "The wait only moves to the sender: end" } else { "End" };
    Some(format!("{opening}-to-end time is {times}."))
}
