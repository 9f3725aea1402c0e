//! What a comparison of handlings comes to, in plain sentences.

use super::{Compared, Row, methods};
use crate::dependency::Method;
use crate::output::printable;
use crate::output::show::{list, number, percent};

/// Runs that differ by less than this factor take about as long, and get no sentence.
const NOTABLY_SLOWER: f64 = 1.1;

/// Who loses good items, and what it costs in time to lose none. There is at least one sentence.
pub(super) fn sentences(all: &[Compared]) -> Vec<String> {
    let (mut lossless, mut losses) = (Vec::new(), Vec::new());
    for method in methods(all) {
        match worst_loss(all, method) {
            None => lossless.push(method.name()),
            Some((load, share)) => {
                let (name, share, place) = (method.name(), percent(share), place(all, load));
                losses.push(format!("{name} loses {share} of the good items{place}."));
            }
        }
    }
    let verb = if lossless.len() == 1 { "loses" } else { "lose" };
    let lossless =
        (!lossless.is_empty()).then(|| format!("{} {verb} no good item.", list(&lossless)));
    lossless.into_iter().chain(losses).chain(slowest(all)).collect()
}

/// The load on which some handling loses the largest share of the good items, or else the first.
pub(super) fn most_telling(all: &[Compared]) -> &Compared {
    let losses = methods(all).into_iter().filter_map(|method| worst_loss(all, method));
    losses.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(&all[0], |(load, _)| load)
}

/// The largest share of the good items that a method loses on any load, unless it loses none.
fn worst_loss(all: &[Compared], method: Method) -> Option<(&Compared, f64)> {
    let shares = all.iter().filter_map(|load| Some((load, load.row(method)?.lost_share()?)));
    shares.filter(|(_, share)| *share > 0.0).max_by(|a, b| a.1.total_cmp(&b.1))
}

/// The widest gap in time between two handlings that lose nothing on a load. One that loses items
/// is left out, since giving up is always quick.
fn slowest(all: &[Compared]) -> Option<String> {
    let gaps = all.iter().filter_map(|load| {
        let lossless = || load.rows.iter().filter(|row| row.lost() == 0.0);
        let by_time = |a: &&Row, b: &&Row| a.duration().total_cmp(&b.duration());
        let (slow, quick) = (lossless().max_by(by_time)?, lossless().min_by(by_time)?);
        Some((load, slow, quick, slow.duration() / quick.duration()))
    });
    let gaps = gaps.filter(|gap| gap.3 >= NOTABLY_SLOWER);
    let (load, slow, quick, factor) = gaps.max_by(|a, b| a.3.total_cmp(&b.3))?;
    let (slow, quick, factor) = (slow.name(), quick.name(), number(factor));
    Some(format!("{slow} takes {factor} times as long as {quick}{}.", place(all, load)))
}

fn place(all: &[Compared], load: &Compared) -> String {
    match all {
        [_] => String::new(),
        _ => format!(" on {}, its worst load", printable(&load.scenario.name)),
    }
}
