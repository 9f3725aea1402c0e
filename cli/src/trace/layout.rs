//! Which columns give the arrivals and the service times.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::TraceArgs;
use super::formats::Format;
use super::header::Header;
use super::names;
use super::names::Role::{self, Arrival, End, Gap, Latency, Service, Stamp, Start};
use super::series::{self, FROM_RATES};

#[derive(Debug, Default)]
pub struct Layout {
    /// The first places an item in time, and the last tells how long it took.
    pub columns: BTreeMap<Role, usize>,
    /// The time of day, where the column of arrivals holds only the date.
    pub clock: Option<usize>,
    /// Whether the arrivals were chosen by a name such as `time`, which could as well be the end.
    pub is_stamp_bare: bool,
    /// What the user must still say. The choosing goes on, so that one refusal can name it all.
    pub questions: Vec<String>,
    pub warnings: Vec<String>,
    header: Header,
    /// The columns that no flag has claimed, with what their names say.
    free: Vec<(usize, Role)>,
}

impl Layout {
    /// Flags come first, then a known format, then names that say what they hold, then vaguer names.
    pub fn choose(header: &Header, format: &Format, args: &TraceArgs) -> Self {
        let mut it = Self { header: header.clone(), ..Self::default() };
        args.columns().for_each(|(role, name)| it.take(role, header.find(&role.flag(), name)));
        let free = (0..header.names.len()).filter(|&column| !it.uses(column));
        it.free = free.filter_map(|at| Some((at, names::role(&header.names[at])?))).collect();
        if format.columns.is_empty() {
            it.guess()
        } else {
            it.follow(format)
        }
        let is_outside = !format.columns.is_empty() && format.owner.is_none();
        if let Some(&column) = it.columns.get(&Service) {
            let label = header.label(column);
            let may_wait = is_outside || names::role(&header.names[column]) == Some(Latency);
            it.warnings.extend(may_wait.then(|| format!(
                "{label} is taken as service time. If it includes waiting for a worker, it is too \
                 long, and a plan has too many workers"
            )));
        } else if let Some(&end) = it.columns.get(&End).filter(|_| !it.has(&[Start])) {
            it.warnings.push(format!(
                "with no start column, service is taken to last from the arrival to {}, \
                 so it includes any waiting",
                header.label(end)
            ));
        }
        it
    }

    pub fn uses(&self, column: usize) -> bool {
        self.columns.values().chain(&self.clock).any(|&used| used == column)
    }

    fn has(&self, any_of: &[Role]) -> bool {
        any_of.iter().any(|role| self.columns.contains_key(role))
    }

    fn take(&mut self, role: Role, found: Result<usize>) {
        match found {
            Ok(column) => _ = self.columns.entry(role).or_insert(column),
            Err(question) => self.questions.push(question.to_string()),
        }
    }

    /// Fills in what the flags have left open.
    fn follow(&mut self, format: &Format) {
        let (title, stamp) = (format.title, format.columns[0].0);
        for &(role, _) in format.columns {
            let name = format.column(role, &self.header).unwrap_or_default();
            let is_settled = match role {
                Role::Concurrency => return self.questions.push(format!(
                    "{title} has a row for each second, not for each item. `pushpace fit` reads it \
                     as a load test. {FROM_RATES}"
                )),
                Start => false,
                _ if role == stamp => self.has(&[Arrival, Gap, Start, End]),
                _ => self.has(&[Service]) || self.has(&[End]) && self.has(&[Arrival, Start]),
            };
            let first = self.columns.range(..End).next().map(|column| *column.1);
            if !is_settled {
                self.take(role, self.header.find(title, name));
            } else if role == End && first.is_some() && first == self.header.position(name) {
                let warning =
                    format!("`{name}` is read as the flag says, but in {title} it marks the end");
                self.warnings.push(warning);
            }
        }
    }

    /// The free columns of a role. A name that could as well head text counts only if it is alone.
    fn candidates(&self, role: Role) -> Vec<usize> {
        let columns = self.free.iter().filter(|it| it.1 == role).map(|it| it.0);
        let (bare, plain): (Vec<_>, _) =
            columns.partition(|&at| names::is_bare(&self.header.names[at]));
        if plain.is_empty() { bare } else { plain }
    }

