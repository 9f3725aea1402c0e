//! What follows from which moves are possible, whatever their weights.

use nalgebra::DMatrix;

/// For each state, the fewest moves in which it reaches one of the `goals`.
fn distances(moves: &DMatrix<f64>, goals: &[usize]) -> Vec<Option<usize>> {
    let mut distances = vec![None; moves.nrows()];
    search(moves, goals, &mut distances);
    distances
}

/// Searches backwards from the goals, through the states that have no distance yet.
fn search(moves: &DMatrix<f64>, goals: &[usize], distances: &mut [Option<usize>]) {
    goals.iter().for_each(|&goal| distances[goal] = Some(0));
    let mut frontier: std::collections::VecDeque<usize> = goals.iter().copied().collect();
    while let Some(to) = frontier.pop_front() {
        for (from, &weight) in moves.column(to).iter().enumerate() {
            if weight > 0.0 && distances[from].is_none() {
                distances[from] = distances[to].map(|distance| distance + 1);
                frontier.push_back(from);
            }
        }
    }
}

fn states_where(distances: &[Option<usize>], reaches: bool) -> Vec<usize> {
    (0..distances.len()).filter(|&state| distances[state].is_some() == reaches).collect()
}

/// The set of states that is never left, if there is only one.
pub(super) fn only_closed_class(moves: &DMatrix<f64>) -> Option<Vec<usize>> {
    // The last root reaches no state that an earlier search found, so its class is closed.
    let (mut found, mut root) = (vec![None; moves.nrows()], 0);
    while let Some(next) = found.iter().position(Option::is_none) {
        root = next;
        search(moves, &[root], &mut found);
    }
    let is_only = distances(moves, &[root]).iter().all(Option::is_some);
    is_only.then(|| states_where(&distances(&moves.transpose(), &[root]), true))
}

/// The period of an irreducible chain: what divides every move's detour from a shortest path.
pub(super) fn period(moves: &DMatrix<f64>) -> usize {
    let distances: Vec<usize> = distances(moves, &[0]).into_iter().flatten().collect();
    let mut period = 0;
    for (from, to) in (0..moves.len()).map(|index| moves.vector_to_matrix_index(index)) {
        if moves[(from, to)] > 0.0 {
            let mut detour = distances[to] + 1 - distances[from];
            while detour > 0 {
                (period, detour) = (detour, period % detour);
            }
        }
    }
    period
}

/// The states, other than the goals, from which the chain is certain to reach one.
pub(super) fn sure_to_reach(moves: &DMatrix<f64>, goals: &[usize]) -> Vec<usize> {
    let hopeless = states_where(&distances(moves, goals), false);
    let mut at_risk = vec![None; moves.nrows()];
    goals.iter().for_each(|&goal| at_risk[goal] = Some(0));
    search(moves, &hopeless, &mut at_risk);
    states_where(&at_risk, false)
}
