//! Which class or tenant is served next, and which gives up a place.

use foldhash::HashMap;
use slab::Slab;

use crate::engine::Settings;
use crate::engine::list::{Links, List};
use crate::engine::tags::Lane;
use crate::time::{NEVER, Nanos, nanos};

/// Which waiting item gives its place to an arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Victim {
    /// The oldest of the least deserving lane, which may be the arrival's own.
    Oldest,
    /// The newest of a lane that is strictly less deserving than the arrival's.
    Outranked,
}

#[derive(Clone, Copy, Debug)]
enum Rule {
    /// Without priorities, every item is of class 0.
    Priority {
        ageing: Option<Nanos>,
    },
    RoundRobin {
        max_tenants: usize,
    },
}

/// The lane of the tenants that find every other taken.
const SHARED_LANE: u64 = u64::MAX;

struct Open {
    lane: Lane,
    items: List,
    /// Starts left in this lane's turn.
    credit: u32,
    /// Set while the gate holds its tenant back.
    shut_until: Option<Nanos>,
    rotation: Links,
}

fn rotation(open: &mut Open) -> &mut Links {
    &mut open.rotation
}

/// A lane is open only while it holds an item that could start.
pub(in crate::engine) struct Lanes {
    rule: Rule,
    open: Slab<Open>,
    by_id: HashMap<u64, usize>,
    /// The lane used last, which saves the look-up when there is only one.
    recent: usize,
    rotation: List,
    /// The tenant furthest over its share when last compared.
    longest: usize,
    is_weighed: bool,
    /// There are no classes or tenants, so the one lane stays open.
    is_single: bool,
    len: usize,
    shut_items: usize,
    next_reopening: Nanos,
}

impl Lanes {
    pub(super) fn new(settings: &Settings) -> Self {
        let rule = if settings.tagged.tenant {
            Rule::RoundRobin { max_tenants: settings.max_tenants() }
        } else {
            Rule::Priority { ageing: settings.ageing.map(nanos) }
        };
        Self {
            rule,
            open: Slab::new(),
            by_id: HashMap::default(),
            recent: 0,
            rotation: List::default(),
            longest: 0,
            len: 0,
            shut_items: 0,
            next_reopening: NEVER,
            is_single: !(settings.tagged.tenant || settings.tagged.priority),
            is_weighed: settings.tagged.weight,
        }
    }

