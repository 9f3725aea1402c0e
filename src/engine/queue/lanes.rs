//! The classes or tenants: which is served next, which are shut, and what waits in each.
//!
//! Tenants share the workers' time by start-time fair queuing. Each has a clock that runs while its
//! calls do, and the one whose clock is furthest behind goes next. A tenant that had nothing to do
//! earns no credit for that.

use std::collections::BTreeSet;

use foldhash::HashMap;
use slab::Slab;

use super::item::{Item, by_turn};
use crate::engine::Settings;
use crate::engine::list::List;
use crate::engine::tags::{LaneTag, Token};
use crate::time::{NEVER, Nanos, nanos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rule {
    Single,
    Priority { ageing: Option<Nanos> },
    Tenants { most: usize },
}

/// Calls that take no time at all still take turns.
pub(in crate::engine) const LEAST_CHARGE: Nanos = 1000;

/// What a waiting item waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Wait {
    /// A worker, or its turn in a search.
    Turn,
    /// An item of its key that is ready, and that a batch could take together with it.
    Gathering,
    /// An item of its key that has started.
    Blocked,
    /// The end of some trouble: a failure, a call that hangs, or a tenant that is held back.
    Parked,
}

/// Why a tenant's calls do not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Shut {
    /// Its batch waits for more, and leaves early if it gets this many.
    Filling { size: usize },
    /// It is down, paused, or at a limit of its own.
    Held,
}

#[derive(Debug)]
pub(in crate::engine) struct Lane {
    pub(crate) tag: LaneTag,
    /// Its calls that are running.
    pub(crate) running: usize,
    /// How long its calls have lately taken; zero until one has been timed.
    pub(crate) usual: Nanos,
    /// It is remembered until then, even with no item.
    pub(crate) kept_until: Nanos,
    pub(super) untried: List,
    pub(super) failed: List,
    waits: [usize; 4],
    /// Those that are running too.
    items: usize,
    shut: Option<(Shut, Nanos)>,
    /// Its class or its clock, and the turn that settles a tie.
    rank: (u64, u64),
    is_listed: bool,
    /// It came after `max_tenants` others, and shares one turn with all that did.
    is_extra: bool,
}

impl Lane {
    #[inline]
    fn ready(&self) -> usize {
        self.untried.len() + self.failed.len()
    }

    pub(in crate::engine) fn waiting(&self) -> usize {
        self.waits.iter().sum()
    }

    /// The most that its next batch could take.
    pub(in crate::engine) fn available(&self) -> usize {
        self.ready() + self.waits[Wait::Gathering as usize]
    }

    pub(in crate::engine) fn has_untried(&self) -> bool {
        !self.untried.is_empty()
    }

    #[inline]
    pub(in crate::engine) fn has_failed(&self) -> bool {
        !self.failed.is_empty()
    }

    #[inline]
    pub(in crate::engine) fn is_held(&self) -> bool {
        matches!(self.shut, Some((Shut::Held, _)))
    }

    pub(in crate::engine) fn is_shut(&self) -> bool {
        self.shut.is_some()
    }

    /// Whether it holds more for its share than `length` items are for `share`.
    pub(super) fn exceeds(&self, length: usize, share: u32) -> bool {
        self.untried.len() as u128 * u128::from(share) > length as u128 * u128::from(self.tag.share)
    }
}

pub(in crate::engine) struct Lanes {
    rule: Rule,
    lanes: Slab<Lane>,
    /// In the lanes that are not shut.
    ready: usize,
    /// All that a held lane has counts as parked.
    waits: [usize; 4],
    by_id: HashMap<u64, usize>,
    /// The lanes that have an item to start.
    order: BTreeSet<((u64, u64), usize)>,
    reopenings: BTreeSet<(Nanos, usize)>,
    /// The clock of the tenant that started last.
    clock: u64,
    turns: u64,
    extras: usize,
    /// When the extra tenants have their next turn, and the time that the last call was charged.
    extras_turn: u64,
    last_charge: Nanos,
    /// The tenant furthest over its share when last compared.
    longest: usize,
}