    /// Gives a role that is still open to the column that is `named` so.
    fn fill(&mut self, role: Role, named: Role) {
        let candidates = self.candidates(named);
        if let Some(&first) = candidates.first().filter(|_| !self.has(&[role])) {
            self.take(role, self.header.only(&candidates, &role.flag()).map(|_| first));
            self.columns.insert(role, first);
        }
    }

    fn guess(&mut self) {
        let is_start_given = self.has(&[Start]);
        if !self.has(&[End]) {
            self.guess_service();
        }
        if !self.has(&[Service]) {
            self.fill(Start, Start);
            self.fill(End, End);
        }
        if !self.has(&[Gap]) {
            self.fill(Arrival, Arrival);
        }
        if !self.has(&[Arrival, Gap]) && !is_start_given {
            self.guess_stamp();
        }
        if !self.has(&[Arrival, Gap, Start]) {
            self.guess_service();
        }
        self.check();
    }

    /// A start and an end tell the service time better than a vague name does.
    fn guess_service(&mut self) {
        let offers = |role| !self.candidates(role).is_empty();
        let has_span = offers(Start) && offers(End);
        let is_bare =
            self.candidates(Service).iter().all(|&at| names::is_bare(&self.header.names[at]));
        if !(is_bare && (has_span || offers(Latency))) {
            self.fill(Service, Service);
        } else if !has_span {
            self.fill(Service, Latency);
        }
    }

    /// Places the items in time, where no name says that it holds the arrivals.
    fn guess_stamp(&mut self) {
        let (stamps, starts) = (self.candidates(Stamp), self.candidates(Start));
        let named = |name| self.header.names.iter().position(|it| names::words(it) == name);
        match (&stamps[..], &starts[..], named("date").zip(named("time"))) {
            // Beside a start, a stamp may be the arrival or the moment of logging.
            (&[stamp, ..], &[start], _) => self.take(
                Arrival,
                self.header.only(&[stamp, start], "--arrival-column").map(|_| stamp),
            ),
            (_, [_, ..], _) => {}
            // The arrivals are counted back from the ends.
            _ if self.has(&[Service]) && self.has(&[End]) => {}
            (&[_, _], _, Some((date, time))) => {
                self.take(Arrival, Ok(date));
                self.clock = Some(time);
            }
            ([_, ..], ..) => self.fill(Arrival, Stamp),
            _ if self.candidates(Gap).is_empty() && self.has(&[Service]) => self.fill(End, End),
            _ => self.fill(Gap, Gap),
        }
        self.fill(Start, Start);
        self.is_stamp_bare = self.has(&[Arrival]) && self.has(&[Service]);
    }

    fn check(&mut self) {
        let (listing, has_length) = (self.header.listing(), self.has(&[Service, End]));
        if let Some(column) = series::rate_by_name(&self.header).filter(|_| !has_length) {
            return self.questions.push(format!(
                "found no column of service times, and {} seems to hold rates. {FROM_RATES}. If \
                 each row is an item, give --service-column: {listing}",
                self.header.label(column)
            ));
        }
        if !self.has(&[Arrival, Gap, Start]) && self.columns.len() < 2 {
            self.questions.push(format!(
                "found no column of arrivals: {listing}. Name it arrival_s, or choose it with \
                 --arrival-column, by name or position. For lines of another shape, give --pattern"
            ));
        }
        if !has_length {
            self.questions.push(format!(
                "found no column of service times: {listing}. Choose it with --service-column, or \
                 give --start-column and --end-column. If it holds sizes, add the time that one \
                 takes, as in --service-unit 25ms"
            ));
        }
    }
}

/// Fails if there are questions, and names them all.
pub fn refuse_for(questions: &[String]) -> Result<()> {
    match questions {
        [] => Ok(()),
        [one] => bail!("{one}"),
        all => bail!("{} things are missing:\n- {}", all.len(), all.join("\n- ")),
    }
}