    /// The items in all lanes, shut or not.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn ready(&self) -> usize {
        self.len - self.shut_items
    }

    pub(in crate::engine) fn shut_items(&self) -> usize {
        self.shut_items
    }

    pub(in crate::engine) fn len_of(&self, lane: Lane) -> usize {
        self.place_of(lane).map_or(0, |at| self.open[at].items.len())
    }

    /// The lane's items, to which the caller adds one.
    #[inline]
    pub(super) fn add_to(&mut self, at: usize) -> &mut List {
        self.len += 1;
        self.shut_items += usize::from(self.open[at].shut_until.is_some());
        &mut self.open[at].items
    }

    /// The lane's items, from which the caller takes one.
    #[inline]
    pub(super) fn take_from(&mut self, at: usize) -> &mut List {
        self.len -= 1;
        self.shut_items -= usize::from(self.open[at].shut_until.is_some());
        &mut self.open[at].items
    }

    #[inline]
    pub(super) fn first_of(&self, at: usize, newest_first: bool) -> Option<usize> {
        let items = &self.open[at].items;
        if newest_first { items.back() } else { items.front() }
    }

    #[inline]
    pub(super) fn are_tenants(&self) -> bool {
        matches!(self.rule, Rule::RoundRobin { .. })
    }

    pub(super) fn place_of(&self, lane: Lane) -> Option<usize> {
        self.find(lane).1
    }

    /// Shuts the tenant's lane that `next` has just returned.
    pub(super) fn shut_next(&mut self, until: Nanos) {
        let Some(open) = self.rotation.front().map(|at| &mut self.open[at]) else { return };
        open.shut_until = Some(until);
        self.shut_items += open.items.len();
        self.next_reopening = self.next_reopening.min(until);
    }

    pub(super) fn next_reopening(&self) -> Nanos {
        self.next_reopening
    }

    pub(super) fn reopen_due(&mut self, now: Nanos) {
        if now < self.next_reopening {
            return;
        }
        self.next_reopening = NEVER;
        for (_, open) in &mut self.open {
            if open.shut_until.take_if(|until| *until <= now).is_some() {
                self.shut_items -= open.items.len();
            }
            self.next_reopening = self.next_reopening.min(open.shut_until.unwrap_or(NEVER));
        }
    }

    /// A call of this tenant has ended, which may change the gate's answer.
    pub(super) fn reopen(&mut self, lane: Lane) {
        for at in [lane.id, SHARED_LANE].iter().filter_map(|id| self.by_id.get(id)) {
            if self.open[*at].shut_until.take().is_some() {
                self.shut_items -= self.open[*at].items.len();
            }
        }
    }

    pub(super) fn lists(&mut self) -> impl Iterator<Item = &mut List> {
        self.open.iter_mut().map(|(_, open)| &mut open.items)
    }

    /// The place of this lane, which is opened if need be.
    #[inline]
    pub(super) fn open(&mut self, lane: Lane) -> usize {
        if self.is_single && !self.open.is_empty() {
            self.recent
        } else {
            self.open_among_many(lane)
        }
    }

    fn open_among_many(&mut self, lane: Lane) -> usize {
        let (lane, found) = self.find(lane);
        let at = found.unwrap_or_else(|| {
            let at = self.open.insert(Open {
                lane,
                items: List::default(),
                credit: lane.share,
                shut_until: None,
                rotation: Links::DETACHED,
            });
            self.by_id.insert(lane.id, at);
            self.rotation.push_back(&mut self.open, at, rotation);
            at
        });
        self.open[at].lane = lane;
        self.recent = at;
        self.compare_with_longest(at);
        at
    }

    #[inline]
    pub(super) fn close_if_empty(&mut self, at: usize) {
        if self.open[at].items.is_empty() && !self.is_single {
            self.rotation.remove(&mut self.open, at, rotation);
            self.by_id.remove(&self.open.remove(at).lane.id);
        }
    }

    /// The lane to serve now. `admitted` gives an item's time of admission.
    #[inline]
    pub(super) fn next(&mut self, admitted: impl Fn(usize) -> Nanos) -> Option<usize> {
        if self.is_single { self.rotation.front() } else { self.next_among_many(admitted) }
    }

    fn next_among_many(&mut self, admitted: impl Fn(usize) -> Nanos) -> Option<usize> {
        match self.rule {
            Rule::Priority { ageing } => self.in_rotation().min_by_key(|&at| {
                let Open { lane, items, .. } = &self.open[at];
                match (ageing, items.front()) {
                    (Some(ageing), Some(oldest)) => {
                        let handicap = u128::from(lane.id) * u128::from(ageing);
                        (handicap + u128::from(admitted(oldest)), lane.id)
                    }
                    _ => (0, lane.id),
                }
            }),
            Rule::RoundRobin { .. } if self.ready() == 0 => None,
            Rule::RoundRobin { .. } => loop {
                let at = self.rotation.front()?;
                if self.open[at].shut_until.is_none() {
                    return Some(at);
                }
                self.end_turn(at);
            },
        }
    }

    /// A call starts from this lane.
    #[inline]
    pub(super) fn use_turn(&mut self, at: usize) {
        if self.are_tenants() {
            self.open[at].credit -= 1;
            if self.open[at].credit == 0 {
                self.end_turn(at);
            }
        }
    }

    fn end_turn(&mut self, at: usize) {
        self.open[at].credit = self.open[at].lane.share;
        self.rotation.remove(&mut self.open, at, rotation);
        self.rotation.push_back(&mut self.open, at, rotation);
    }

    /// The item that gives its place to an arrival in `lane`.
    pub(super) fn victim(&mut self, victim: Victim, lane: Lane) -> Option<usize> {
        let (at, outranked) = match self.rule {
            Rule::Priority { .. } => {
                let lowest = self.in_rotation().max_by_key(|&at| self.open[at].lane.id)?;
                let class = self.open[lowest].lane.id;
                (class >= lane.id).then_some((lowest, class > lane.id))?
            }
            Rule::RoundRobin { .. } => {
                let own = self.find(lane).1;
                self.compare_with_longest(own.or(self.rotation.front())?);
                // An eviction for weight may take several items, and must find all that it counted on.
                let mut next = self.rotation.front().filter(|_| self.is_weighed);
                while let Some(at) = next {
                    self.compare_with_longest(at);
                    next = self.open[at].rotation.next();
                }
                let own_length = own.map_or(0, |at| self.open[at].items.len());
                let outranked = self.exceeds(self.longest, own_length + 1, lane.share);
                (own.filter(|_| !outranked).unwrap_or(self.longest), outranked)
            }
        };
        match victim {
            Victim::Oldest => self.open[at].items.front(),
            Victim::Outranked => self.open[at].items.back().filter(|_| outranked),
        }
    }

    /// Each lane's items, and how many of the newest `victim` could take.
    pub(super) fn yielding(
        &self,
        victim: Victim,
        lane: Lane,
    ) -> impl Iterator<Item = (&List, usize)> {
        let own_length = self.find(lane).1.map_or(0, |at| self.open[at].items.len());
        self.in_rotation().map(move |at| {
            let Open { lane: other, items, .. } = &self.open[at];
            let kept = match (self.rule, victim) {
                (Rule::Priority { .. }, Victim::Oldest) if other.id >= lane.id => 0,
                (Rule::Priority { .. }, Victim::Outranked) if other.id > lane.id => 0,
                (Rule::Priority { .. }, _) => items.len(),
                (Rule::RoundRobin { .. }, Victim::Oldest) => 0,
                (Rule::RoundRobin { .. }, Victim::Outranked) => {
                    (own_length + 1).saturating_mul(other.share as usize) / lane.share as usize
                }
            };
            (items, items.len().saturating_sub(kept))
        })
    }

    /// Whether `one` is a higher class than `other`. No tenant is.
    pub(super) fn is_above(&self, one: Lane, other: Lane) -> bool {
        matches!(self.rule, Rule::Priority { .. }) && one.id < other.id
    }

    pub(super) fn shrink(&mut self) {
        self.open.shrink_to_fit();
        self.by_id.shrink_to_fit();
    }

    fn in_rotation(&self) -> impl Iterator<Item = usize> {
        std::iter::successors(self.rotation.front(), |&at| self.open[at].rotation.next())
    }

    /// The lane that an item of `lane` really joins, and its place if it is open.
    fn find(&self, lane: Lane) -> (Lane, Option<usize>) {
        let recent = self.open.get(self.recent);
        if recent.is_some_and(|open| open.lane.id == lane.id) {
            return (lane, Some(self.recent));
        }
        let found = self.by_id.get(&lane.id).copied();
        match self.rule {
            Rule::RoundRobin { max_tenants } if found.is_none() => {
                let shared = self.by_id.get(&SHARED_LANE).copied();
                if self.open.len() - usize::from(shared.is_some()) < max_tenants {
                    return (lane, None);
                }
                let id = SHARED_LANE;
                (Lane { id, share: 1 }, shared)
            }
            _ => (lane, found),
        }
    }

    /// A tenant that keeps sending is compared on each offer, so none stays longest unnoticed.
    fn compare_with_longest(&mut self, at: usize) {
        let Open { lane, items, .. } = &self.open[at];
        if !self.open.contains(self.longest) || !self.exceeds(self.longest, items.len(), lane.share)
        {
            self.longest = at;
        }
    }

    /// Whether a lane holds more for its share than `length` items are for `share`.
    fn exceeds(&self, at: usize, length: usize, share: u32) -> bool {
        let Open { lane, items, .. } = &self.open[at];
        items.len() as u128 * u128::from(share) > length as u128 * u128::from(lane.share)
    }
}
