//! Pauses for an outage, probes, and returns gradually.

use crate::time::{self, MILLISECOND, NEVER, Nanos, SECOND};

/// The first gap between probes that try something new. It is short, since a run of bad items is
/// common and looks the same, unless the handler has said that the dependency is down.
const FIRST_GAP: Nanos = 20 * MILLISECOND;
const FIRST_GAP_IF_LABELLED: Nanos = 100 * MILLISECOND;
/// The same for probes with items that have failed already.
const FIRST_GAP_IF_TRIED: Nanos = 250 * MILLISECOND;
/// After this many probes, each gap is longer than the last by this share. So a recovery is seen
/// within about that share of the outage.
const STEADY_PROBES: u32 = 6;
const GAP_GROWTH: f64 = 0.1;
/// The longest gap is the time that this many calls took before the outage, so that the probes and
/// the calls that found the outage stay under 1% of normal.
const CALLS_PER_PROBE: f64 = 400.0;
const SHORTEST_LONG_GAP: Nanos = SECOND / 2;
/// Two gaps and the return fit in 10 s, so the first probe after recovery may meet a bad item.
const LONGEST_GAP: Nanos = 4 * SECOND;
/// Many tenants that stay down have one probe in this time between them.
const GAP_IN_A_CROWD: Nanos = SECOND / 4;
/// However long probes hang, and however many tenants are down, the next follows within this time.
const LONGEST_SPREAD: Nanos = 30 * SECOND;
/// Concurrency returns over a tenth of the time by which an outage was more than brief, but no
/// longer than this.
const BRIEF_OUTAGE: Nanos = 5 * SECOND;
const LONGEST_RETURN: Nanos = 3 * SECOND / 2;
/// Each new item that a probe takes must be held until the outage ends. If the handler has said that
/// it is one, only one probe in this many takes a new item.
const PROBES_PER_NEW_ITEM: u32 = 4;

#[derive(Clone, Copy, Debug)]
struct Outage {
    opened: Nanos,
    is_labelled: bool,
    longest_gap: Nanos,
    /// `None` if the last probe showed nothing, so that the next need not wait.
    last_probe: Option<Nanos>,
    /// Those with items that had failed, and those with new ones.
    probes: [u32; 2],
    /// How long the last failed call took.
    failure_time: Nanos,
}

impl Outage {
    fn next_probe(&self, is_new: bool, crowd: usize) -> Nanos {
        let (first, probes) = match (is_new, self.is_labelled) {
            (true, false) => (FIRST_GAP, self.probes[1]),
            (true, true) => (FIRST_GAP_IF_LABELLED, self.probes[0].saturating_add(self.probes[1])),
            (false, _) => (FIRST_GAP_IF_TRIED, self.probes[0].saturating_add(self.probes[1])),
        };
        let growth = (1.0 + GAP_GROWTH).powf(probes.saturating_sub(STEADY_PROBES).into());
        let shared_gap = GAP_IN_A_CROWD.saturating_mul(crowd as u64).min(LONGEST_SPREAD);
        let gap = time::nearest(first as f64 * growth).min(self.longest_gap.max(shared_gap));
        self.last_probe.map_or(0, |last| last.saturating_add(gap))
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Phase {
    #[default]
    Up,
    Down(Outage),
    Returning {
        since: Nanos,
        length: Nanos,
    },
}

/// The calls that run in a scope, and how many may.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Workers {
    pub(crate) running: usize,
    pub(crate) slots: usize,
}

/// What the other tenants leave to one that is down.
#[derive(Clone, Copy)]
pub(super) struct Rivals {
    /// The share of the workers that its probes may hang on.
    pub(super) share: f64,
    /// How many are down.
    pub(super) down: usize,
}

impl Rivals {
    pub(super) const NONE: Self = Self { share: 1.0, down: 0 };
}

#[derive(Debug, Default)]
pub(super) struct Circuit {
    phase: Phase,
    /// From when successes are counted, with the outages since then taken out.
    counting_since: Nanos,
}

impl Circuit {
    pub(super) fn new(now: Nanos) -> Self {
        Self { counting_since: now, phase: Phase::Up }
    }

