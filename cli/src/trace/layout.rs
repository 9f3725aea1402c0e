//! Which columns give the arrivals and the service times.

use anyhow::{Result, bail};

use super::TraceArgs;
use super::cell::Unit;
use super::formats::{Content, Format};
use super::names::{self, Role};
use super::series;
use super::table::Header;

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub arrival: Option<usize>,
    /// The time of day, where `arrival` holds only the date.
    pub arrival_clock: Option<usize>,
    pub gap: Option<usize>,
    pub service: Option<usize>,
    pub start: Option<usize>,
    pub end: Option<usize>,
    /// What a known format says that 1 stands for in `service`.
    pub service_unit: Option<Unit>,
    /// Whether `arrival` was chosen by a name such as `time`, which could as well be the end.
    pub is_stamp_bare: bool,
}

impl TraceArgs {
    /// The columns that the flags name.
    pub(super) fn named_columns(&self) -> impl Iterator<Item = &String> {
        let Self { arrival_column, gap_column, service_column, start_column, end_column, .. } =
            self;
        [arrival_column, gap_column, service_column, start_column, end_column].into_iter().flatten()
    }

    pub(super) fn has_positions(&self) -> bool {
        self.named_columns().any(|column| column.parse::<usize>().is_ok())
    }
}

impl Layout {
    /// Flags come first, then a known format, then names that say what they hold, then vaguer names.
    pub fn choose(
        header: &Header,
        format: &Format,
        args: &TraceArgs,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let given = |flag, name: &Option<String>| name.as_ref().map(|it| header.find(flag, it));
        let mut layout = Self {
            arrival: given("--arrival-column", &args.arrival_column).transpose()?,
            gap: given("--gap-column", &args.gap_column).transpose()?,
            service: given("--service-column", &args.service_column).transpose()?,
            start: given("--start-column", &args.start_column).transpose()?,
            end: given("--end-column", &args.end_column).transpose()?,
            ..Self::default()
        };
        let includes_waiting = layout.follow(format, header, warnings)?;
        let guesser = Guesser { header, taken: layout.columns() };
        if matches!(format.content, Content::Unknown) {
            layout.choose_service(&guesser)?;
            layout.choose_arrival(&guesser)?;
        }
        if layout.arrival.or(layout.gap).or(layout.start).or(layout.service).is_none() {
            layout.service = guesser.service()?;
        }
        if let Some(column) = layout.service
            && (includes_waiting || names::role(&header.names[column]) == Some(Role::Latency))
        {
            warnings.push(format!(
                "{} is taken as service time. If it includes waiting for a worker, it is too long, \
                 and a plan has too many workers",
                header.label(column)
            ));
        }
        if let (None, None, Some(end)) = (layout.service, layout.start, layout.end) {
            warnings.push(format!(
                "with no start column, service is taken to last from the arrival to {}, \
                 so it includes any waiting",
                header.label(end)
            ));
        }
        layout.check(header)
    }

    pub fn columns(&self) -> Vec<usize> {
        let Self { arrival, arrival_clock, gap, service, start, end, .. } = *self;
        [arrival, arrival_clock, gap, service, start, end].into_iter().flatten().collect()
    }

    /// Fills in what the flags have left open. True if the service times may include waiting.
    fn follow(
        &mut self,
        format: &Format,
        header: &Header,
        warnings: &mut Vec<String>,
    ) -> Result<bool> {
        let find = |name| header.find(format.title, name);
        let is_placed = self.arrival.or(self.gap).or(self.start).or(self.end).is_some();
        match format.content {
            Content::Unknown => {}
            Content::LoadTest { .. } => bail!(
                "{} has a row for each second, not for each item. `pushpace fit` reads it as a \
                 load test. {}",
                format.title,
                series::FROM_RATES
            ),
            Content::Spans { start, end } => {
                self.start = Some(self.start.map_or_else(|| find(start), Ok)?);
                if self.service.is_none() {
                    self.end = Some(self.end.map_or_else(|| find(end), Ok)?);
                }
            }
            Content::Items { stamps, stamps_the_end, service, unit, includes_waiting } => {
                let stamp = stamps.iter().find_map(|name| header.position(name));
                if !is_placed {
                    let place = if stamps_the_end { &mut self.end } else { &mut self.arrival };
                    *place = Some(stamp.map_or_else(|| find(stamps[0]), Ok)?);
                } else if let Some(stamp) = stamp.filter(|_| stamps_the_end)
                    && self.arrival.or(self.start) == Some(stamp)
                {
                    let (label, title) = (header.label(stamp), format.title);
                    warnings.push(format!(
                        "{label} is read as the flag says, but in {title} it marks the end"
                    ));
                }
                let has_span = self.end.is_some() && self.arrival.or(self.start).is_some();
                if self.service.is_none() && !has_span {
                    self.service = Some(find(service)?);
                }
                if self.service.is_some() && self.service == find(service).ok() {
                    self.service_unit = Unit::named(unit);
                    return Ok(includes_waiting);
                }
            }
        }
        Ok(false)
    }