impl Lanes {
    pub(super) fn new(settings: &Settings) -> Self {
        let rule = match settings.tagged {
            tagged if tagged.tenant => {
                Rule::Tenants { most: settings.max_tenants.unwrap_or(usize::MAX) }
            }
            tagged if tagged.priority => Rule::Priority { ageing: settings.ageing.map(nanos) },
            _ => Rule::Single,
        };
        let mut lanes = Self {
            rule,
            lanes: Slab::new(),
            ready: 0,
            waits: [0; 4],
            by_id: HashMap::default(),
            order: BTreeSet::new(),
            reopenings: BTreeSet::new(),
            clock: 0,
            turns: 0,
            extras: 0,
            extras_turn: 0,
            last_charge: LEAST_CHARGE,
            longest: 0,
        };
        if rule == Rule::Single {
            lanes.open(LaneTag { id: 0, share: 1 });
        }
        lanes
    }

    #[inline]
    pub(in crate::engine) fn are_tenants(&self) -> bool {
        matches!(self.rule, Rule::Tenants { .. })
    }

    #[inline]
    pub(in crate::engine) fn ready(&self) -> usize {
        self.ready
    }

    #[inline]
    pub(in crate::engine) fn count(&self, wait: Wait) -> usize {
        self.waits[wait as usize]
    }

    pub(in crate::engine) fn find(&self, id: u64) -> Option<usize> {
        self.by_id.get(&id).copied()
    }

    pub(in crate::engine) fn iter(&self) -> impl Iterator<Item = (usize, &Lane)> {
        self.lanes.iter()
    }

    /// Each shut lane, why it is shut, and until when.
    pub(in crate::engine) fn all_shut(&self) -> impl Iterator<Item = (usize, Shut, Nanos)> {
        let shut = |&(until, at): &(Nanos, usize)| Some((at, self.lanes[at].shut?.0, until));
        self.reopenings.iter().filter_map(shut)
    }

    /// The lane of a new item.
    #[inline]
    pub(super) fn enter(&mut self, tag: LaneTag) -> usize {
        if self.rule == Rule::Single {
            return 0;
        }
        let at = self.find(tag.id).unwrap_or_else(|| self.open(tag));
        self.lanes[at].tag = tag;
        self.lanes[at].items += 1;
        at
    }

    fn open(&mut self, tag: LaneTag) -> usize {
        let is_extra =
            matches!(self.rule, Rule::Tenants { most } if self.lanes.len() - self.extras >= most);
        self.extras += usize::from(is_extra);
        let at = self.lanes.insert(Lane {
            tag,
            running: 0,
            usual: 0,
            kept_until: 0,
            untried: List::default(),
            failed: List::default(),
            waits: [0; 4],
            items: 0,
            shut: None,
            rank: (if self.are_tenants() { 0 } else { tag.id }, 0),
            is_listed: false,
            is_extra,
        });
        self.by_id.insert(tag.id, at);
        at
    }

    #[inline]
    pub(super) fn leave(&mut self, at: usize) {
        if self.rule != Rule::Single {
            self.lanes[at].items -= 1;
            self.close_if_unused(at, 0);
        }
    }

    fn close_if_unused(&mut self, at: usize, now: Nanos) {
        let lane = &self.lanes[at];
        if lane.items + lane.running == 0 && lane.kept_until <= now {
            self.set_shut(at, None);
            let lane = self.lanes.remove(at);
            self.extras -= usize::from(lane.is_extra);
            self.by_id.remove(&lane.tag.id);
        }
    }

    #[inline]
    pub(super) fn add(&mut self, at: usize, wait: Wait, change: isize) {
        let lane = &mut self.lanes[at];
        lane.waits[wait as usize] = lane.waits[wait as usize].wrapping_add_signed(change);
        let total = &mut self.waits[if lane.is_held() { Wait::Parked } else { wait } as usize];
        *total = total.wrapping_add_signed(change);
    }