    /// When the next call may start.
    pub(super) fn opens_at(&self, is_new: bool, workers: Workers, rivals: Rivals) -> Nanos {
        let probe_slots = workers.slots as f64 * rivals.share;
        match self.phase {
            Phase::Up => 0,
            Phase::Down(_) if workers.running as f64 >= probe_slots => NEVER,
            Phase::Down(outage) if workers.running == 0 && probe_slots >= 1.0 => {
                outage.next_probe(is_new, rivals.down)
            }
            // Probes that hang are spread over the time that they take, so that a worker is
            // always about to be free for the next.
            Phase::Down(outage) => {
                let spread = time::nearest(outage.failure_time as f64 / probe_slots);
                let spread = spread.min(outage.failure_time.saturating_add(LONGEST_SPREAD));
                let spread_until = outage.last_probe.map_or(0, |last| last.saturating_add(spread));
                outage.next_probe(is_new, rivals.down).max(spread_until)
            }
            Phase::Returning { since, length } => {
                let share = (workers.running as f64 / workers.slots as f64).min(1.0);
                since.saturating_add(time::nearest(length as f64 * share))
            }
        }
    }

    /// Whether the next probe should take an item that has not been tried, if there is one.
    pub(super) fn wants_new_item(&self) -> bool {
        match self.phase {
            Phase::Down(Outage { is_labelled: true, probes: [tried, new], .. }) => {
                new < STEADY_PROBES + tried / (PROBES_PER_NEW_ITEM - 1)
            }
            _ => true,
        }
    }

    pub(super) fn on_start(&mut self, now: Nanos, is_new: bool) {
        if let Phase::Down(outage) = &mut self.phase {
            outage.probes[usize::from(is_new)] =
                outage.probes[usize::from(is_new)].saturating_add(1);
            outage.last_probe = Some(now);
        }
    }

    /// A probe ended, perhaps without reaching the dependency, or the operator wants one now.
    pub(super) fn on_no_news(&mut self) {
        if let Phase::Down(outage) = &mut self.phase {
            outage.last_probe = None;
        }
    }

    pub(super) fn on_failure(&mut self, took: Nanos) {
        if let Phase::Down(outage) = &mut self.phase {
            outage.failure_time = took;
        }
    }

    pub(super) fn open(
        &mut self,
        now: Nanos,
        is_labelled: bool,
        successes: u64,
        gap: Option<Nanos>,
    ) {
        let usual_gap = match successes {
            0 => LONGEST_GAP,
            _ => time::from_seconds(CALLS_PER_PROBE / self.rate(now, successes)),
        };
        self.phase = Phase::Down(Outage {
            opened: now,
            is_labelled,
            longest_gap: gap.unwrap_or(usual_gap.clamp(SHORTEST_LONG_GAP, LONGEST_GAP)),
            last_probe: Some(now),
            probes: [0; 2],
            failure_time: 0,
        });
    }

    /// Ends an outage, and returns how long it lasted.
    pub(super) fn close(&mut self, now: Nanos) -> Option<Nanos> {
        let lasted = now - self.down_since()?;
        self.phase = Phase::Returning {
            since: now,
            length: (lasted.saturating_sub(BRIEF_OUTAGE) / 10).min(LONGEST_RETURN),
        };
        self.counting_since = self.counting_since.saturating_add(lasted);
        Some(lasted)
    }

    /// Calls a second on average, outages aside.
    pub(super) fn rate(&self, now: Nanos, successes: u64) -> f64 {
        successes as f64 / time::seconds(now.saturating_sub(self.counting_since).max(SECOND))
    }

    pub(super) fn next_probe(&self, rivals: Rivals) -> Option<Nanos> {
        let Phase::Down(outage) = self.phase else { return None };
        Some(outage.next_probe(true, rivals.down))
    }

    pub(super) fn down_since(&self) -> Option<Nanos> {
        let Phase::Down(outage) = self.phase else { return None };
        Some(outage.opened)
    }

    pub(super) fn is_down(&self) -> bool {
        matches!(self.phase, Phase::Down(_))
    }

    pub(super) fn holds_back(&self, now: Nanos) -> bool {
        match self.phase {
            Phase::Up => false,
            Phase::Down(_) => true,
            Phase::Returning { since, length } => now < since.saturating_add(length),
        }
    }
}
