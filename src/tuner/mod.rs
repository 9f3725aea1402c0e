//! Every estimator of a buffer, one of each kind. It reads the core's log in bulk, off the core's
//! lock, and answers with a few numbers.
//!
//! Records are read in the order of their writing. So a prediction made here for an item's admission
//! rests only on what was known at that moment.

mod sampler;
mod sizer;
mod snapshot;

use std::sync::Arc;

use sampler::Sampler;
use sizer::Sizer;
pub use snapshot::Snapshot;

use crate::Discipline;
use crate::engine::{Depth, Outcome, Phase, Reading, Record, Settings, Status, Token, Tuning};
use crate::forecast::{
    Diagnosis, Forecaster, Method, Prediction, Situation, SourceCondition, Survey,
};
use crate::measure::{Completion, Load, Meter, Tick};
use crate::policy::{Configuring, Context, Controls, Finished, FromOrigin, Scaler, Ticked, View};
use crate::puller::SourceStats;
use crate::time::{Nanos, duration, nanos};

/// Told of each item whose stay has ended: its origin in nanoseconds, which may precede the
/// buffer, and its service time if it was handled.
pub(crate) type TraceHook = Box<dyn FnMut(i128, Option<Nanos>) + Send>;

/// What is kept of an item between its records.
#[derive(Clone, Copy, Default)]
struct Note {
    /// How many items it stands for: zero if it is passed over.
    weight: u32,
    prediction: Option<Prediction>,
    /// When it came into being by our clock, which may be before the buffer did.
    origin: i64,
}

pub(crate) struct Tuner {
    /// Empty between readings, and kept for its memory.
    pub(crate) records: Vec<Record>,
    /// By token.
    notes: Vec<Note>,
    finished: Vec<Completion>,
    sampler: Sampler,
    meter: Meter,
    forecaster: Forecaster,
    sizer: Option<Box<Sizer>>,
    /// The automatic workers, and the number that they have chosen.
    scaler: Option<Box<(Scaler, Controls)>>,
    /// As a pull consumer last reported it.
    pub(crate) source: Option<SourceStats>,
    trace_hook: Option<TraceHook>,
    settings: Settings,
    /// As of the last tick.
    stuck_for: Nanos,
}

impl Tuner {
    pub(crate) fn new(settings: &Settings, trace_hook: Option<TraceHook>) -> Self {
        Self {
            records: Vec::new(),
            notes: Vec::new(),
            finished: Vec::new(),
            sampler: Sampler::new(),
            meter: Meter::new(settings.expected_service_time.map(nanos)),
            forecaster: Forecaster::default(),
            sizer: None,
            scaler: settings.min_workers.map(|min| Box::new((Scaler::new(min), Controls::NONE))),
            source: None,
            trace_hook,
            settings: settings.clone(),
            stuck_for: 0,
        }
    }

    pub(crate) fn load(&self) -> &Load {
        self.meter.load()
    }