    #[inline]
    pub(super) fn add_ready(&mut self, items: &mut Slab<Item>, token: Token, goes_first: bool) {
        let at = items[token].lane();
        let lane = &mut self.lanes[at];
        self.ready += usize::from(lane.shut.is_none());
        let list = if items[token].has_failed { &mut lane.failed } else { &mut lane.untried };
        match goes_first {
            true => list.push_front(items, token, by_turn),
            false => list.push_back(items, token, by_turn),
        }
        if self.rule != Rule::Single {
            self.relist(at);
            let (length, share) = (self.lanes[at].untried.len(), self.lanes[at].tag.share);
            if !self.lanes.get(self.longest).is_some_and(|it| it.exceeds(length, share)) {
                self.longest = at;
            }
        }
    }

    #[inline]
    pub(super) fn remove_ready(&mut self, items: &mut Slab<Item>, token: Token) {
        let at = items[token].lane();
        let lane = &mut self.lanes[at];
        self.ready -= usize::from(lane.shut.is_none());
        let list = if items[token].has_failed { &mut lane.failed } else { &mut lane.untried };
        list.remove(items, token, by_turn);
        if self.rule != Rule::Single {
            self.relist(at);
        }
    }

    fn relist(&mut self, at: usize) {
        let lane = &mut self.lanes[at];
        let belongs = lane.shut.is_none() && lane.ready() > 0;
        if std::mem::replace(&mut lane.is_listed, belongs) == belongs {
            return;
        }
        if belongs {
            self.turns += 1;
            let own = if lane.is_extra { self.extras_turn } else { lane.rank.0 };
            lane.rank = (own.max(self.clock), self.turns);
            if lane.is_extra {
                self.extras_turn = lane.rank.0.saturating_add(self.last_charge);
            }
            self.order.insert((lane.rank, at));
        } else {
            self.order.remove(&(lane.rank, at));
        }
    }

    /// The lane to serve now.
    #[inline]
    pub(super) fn next(&self, items: &Slab<Item>) -> Option<usize> {
        match self.rule {
            Rule::Single => (self.ready > 0).then_some(0),
            _ => self.next_of_several(items),
        }
    }

    #[inline(never)]
    fn next_of_several(&self, items: &Slab<Item>) -> Option<usize> {
        match self.rule {
            Rule::Priority { ageing: Some(ageing) } => {
                self.order.iter().map(|&(_, at)| at).min_by_key(|&at| {
                    let Lane { tag, untried, failed, .. } = &self.lanes[at];
                    let oldest = untried.front().or(failed.front());
                    let admitted = oldest.map_or(0, |oldest| items[oldest].admitted);
                    (u128::from(tag.id) * u128::from(ageing) + u128::from(admitted), tag.id)
                })
            }
            _ => self.order.first().map(|&(_, at)| at),
        }
    }

    /// A tenant's call starts, and is charged the time that it is expected to take.
    pub(in crate::engine) fn on_start(&mut self, at: usize, expected: Nanos) {
        self.clock = self.clock.max(self.lanes[at].rank.0);
        self.lanes[at].running += 1;
        self.last_charge = expected;
        self.charge(at, expected, 0);
    }

    /// The call has ended, which may also change what held its tenant back.
    pub(in crate::engine) fn on_end(&mut self, at: usize, expected: Nanos, took: Nanos) {
        self.lanes[at].running -= 1;
        self.charge(at, took, expected);
        self.set_shut(at, None);
    }

    fn charge(&mut self, at: usize, time: Nanos, refund: Nanos) {
        let lane = &mut self.lanes[at];
        if lane.is_extra && refund > 0 {
            self.extras_turn = self.extras_turn.saturating_add(time).saturating_sub(refund);
            return;
        }
        if std::mem::take(&mut lane.is_listed) {
            self.order.remove(&(lane.rank, at));
        }
        let scaled = |time: Nanos| time / u64::from(lane.tag.share);
        lane.rank.0 = lane.rank.0.saturating_add(scaled(time)).saturating_sub(scaled(refund));
        self.relist(at);
    }

