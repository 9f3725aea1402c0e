//! Which waiting item gives its place to an arrival.

use std::iter::successors;

use super::Queue;
use super::item::State;
use super::lanes::Lane;
use crate::engine::tags::{LaneTag, Token};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::engine) enum Victim {
    /// The oldest of the least deserving lane, which may be the arrival's own.
    Oldest,
    /// The newest of a lane that is strictly less deserving than the arrival's.
    Outranked,
}

/// The queue, as an arrival in this lane sees it.
pub(in crate::engine) struct Victims<'a> {
    pub(crate) queue: &'a Queue,
    pub(crate) victim: Victim,
    pub(crate) lane: LaneTag,
    /// An eviction for weight may take several items, and must find all that it counted on.
    pub(crate) is_weighed: bool,
}

impl Victims<'_> {
    /// One of the items that wait in a lane.
    pub(in crate::engine) fn in_lane(&self) -> Option<Token> {
        let lanes = &self.queue.lanes;
        let own = lanes.are_tenants().then(|| lanes.find(self.lane.id)).flatten();
        let least = &lanes[lanes.least_deserving(own, self.is_weighed)?];
        let (lane, is_outranked) = if lanes.are_tenants() {
            let own = own.map(|own| &lanes[own]).filter(|own| own.has_untried());
            let own_length = own.map_or(0, |own| own.untried.len());
            let is_outranked = least.exceeds(own_length + 1, self.lane.share);
            (own.filter(|_| !is_outranked).unwrap_or(least), is_outranked)
        } else {
            (least.tag.id >= self.lane.id).then_some((least, least.tag.id > self.lane.id))?
        };
        match self.victim {
            Victim::Oldest => lane.untried.front(),
            Victim::Outranked => lane.untried.back().filter(|_| is_outranked),
        }
    }

    pub(in crate::engine) fn oldest_behind(&self, key: u64) -> Option<Token> {
        let first = self.queue.key(key)?.first()?;
        self.queue.followers(first).find(|&token| self.queue[token].state == State::Behind)
    }

    pub(in crate::engine) fn oldest_behind_any_key(&self) -> Option<Token> {
        self.oldest_first().find(|&token| self.queue[token].state == State::Behind)
    }

    /// The items whose class is no higher than the arrival's, oldest first.
    pub(in crate::engine) fn not_above(&self) -> impl Iterator<Item = Token> {
        let lanes = &self.queue.lanes;
        self.oldest_first().filter(move |&token| {
            lanes.are_tenants() || lanes[self.queue[token].lane()].tag.id >= self.lane.id
        })
    }

    /// Whether the items that might give way weigh as much as is `needed`.
    pub(in crate::engine) fn can_yield(&self, needed: u64) -> bool {
        let mut freed = 0;
        let frees_enough = |token: Token| {
            freed += self.queue[token].weight;
            freed >= needed
        };
        if self.victim == Victim::Oldest {
            return self.not_above().any(frees_enough);
        }
        let mut outranked = self.queue.lanes.iter().flat_map(|(_, lane)| {
            let newest = successors(lane.untried.back(), |&it| self.queue[it].by_turn.previous());
            newest.take(lane.untried.len().saturating_sub(self.kept_by(lane)))
        });
        outranked.any(frees_enough)
    }

    /// How many of a lane's items the arrival does not outrank.
    fn kept_by(&self, other: &Lane) -> usize {
        let lanes = &self.queue.lanes;
        if !lanes.are_tenants() {
            return if other.tag.id > self.lane.id { 0 } else { usize::MAX };
        }
        let own_length = lanes.find(self.lane.id).map_or(0, |own| lanes[own].untried.len());
        (own_length + 1).saturating_mul(other.tag.share as usize) / self.lane.share as usize
    }

    fn oldest_first(&self) -> impl Iterator<Item = Token> {
        successors(self.queue.oldest(), |&token| self.queue[token].by_age.next())
    }
}
