//! Inverts a falling function.

const TOLERANCE: f64 = 1e-10;
const MOST_STEPS: usize = 200;

/// The least time at which `survival` has fallen to `level`. `guess` sets the first step.
pub(super) fn time_of_level(survival: impl Fn(f64) -> f64, level: f64, guess: f64) -> f64 {
    // Tails are close to exponential, so their logs interpolate well.
    let excess = |time: f64| (survival(time).max(f64::MIN_POSITIVE) / level).ln();
    let (mut low, mut above) = (0.0, excess(0.0));
    if above <= 0.0 {
        return 0.0;
    }
    let mut high = guess.max(f64::MIN_POSITIVE);
    let mut below = excess(high);
    while below > 0.0 && high < f64::MAX / 4.0 {
        (low, above) = (high, below);
        high *= 2.0;
        below = excess(high);
    }

    // Chandrupatla's method: inverse quadratic steps where they are safe, else bisection.
    let (mut newest, mut opposite) = ((high, below), (low, above));
    let mut step = 0.5;
    for _ in 0..MOST_STEPS {
        let time = newest.0 + step * (opposite.0 - newest.0);
        let point = (time, excess(time));
        let dropped = if (point.1 > 0.0) == (newest.1 > 0.0) {
            newest
        } else {
            std::mem::replace(&mut opposite, newest)
        };
        newest = point;
        let least_step = TOLERANCE * time / (opposite.0 - time).abs();
        if least_step >= 0.5 {
            break;
        }
        step = quadratic_step(newest, opposite, dropped).clamp(least_step, 1.0 - least_step);
    }
    newest.0.max(opposite.0)
}

/// Where the root lies, as a share of the way from `a` to `b`.
fn quadratic_step((a, fa): (f64, f64), (b, fb): (f64, f64), (c, fc): (f64, f64)) -> f64 {
    let (across, up) = ((a - b) / (c - b), (fa - fb) / (fc - fb));
    if up * up < across && (1.0 - up).powi(2) < 1.0 - across {
        fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    } else {
        0.5
    }
}
