//! Finite Markov chains, in discrete and in continuous time.

mod elimination;
mod graph;
mod powers;

use nalgebra::DMatrix;

use super::uniformised::normalised;
use crate::model::error::{
    LARGEST, ModelError, SMALLEST, at_least, count_up_to, not_negative, positive, within,
};

const MOST_STATES: usize = 1000;
/// How far figures that were rounded for typing may miss their total.
const SLACK: f64 = 1e-5;

/// A Markov chain with 1 to 1,000 states, numbered from 0.
///
/// ```
/// use pushpace::model::MarkovChain;
///
/// // A service is up or down. It fails once in 100 hours, and a repair takes 2.
/// let chain = MarkovChain::continuous([[0.0, 0.01], [0.5, 0.0]])?;
/// assert!((chain.stationary()?[0] - 0.98039).abs() < 1e-5);
/// assert!((chain.distribution_at(&[0.0, 1.0], 1.0)?[0] - 0.39167).abs() < 1e-5);
/// assert_eq!(chain.mean_time_to(&[1])?, [Some(100.0), Some(0.0)]);
///
/// let swing = MarkovChain::discrete([[0.0, 1.0], [1.0, 0.0]])?;
/// assert!(swing.is_irreducible());
/// assert_eq!(swing.period(), Some(2));
/// # Ok::<(), pushpace::model::ModelError>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct MarkovChain {
    /// Probabilities, or rates with a diagonal of zeros.
    moves: DMatrix<f64>,
    continuous: bool,
}

impl MarkovChain {
    /// A chain that moves in steps. Row i holds the chance of going from state i to each state.
    ///
    /// # Errors
    ///
    /// Unless the matrix is square, its entries are probabilities, and each row adds up to 1 within
    /// 10⁻⁵.
    pub fn discrete(rows: impl IntoIterator<Item: AsRef<[f64]>>) -> Result<Self, ModelError> {
        let mut moves = square(rows)?;
        for (from, mut row) in moves.row_iter_mut().enumerate() {
            for (to, &chance) in row.iter().enumerate().filter(|(_, chance)| **chance != 0.0) {
                if !(SMALLEST..=1.0).contains(&chance) {
                    let input = format!("probability from state {from} to {to}");
                    positive(&input, within(&input, chance, 0.0, 1.0)?)?;
                }
            }
            row /=
                adds_up_to_one(&format!("sum of the probabilities from state {from}"), row.sum())?;
        }
        Ok(Self { moves, continuous: false })
    }

    /// A chain that moves at any time. Row i holds the rate from state i to each other state. Its
    /// own entry is 0, or minus the sum of the others as in a generator matrix.
    ///
    /// # Errors
    ///
    /// Unless the matrix is square, no rate is negative, and the diagonal is as described.
    pub fn continuous(rows: impl IntoIterator<Item: AsRef<[f64]>>) -> Result<Self, ModelError> {
        let mut rates = square(rows)?;
        for (from, mut row) in rates.row_iter_mut().enumerate() {
            let own = std::mem::take(&mut row[from]);
            for (to, &rate) in row.iter().enumerate().filter(|(_, rate)| **rate != 0.0) {
                if !(SMALLEST..=LARGEST).contains(&rate) {
                    positive(&format!("rate from state {from} to {to}"), rate)?;
                }
            }
            let leaving = row.sum();
            if !(own == 0.0 || (own + leaving).abs() <= SLACK * leaving) {
                let input = format!("diagonal entry of state {from}");
                let valid = format!("0, or minus the sum of the row's other rates ({leaving})");
                return Err(ModelError::invalid(&input, own, valid));
            }
        }
        Ok(Self::of_rates(rates))
    }

    pub(super) fn of_rates(rates: DMatrix<f64>) -> Self {
        Self { moves: rates, continuous: true }
    }

    /// The number of states.
    pub fn states(&self) -> usize {
        self.moves.nrows()
    }

    /// Whether every state can be reached from every other.
    pub fn is_irreducible(&self) -> bool {
        graph::only_closed_class(&self.moves).is_some_and(|class| class.len() == self.states())
    }

