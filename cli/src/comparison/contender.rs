//! Everything that `compare --policy` can name.

use std::sync::LazyLock;

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::policies::PolicyName;
use crate::scenario::Scenario;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    /// With its defaults, in the scenario's buffer.
    Library(PolicyName),
    /// `block`, with automatic workers.
    AutoWorkers,
    /// With the settings that turn out best.
    Rival(Rival),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Rival {
    /// Blocks, at the fixed capacity that is best in hindsight
    BestBlock,
    /// Rejects, at the fixed capacity that is best in hindsight
    BestReject,
    /// The best fixed maximum wait
    BestMaxWait,
    /// CoDel with the best target and interval
    BestCodel,
    /// CoDel as in folly
    Folly,
    /// CoDel as in folly, newest first while overloaded
    FollyLifo,
    /// little-loadshedder's queue
    Loadshedder,
    /// Flink's buffer debloating
    Flink,
    /// Flink's buffer debloating, rejecting in place of delaying
    FlinkReject,
    /// Spark's rate estimator
    Spark,
    /// Spark's rate estimator, rejecting in place of delaying
    SparkReject,
    /// Netflix's Gradient2, bounding the items inside
    Gradient2,
    /// Netflix's Vegas, bounding the items inside
    Vegas,
    /// Netflix's AIMD, bounding the items inside
    Aimd,
    /// The best fixed number of workers for each phase, in hindsight
    BestWorkers,
    /// Netflix's Gradient2, setting the workers
    Gradient2Workers,
    /// Netflix's Vegas, setting the workers
    VegasWorkers,
    /// Netflix's AIMD, setting the workers
    AimdWorkers,
    /// The fixed batch size and linger that are best in hindsight, under pace
    BestBatch,
    /// Clipper's batch sizes: a constant more until one is late, and then 10% less
    Clipper,
    /// Broadway's default batches, of 100 items or 1s, under pace
    Broadway,
}

impl Rival {
    pub const OF_BATCHES: [Self; 3] = [Self::BestBatch, Self::Clipper, Self::Broadway];

    pub fn sizes_batches(self) -> bool {
        Self::OF_BATCHES.contains(&self)
    }

    pub fn sets_workers(self) -> bool {
        use Rival::{AimdWorkers, BestWorkers, Gradient2Workers, VegasWorkers};
        matches!(self, BestWorkers | Gradient2Workers | VegasWorkers | AimdWorkers)
    }
}

impl Contender {
    pub const BLOCK: Self = Self::Library(PolicyName::Block);
    pub const REJECT: Self = Self::Library(PolicyName::Reject);
    pub const DIRP: Self = Self::Library(PolicyName::Dirp);
    pub const PACE: Self = Self::Library(PolicyName::Pace);
    pub const SHED: Self = Self::Library(PolicyName::Shed);

    pub fn name(self) -> String {
        self.to_possible_value().expect("no contender is hidden").get_name().to_owned()
    }

    /// What it does, as `--help` says it.
    pub fn about(self) -> String {
        let value = self.to_possible_value().expect("no contender is hidden");
        value.get_help().map(ToString::to_string).unwrap_or_default()
    }

    pub fn is_rival(self) -> bool {
        matches!(self, Self::Rival(_))
    }

    pub fn sets_workers(self) -> bool {
        self == Self::AutoWorkers || matches!(self, Self::Rival(rival) if rival.sets_workers())
    }

    /// Whether it holds a sender back, where others lose the item.
    pub fn delays(self) -> bool {
        match self {
            Self::Library(policy) => policy.delays(),
            Self::Rival(Rival::BestBlock | Rival::Flink | Rival::Spark) => true,
            Self::Rival(rival) if rival.sizes_batches() => true,
            _ => self.sets_workers(),
        }
    }

    /// Whether it has spans of time among its own settings, which a scenario's speed leaves alone.
    pub fn has_own_times(self) -> bool {
        match self {
            Self::Library(policy) => policy == PolicyName::Codel,
            Self::AutoWorkers => false,
            Self::Rival(rival) => !matches!(
                rival,
                Rival::BestBlock | Rival::BestReject | Rival::BestMaxWait | Rival::BestWorkers
            ),
        }
    }

    /// Those that suit a scenario, when none is named.
    pub fn usual_for(scenario: &Scenario) -> Vec<Self> {
        if scenario.setup.batch.is_some() {
            let rivals = scenario.setup.target.iter().flat_map(|_| Rival::OF_BATCHES);
            return [Self::BLOCK, Self::PACE].into_iter().chain(rivals.map(Self::Rival)).collect();
        }
        let all = Self::value_variants().iter().copied();
        let all = all.filter(|it| !matches!(it, Self::Rival(rival) if rival.sizes_batches()));
        if scenario.is_contended() {
            return [Self::BLOCK].into_iter().chain(all.filter(|it| it.sets_workers())).collect();
        }
        if scenario.setup.target.is_none() {
            return vec![Self::BLOCK, Self::DIRP, Self::PACE];
        }
        let mut usual = vec![Self::BLOCK, Self::DIRP, Self::PACE, Self::REJECT, Self::SHED];
        if !(scenario.has_classes() || scenario.has_tenants()) {
            usual.extend(all.filter(|it| it.is_rival() && !it.sets_workers()));
            usual.sort_by_key(|it| !it.delays());
        }
        usual
    }
}

impl ValueEnum for Contender {
    fn value_variants<'a>() -> &'a [Self] {
        static ALL: LazyLock<Vec<Contender>> = LazyLock::new(|| {
            let library = PolicyName::value_variants().iter().copied().map(Contender::Library);
            let rivals = Rival::value_variants().iter().copied().map(Contender::Rival);
            library.chain([Contender::AutoWorkers]).chain(rivals).collect()
        });
        &ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        match self {
            Self::Library(policy) => policy.to_possible_value(),
            Self::Rival(rival) => rival.to_possible_value(),
            Self::AutoWorkers => Some(
                PossibleValue::new("auto-workers")
                    .help("Blocks, and finds the best number of workers as it runs"),
            ),
        }
    }
}
