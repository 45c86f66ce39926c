//! What a workload has measured.

use serde::Serialize;

/// The median of some rounds, and their extremes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    /// The middle one.
    pub median: f64,
    /// The lowest.
    pub least: f64,
    /// The highest.
    pub most: f64,
}

impl Spread {
    pub(crate) fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            median: (values[last / 2] + values[last.div_ceil(2)]) / 2.0,
            least: values[0],
            most: values[last],
        }
    }
}

/// What a workload's figures count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// More is better.
    BytesPerSecond,
    /// More is better.
    MissesPerSecond,
    /// Less is better.
    SecondsPerMiss,
    /// Less is better.
    Seconds,
    /// Less is better.
    SecondsPerAccess,
    /// Read and written. Less is better.
    Pages,
    /// On disk. Less is better.
    Bytes,
    /// Of a table.
    Rows,
}

/// The result of one workload beside one baseline.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    /// The workload.
    pub name: &'static str,
    /// The baseline.
    pub against: &'static str,
    /// The unit of `measured` and `baseline`.
    pub unit: Unit,
    /// What the workload reached.
    pub measured: Spread,
    /// What the baseline did.
    pub baseline: Spread,
    /// Each round's figure over that of the baseline in the same round.
    pub ratio: Spread,
    /// The most that the workload's process held, as the kernel counts it.
    pub peak_resident_bytes: Option<u64>,
    /// The same for the baseline.
    pub baseline_peak_resident_bytes: Option<u64>,
    /// What one round read from the spill files.
    pub read_bytes: Option<Spread>,
    /// What one round wrote to them.
    pub written_bytes: Option<Spread>,
}

impl Outcome {
    /// Takes each round's figure, and that of its baseline.
    pub(crate) fn new(
        name: &'static str,
        against: &'static str,
        unit: Unit,
        rounds: &[[f64; 2]],
    ) -> Self {
        Self {
            name,
            against,
            unit,
            measured: Spread::of(rounds.iter().map(|round| round[0])),
            baseline: Spread::of(rounds.iter().map(|round| round[1])),
            ratio: Spread::of(rounds.iter().map(|round| round[0] / round[1])),
            peak_resident_bytes: None,
            baseline_peak_resident_bytes: None,
            read_bytes: None,
            written_bytes: None,
        }
    }
}