    /// The greatest number that divides the length of every round trip: 1 if the chain is
    /// aperiodic. `None` if it is not irreducible, or moves in continuous time.
    pub fn period(&self) -> Option<usize> {
        (!self.continuous && self.is_irreducible()).then(|| graph::period(&self.moves))
    }

    /// The share of time spent in each state in the long run.
    ///
    /// # Errors
    ///
    /// If that depends on the start, because several sets of states are never left.
    pub fn stationary(&self) -> Result<Vec<f64>, ModelError> {
        let class = graph::only_closed_class(&self.moves).ok_or_else(|| {
            let reason = "the chain has no single stationary distribution: several sets of states \
                          are never left, so the long run depends on the start";
            ModelError::unsolvable(reason)
        })?;
        let mut shares = vec![0.0; self.states()];
        let within_class = elimination::stationary(&self.moves, &class);
        class.iter().zip(within_class).for_each(|(&state, share)| shares[state] = share);
        Ok(shares)
    }

    /// The chance of each state at `time`, given the chance of each at the start. In discrete time
    /// it is a whole number of steps.
    ///
    /// # Errors
    ///
    /// If `start` is not a distribution over the states, or the time is negative or not whole.
    pub fn distribution_at(&self, start: &[f64], time: f64) -> Result<Vec<f64>, ModelError> {
        if start.len() != self.states() {
            let valid = format!("{}, one for each state", self.states());
            return Err(ModelError::invalid("number of start probabilities", start.len(), valid));
        }
        let chances = start.iter().map(|&chance| within("start probability", chance, 0.0, 1.0));
        adds_up_to_one("sum of the start probabilities", chances.sum::<Result<f64, _>>()?)?;
        let (start, time) = (normalised(start.to_vec()), not_negative("time", time)?);
        if self.continuous {
            Ok(powers::after_time(&self.moves, start, time))
        } else if time.fract() == 0.0 {
            Ok(powers::after_steps(&self.moves, start, time as u128))
        } else {
            Err(ModelError::invalid("time", time, "a whole number of steps"))
        }
    }

    /// From each state, the mean time or number of steps until the chain is first in one of the
    /// `goals`. `None` where it may never get there, or the mean is too large for a float.
    ///
    /// # Errors
    ///
    /// If there is no goal, or one is not a state.
    pub fn mean_time_to(&self, goals: &[usize]) -> Result<Vec<Option<f64>>, ModelError> {
        at_least("number of goals", goals.len(), 1)?;
        if let Some(goal) = goals.iter().find(|&&goal| goal >= self.states()) {
            let valid = format!("a state from 0 to {}", self.states() - 1);
            return Err(ModelError::invalid("goal", goal, valid));
        }
        let mut times = vec![None; self.states()];
        goals.iter().for_each(|&goal| times[goal] = Some(0.0));
        let sure = graph::sure_to_reach(&self.moves, goals);
        for (&state, time) in sure.iter().zip(elimination::time_to_leave(&self.moves, &sure)) {
            times[state] = time.is_finite().then_some(time);
        }
        Ok(times)
    }
}

fn square(rows: impl IntoIterator<Item: AsRef<[f64]>>) -> Result<DMatrix<f64>, ModelError> {
    let rows: Vec<_> = rows.into_iter().collect();
    let states = count_up_to("number of states", rows.len(), MOST_STATES)?;
    if let Some(state) = rows.iter().position(|row| row.as_ref().len() != states) {
        let input = format!("number of entries in the row of state {state}");
        let valid = format!("{states}, as there are that many rows");
        return Err(ModelError::invalid(&input, rows[state].as_ref().len(), valid));
    }
    Ok(DMatrix::from_fn(states, states, |from, to| rows[from].as_ref()[to]))
}

fn adds_up_to_one(input: &str, sum: f64) -> Result<f64, ModelError> {
    if (sum - 1.0).abs() <= SLACK { Ok(sum) } else { Err(ModelError::invalid(input, sum, "1")) }
}