    fn choose_service(&mut self, guesser: &Guesser) -> Result<()> {
        if self.service.is_none() && self.end.is_none() {
            self.service = guesser.service()?;
        }
        if self.service.is_none() {
            self.start = guesser.or_find(self.start, Role::Start, "--start-column")?;
            self.end = guesser.or_find(self.end, Role::End, "--end-column")?;
        }
        Ok(())
    }

    fn choose_arrival(&mut self, guesser: &Guesser) -> Result<()> {
        if self.gap.is_some() {
            return Ok(());
        }
        self.arrival = guesser.or_find(self.arrival, Role::Arrival, "--arrival-column")?;
        if self.arrival.is_some() {
            return Ok(());
        }
        if self.start.is_some() || guesser.has(Role::Start) {
            self.start = guesser.or_find(self.start, Role::Start, "--start-column")?;
            // Beside a start, a stamp may be the arrival or the moment of logging.
            let stamps = guesser.candidates(Role::Stamp);
            let candidates: Vec<_> = stamps.into_iter().take(1).chain(self.start).collect();
            return guesser.header.only(&candidates, "--arrival-column").map(drop);
        }
        if self.service.is_some() && self.end.is_some() {
            return Ok(());
        }
        let named = |name| guesser.header.names.iter().position(|it| names::words(it) == name);
        let stamps = guesser.candidates(Role::Stamp);
        if let (Some(date), Some(time)) = (named("date"), named("time"))
            && stamps == [date.min(time), date.max(time)]
        {
            (self.arrival, self.arrival_clock) = (Some(date), Some(time));
        } else if !stamps.is_empty() {
            self.arrival = guesser.find(Role::Stamp, "--arrival-column")?;
        } else if guesser.has(Role::Gap) {
            self.gap = guesser.find(Role::Gap, "--gap-column")?;
        } else if self.service.is_some() {
            self.end = guesser.find(Role::End, "--end-column")?;
        }
        self.is_stamp_bare = self.arrival.is_some() && self.service.is_some();
        Ok(())
    }

    fn check(self, header: &Header) -> Result<Self> {
        let listing = header.listing();
        if self.service.or(self.end).is_none()
            && let Some(column) = series::rate_by_name(header)
        {
            let (label, advice) = (header.label(column), series::FROM_RATES);
            bail!(
                "found no column of service times, and {label} seems to hold rates. {advice}. If \
                 each row is an item, give --service-column: {listing}"
            );
        }
        if self.arrival.or(self.gap).or(self.start).or(self.service.and(self.end)).is_none() {
            bail!(
                "found no column of arrivals: {listing}. Name it arrival_s, or choose it with \
                 --arrival-column, by name or position. For lines of another shape, give --pattern"
            );
        }
        if self.service.or(self.end).is_none() {
            bail!(
                "found no column of service times: {listing}. Choose it with --service-column, or \
                 give --start-column and --end-column. If it holds sizes, add the time that one \
                 takes, as in --service-unit 25ms"
            );
        }
        Ok(self)
    }
}

struct Guesser<'a> {
    header: &'a Header,
    /// The columns that flags have claimed.
    taken: Vec<usize>,
}

impl Guesser<'_> {
    fn candidates(&self, role: Role) -> Vec<usize> {
        let names = &self.header.names;
        let fits = |at: &usize| names::role(&names[*at]) == Some(role) && !self.taken.contains(at);
        let mut columns: Vec<_> = (0..names.len()).filter(fits).collect();
        if !columns.iter().all(|&column| names::is_bare(&names[column])) {
            columns.retain(|&column| !names::is_bare(&names[column]));
        }
        columns
    }

    /// `None` also where a start and an end tell the service time better than a vague name does.
    fn service(&self) -> Result<Option<usize>> {
        let has_span = self.has(Role::Start) && self.has(Role::End);
        let is_bare = |column: &usize| names::is_bare(&self.header.names[*column]);
        let named = self.find(Role::Service, "--service-column")?;
        match named.filter(|it| !(is_bare(it) && (has_span || self.has(Role::Latency)))) {
            None if !has_span => self.find(Role::Latency, "--service-column"),
            named => Ok(named),
        }
    }

    fn has(&self, role: Role) -> bool {
        !self.candidates(role).is_empty()
    }

    fn find(&self, role: Role, flag: &str) -> Result<Option<usize>> {
        self.header.only(&self.candidates(role), flag)
    }

    fn or_find(&self, known: Option<usize>, role: Role, flag: &str) -> Result<Option<usize>> {
        if known.is_some() { Ok(known) } else { self.find(role, flag) }
    }
}
