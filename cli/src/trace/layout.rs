//! Which columns give the arrivals and the service times.

use anyhow::{Result, bail};

use super::TraceArgs;
use super::names::{self, Role};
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
}

impl TraceArgs {
    /// The columns that the flags name.
    pub(super) fn named_columns(&self) -> impl Iterator<Item = &String> {
        let Self { arrival_column, gap_column, service_column, start_column, end_column, .. } =
            self;
        [arrival_column, gap_column, service_column, start_column, end_column].into_iter().flatten()
    }
}

impl Layout {
    /// Flags come first, then names that say what they hold, then vaguer names.
    pub fn choose(header: &Header, args: &TraceArgs, warnings: &mut Vec<String>) -> Result<Self> {
        let given = |flag, name: &Option<String>| name.as_ref().map(|it| header.find(flag, it));
        let mut layout = Self {
            arrival: given("--arrival-column", &args.arrival_column).transpose()?,
            arrival_clock: None,
            gap: given("--gap-column", &args.gap_column).transpose()?,
            service: given("--service-column", &args.service_column).transpose()?,
            start: given("--start-column", &args.start_column).transpose()?,
            end: given("--end-column", &args.end_column).transpose()?,
        };
        let guesser = Guesser { header, taken: layout.columns() };
        layout.choose_service(&guesser, warnings)?;
        layout.choose_arrival(&guesser)?;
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
        let Self { arrival, arrival_clock, gap, service, start, end } = *self;
        [arrival, arrival_clock, gap, service, start, end].into_iter().flatten().collect()
    }

    fn choose_service(&mut self, guesser: &Guesser, warnings: &mut Vec<String>) -> Result<()> {
        if self.service.is_none() && self.end.is_none() {
            let has_span = guesser.has(Role::Start) && guesser.has(Role::End);
            let is_bare = |column: &usize| names::is_bare(&guesser.header.names[*column]);
            let named = guesser.find(Role::Service, "--service-column")?;
            self.service =
                named.filter(|it| !(is_bare(it) && (has_span || guesser.has(Role::Latency))));
            if self.service.is_none() && !has_span {
                self.service = guesser.find(Role::Latency, "--service-column")?;
                warnings.extend(self.service.map(|column| {
                    let label = guesser.header.label(column);
                    format!(
                        "{label} is taken as service time, which is too long if it includes waiting"
                    )
                }));
            }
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
        Ok(())
    }

    fn check(self, header: &Header) -> Result<Self> {
        let listing = header.listing();
        if self.arrival.or(self.gap).or(self.start).or(self.service.and(self.end)).is_none() {
            bail!(
                "found no column of arrivals: {listing}. Name it arrival_s, or choose it with \
                 --arrival-column, by name or position"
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