    /// Learns from `records`. `observer` is shown each item that is looked at as it leaves service.
    pub(crate) fn digest(
        &mut self,
        reading: Reading,
        observer: &mut dyn FnMut(Token, &Completion, Option<Prediction>),
    ) -> Tuning<'_> {
        self.meter.elapse(reading.busy, reading.occupancy);
        let mut situation = self.complete(reading.situation);
        if let Some(settings) = reading.settings {
            self.configure(*settings, &situation);
        }
        self.finished.clear();
        let mut records = std::mem::take(&mut self.records);
        let mut as_found = situation;
        for record in records.drain(..) {
            self.take(record, &mut as_found, observer);
        }
        self.records = records;
        if !self.settings.exact {
            self.sampler.adapt(situation.now, situation.totals.finished);
        }
        situation.batch_costs = self.sizer.as_ref().and_then(|it| it.costs(situation.batch));
        for place in 0..if self.scaler.is_some() { self.finished.len() } else { 0 } {
            let finished = Finished { completion: self.finished[place], is_last: true };
            self.scale(&situation, finished, |scaler, cx| scaler.on_finish(cx));
        }
        if let Some(survey) = &reading.survey {
            self.on_tick(&situation, survey);
        }
        Tuning {
            load: self.meter.load(),
            workers: self.scaler.as_ref().map_or(usize::MAX, |scaler| scaler.1.workers),
            batch: self.sizer.as_ref().map(|sizer| sizer.plan()),
            finished: &self.finished,
            has_ticked: reading.survey.is_some(),
            is_sampling: self.sampler.is_sampling(),
            is_at_rest: self.meter.is_at_rest(),
        }
    }

    /// `situation` is left as the latest item found it.
    #[inline]
    fn take(
        &mut self,
        record: Record,
        situation: &mut Situation,
        observer: &mut dyn FnMut(Token, &Completion, Option<Prediction>),
    ) {
        match record {
            Record::Offered { at } => {
                self.meter.on_offer(at, u32::from(!self.sampler.is_sampling()))
            }
            Record::Admitted { token, at, upstream_wait, found, is_new_offer, stands_for } => {
                let weight = self.sampler.next_weight(stands_for);
                if is_new_offer {
                    self.meter.on_offer(at, weight);
                }
                let mut note = Note { weight, prediction: None, origin: i64::MIN };
                if weight > 0 {
                    self.meter.on_admit(upstream_wait, weight);
                }
                if self.forecaster.method == Method::FromOrigin {
                    (note.origin, note.prediction) = self.forecaster.on_arrival(at, upstream_wait);
                } else if weight > 0 {
                    set_depth(situation, &found);
                    note.prediction = self.forecaster.predict(&self.meter, situation);
                }
                if self.notes.len() <= token as usize {
                    self.notes.resize(token as usize + 1, Note::default());
                }
                self.notes[token as usize] = note;
            }
            Record::Served {
                token,
                upstream_wait,
                admitted,
                started,
                finished,
                concurrency,
                outcome,
            } => {
                let mut unnoted = Note::default();
                let note = token.map_or(&mut unnoted, |token| &mut self.notes[token as usize]);
                // Otherwise a sudden slowdown would go unseen until the items passed over had run out.
                let weight = if self.sampler.is_sampling() { note.weight } else { 1 };
                if weight > 0 {
                    let (concurrency, succeeded) = (concurrency as usize, outcome == Outcome::Ok);
                    let item = Completion {
                        upstream_wait,
                        admitted,
                        started,
                        finished,
                        concurrency,
                        succeeded,
                        weight,
                    };
                    // The time from publishing runs on through the retries.
                    let (took, prediction) = match self.forecaster.method {
                        Method::FromOrigin => (
                            (finished as i64).saturating_sub(note.origin).max(0) as Nanos,
                            note.prediction.filter(|_| succeeded),
                        ),
                        _ => (item.system_time(), note.prediction.take()),
                    };
                    self.on_served(item, took, prediction);
                    token.into_iter().for_each(|it| observer(it as usize, &item, prediction));
                }
            }
            Record::Unserved { at, age } => self.trace(at, age, None),
            Record::Departed { at, size, why } => {
                self.sizer.iter_mut().for_each(|sizer| sizer.on_start(at, size as usize, why));
            }
            Record::Called {
                started,
                finished,
                waited,
                size,
                standing_queue,
                outcome,
                has_bad_row,
            } => {
                let Some(sizer) = &mut self.sizer else { return };
                let (size, took) = (size as usize, finished - started);
                sizer.set_load(
                    situation.slots,
                    standing_queue as usize,
                    situation.rate_limit.is_some(),
                );
                match outcome {
                    Outcome::Ok => sizer.on_success(finished, size, waited, took),
                    _ => sizer.on_failure(finished, size, took, outcome, has_bad_row),
                }
            }
        }
    }

    /// `took` is the time that the target bounds.
    #[inline]
    fn on_served(&mut self, item: Completion, took: Nanos, prediction: Option<Prediction>) {
        self.trace(item.admitted, item.upstream_wait, Some(item.service_time()));
        self.meter.on_finish(&item, self.sizer.is_some());
        if let Some(target) = self.settings.target.filter(|_| item.succeeded) {
            let is_on_time = took <= nanos(target.latency());
            self.meter.on_success(is_on_time, item.weight);
            self.forecaster.on_success(is_on_time, item.weight);
        }
        if let Some(prediction) = &prediction {
            self.forecaster.score(prediction, &item, took);
        }
        self.finished.push(item);
    }

    fn trace(&mut self, at: Nanos, age: Nanos, service: Option<Nanos>) {
        if let Some(hook) = &mut self.trace_hook {
            hook(i128::from(at) - i128::from(age), service);
        }
    }

    fn on_tick(&mut self, situation: &Situation, survey: &Survey) {
        let running_since = &survey.running_since;
        self.stuck_for = survey.stuck_for;
        let Situation { now, level, totals, .. } = *situation;
        let sampled = std::mem::take(&mut self.sampler.has_skipped);
        self.meter.on_tick(&Tick { now, level, totals, sampled, running_since });
        let from_origin = self.settings.sizes_batches_from_origin().then(|| FromOrigin {
            time_per_item: self.sizer.as_ref().and_then(|sizer| sizer.time_per_item()),
        });
        self.scale(situation, Ticked, |scaler, cx| scaler.on_tick(cx, from_origin));
        self.forecaster.on_tick(&self.meter, situation, survey);
        if level.running + level.waiting == 0
            && (self.meter.is_at_rest() || self.meter.load().throughput() == 0.0)
        {
            (self.records, self.notes, self.finished) = Default::default();
        }
    }

    fn configure(&mut self, settings: Settings, situation: &Situation) {
        if let Some(batch) = settings.batch {
            let sizer = self.sizer.get_or_insert_with(|| Box::new(Sizer::new(batch, &settings)));
            sizer.configure(&settings);
        }
        self.forecaster.method = method_for(&settings);
        self.settings = settings;
        self.scale(situation, Configuring, |scaler, cx| scaler.on_configure(cx));
    }

    /// Shows the automatic workers an event, as a policy would be shown it.
    fn scale<E>(
        &mut self,
        situation: &Situation,
        event: E,
        hook: impl FnOnce(&mut Scaler, &mut Context<'_, E>),
    ) {
        let Some((scaler, controls)) = self.scaler.as_deref_mut() else { return };
        let view = View {
            situation,
            load: self.meter.load(),
            capacity: self.settings.capacity,
            max_workers: self.settings.workers,
            tuned_workers: usize::MAX,
            discipline: self.settings.discipline,
            batches: None,
        };
        hook(scaler, &mut Context { view, controls, event });
    }

    /// Adds what the core does not know.
    fn complete(&self, situation: Situation) -> Situation {
        let source = self.source.as_ref().map(|stats| SourceCondition {
            backlog: stats.backlog,
            counted: stats.counted,
            is_shared: stats.is_backlog_shared(),
            delivered: stats.delivered,
            round_trip: stats.round_trip.map_or(0, nanos),
            lag: stats.lag.map(nanos),
            silent_for: stats.silent_since.map_or(0, |since| situation.now.saturating_sub(since)),
        });
        let batch_costs = self.sizer.as_ref().and_then(|sizer| sizer.costs(situation.batch));
        Situation { source, batch_costs, stuck_for: self.stuck_for, ..situation }
    }

    /// For an item admitted or published now.
    pub(crate) fn predict(&self, status: &Status) -> Option<Prediction> {
        self.forecaster.predict(&self.meter, &self.situation(status))
    }

    fn situation(&self, status: &Status) -> Situation {
        let mut situation = self.complete(status.situation);
        set_depth(&mut situation, &status.depth);
        situation
    }

    /// The time since the origin of the oldest item inside, less any error of its stamp.
    fn oldest_unfinished(&self, status: &Status) -> Option<Nanos> {
        let (token, by_stamp) = status.oldest?;
        let origin = self.notes.get(token).map_or(i64::MIN, |note| note.origin);
        let by_our_clock = (status.situation.now as i64).saturating_sub(origin).max(0) as Nanos;
        Some(if origin == i64::MIN { by_stamp } else { by_our_clock })
    }

    /// As of the last tick, for a buffer that is open.
    pub(crate) fn diagnosis(&self) -> Diagnosis {
        self.forecaster.health.diagnosis
    }

    pub(crate) fn snapshot(&self, name: &Arc<str>, policy: Arc<str>, status: Status) -> Snapshot {
        let (situation, scaler) = (self.situation(&status), self.scaler.as_ref().map(|it| &it.0));
        let delay = self.forecaster.time_to_room(&self.meter, &situation);
        let useful_workers = scaler.and_then(Scaler::useful_workers);
        Snapshot {
            name: Arc::clone(name),
            policy,
            most_stuck: None,
            settings: self.settings.clone(),
            batches: self.sizer.as_ref().map(|sizer| sizer.stats()),
            delay: delay.map(|delay| delay.max(duration(status.paced_for))),
            oldest_unfinished: self.oldest_unfinished(&status),
            clock_skew: self.forecaster.clock.skew,
            is_from_origin: self.forecaster.method == Method::FromOrigin,
            time_in_states: self.forecaster.health.time_in_states,
            sampling: self.sampler.is_sampling(),
            latencies: self.meter.windows.lifetime(),
            recent_latencies: self.meter.windows.recent(),
            scaling: scaler.map(Scaler::scaling),
            source: self.source.clone(),
            diagnosis: self.diagnosis().of_buffer(status.phase != Phase::Open, status.has_fault),
            forecast: self.forecaster.forecast(&self.meter, &situation, useful_workers),
            status,
        }
    }
}

#[inline]
fn set_depth(situation: &mut Situation, found: &Depth) {
    situation.level.running = found.running as usize;
    situation.level.waiting = found.waiting as usize;
    situation.running_ages = found.running_ages.into();
}

fn method_for(settings: &Settings) -> Method {
    let is_in_turn = settings.discipline == Discipline::Fifo && !settings.tagged.priority;
    if settings.source_waits || (settings.has_one_sender && settings.tagged.origin) {
        Method::FromOrigin
    } else if is_in_turn && (settings.batch.is_some() || !settings.is_fifo()) {
        Method::Inside
    } else {
        Method::Formula
    }
}