    /// Passes a tenant over until the time given, or with `None` serves it again.
    pub(in crate::engine) fn set_shut(&mut self, at: usize, shut: Option<(Shut, Nanos)>) {
        let Lane { shut: former, waits, .. } = self.lanes[at];
        if former == shut {
            return;
        }
        let all = [Wait::Turn, Wait::Gathering, Wait::Blocked];
        all.into_iter().for_each(|wait| self.add(at, wait, -(waits[wait as usize] as isize)));
        self.lanes[at].shut = shut;
        all.into_iter().for_each(|wait| self.add(at, wait, waits[wait as usize] as isize));
        match former {
            Some((_, until)) => _ = self.reopenings.remove(&(until, at)),
            None => self.ready -= self.lanes[at].ready(),
        }
        match shut {
            Some((_, until)) => _ = self.reopenings.insert((until, at)),
            None => self.ready += self.lanes[at].ready(),
        }
        self.relist(at);
    }

    /// A batch that waits for more need not once it is full, or has a retry in it.
    pub(super) fn reopen_if_filled(&mut self, at: usize) {
        let lane = &self.lanes[at];
        if let Some((Shut::Filling { size }, _)) = lane.shut
            && (lane.available() >= size || lane.has_failed())
        {
            self.set_shut(at, None);
        }
    }

    /// Serves the tenants again that were shut until `now` or earlier.
    #[inline]
    pub(in crate::engine) fn reopen_due(&mut self, now: Nanos) {
        while let Some(&(_, at)) = self.reopenings.first().filter(|(until, _)| *until <= now) {
            self.set_shut(at, None);
        }
    }

    #[inline]
    pub(in crate::engine) fn next_reopening(&self) -> Nanos {
        self.reopenings.first().map_or(NEVER, |&(until, _)| until)
    }

    /// The lane whose items should give way first: the lowest class, or the longest tenant.
    /// `is_exact` looks at every tenant, where otherwise one that has stopped sending may be missed.
    pub(super) fn least_deserving(&self, own: Option<usize>, is_exact: bool) -> Option<usize> {
        let has_untried = |at: &usize| self.lanes.get(*at).is_some_and(Lane::has_untried);
        if !self.are_tenants() {
            let lanes = self.lanes.iter().map(|(at, _)| at).filter(has_untried);
            return lanes.max_by_key(|&at| self.lanes[at].tag.id);
        }
        let likely = [Some(self.longest), own, self.order.first().map(|&(_, at)| at)];
        let all = self.lanes.iter().map(|(at, _)| at).take(if is_exact { usize::MAX } else { 0 });
        likely.into_iter().flatten().chain(all).filter(has_untried).reduce(|longest, other| {
            let Lane { untried, tag, .. } = &self.lanes[longest];
            if self.lanes[other].exceeds(untried.len(), tag.share) { other } else { longest }
        })
    }

    /// Forgets the tenants that have nothing inside, and need no longer be remembered.
    pub(in crate::engine) fn forget_idle(&mut self, now: Nanos) {
        let kept = self.lanes.iter().filter(|(_, lane)| lane.kept_until > 0).map(|(at, _)| at);
        kept.collect::<Vec<_>>().into_iter().for_each(|at| self.close_if_unused(at, now));
    }

    pub(super) fn shrink(&mut self) {
        self.lanes.shrink_to_fit();
        self.by_id.shrink_to_fit();
    }
}

impl std::ops::Index<usize> for Lanes {
    type Output = Lane;

    #[inline]
    fn index(&self, at: usize) -> &Lane {
        &self.lanes[at]
    }
}

impl std::ops::IndexMut<usize> for Lanes {
    fn index_mut(&mut self, at: usize) -> &mut Lane {
        &mut self.lanes[at]
    }
}
