//! How long the run would take in a larger budget.
//!
//! The time in which some thread waited for a page is split by what it waited for, and each part
//! shrinks in its own way. A smaller budget cannot be told: uses of mapped pages are not seen.

use std::time::Duration;

use hdrhistogram::Histogram;
use pagewell_pager::PAGE_BYTES;
use pagewell_pager::observe::journal::{Fault, Origin};

use super::distance::Distances;
use super::heaps::Heaps;

/// The budgets grow by this many steps to each doubling, up to this many doublings.
const STEPS: usize = 4;
const BUDGETS: usize = 14 * STEPS + 1;
/// A shorter time between two faults may be all that it takes to wake a thread and hear from it again.
const MOST_WAKING: Duration = Duration::from_micros(100);
const WAKING_QUANTILE: f64 = 0.5;
/// That is worked out again after this many faults.
const WAKING_FAULTS: u64 = 256;
/// A page that came from the disk was at least this many budgets away, whatever the sample says.
const LEAST_DISTANCE: f64 = 1.05;

/// Waits of one kind, and from a sample of them, the share that is left at each budget.
struct Part {
    seconds: f64,
    sampled: f64,
    left: [f64; BUDGETS],
}

impl Part {
    const NONE: Self = Self { seconds: 0.0, sampled: 0.0, left: [0.0; _] };

    fn sample(&mut self, budgets: &[f64], seconds: f64, share_left: impl Fn(f64) -> f64) {
        self.sampled += seconds;
        self.left
            .iter_mut()
            .zip(budgets)
            .for_each(|(left, &budget)| *left += seconds * share_left(budget).clamp(0.0, 1.0));
    }

    fn saved_seconds(&self, index: usize) -> f64 {
        if self.sampled > 0.0 {
            self.seconds * (1.0 - self.left[index] / self.sampled)
        } else {
            0.0
        }
    }
}

pub struct Estimate {
    budgets: [f64; BUDGETS],
    /// Whether a wait leaves out the waking of the handler and of the thread.
    adds_waking: bool,
    gaps: Histogram<u64>,
    waking: Duration,
    last_end: Duration,
    pub heaps: Heaps,
    distances: Distances,
    /// The seconds and bytes of new pages that found room at once.
    unhindered: [f64; 2],
    new: Part,
    cooled: Part,
    streamed: Part,
    missed: Part,
}

impl Estimate {
    pub fn new(budget_bytes: u64, adds_waking: bool) -> Self {
        Self {
            budgets: std::array::from_fn(|index| {
                budget_bytes as f64 * (index as f64 / STEPS as f64).exp2()
            }),
            adds_waking,
            gaps: Histogram::new(2).expect("two digits are allowed"),
            waking: Duration::ZERO,
            last_end: Duration::ZERO,
            heaps: Heaps::default(),
            distances: Distances::default(),
            unhindered: [0.0; 2],
            new: Part::NONE,
            cooled: Part::NONE,
            streamed: Part::NONE,
            missed: Part::NONE,
        }
    }

    /// The part of a fault's wait in which no earlier one was waiting.
    fn own_seconds(&mut self, fault: &Fault) -> f64 {
        let since = fault.time.saturating_sub(std::mem::replace(&mut self.last_end, fault.time));
        if let Some(gap) =
            since.checked_sub(fault.wait).filter(|&gap| gap < MOST_WAKING && self.adds_waking)
        {
            let _ = self.gaps.record(gap.as_nanos() as u64);
            if self.gaps.len().is_multiple_of(WAKING_FAULTS) {
                self.waking = Duration::from_nanos(self.gaps.value_at_quantile(WAKING_QUANTILE));
            }
        }
        since.min(fault.wait + self.waking).as_secs_f64()
    }

    pub fn record(&mut self, fault: &Fault) {
        self.heaps.record(fault.process, fault.heap_bytes);
        let (seconds, budgets) =
            (if fault.is_ahead { 0.0 } else { self.own_seconds(fault) }, &self.budgets);
        let (own, heap) = (budgets[0], self.heaps.bytes as f64);
        let part = match fault.origin {
            Origin::Zeros => &mut self.new,
            Origin::Memory => &mut self.cooled,
            Origin::Disk
                if fault.is_streamed
                    || fault.bytes == 0 && self.streamed.seconds > self.missed.seconds =>
            {
                &mut self.streamed
            }
            Origin::Disk => &mut self.missed,
        };
        part.seconds += seconds;
        match fault.origin {
            Origin::Zeros if heap * LEAST_DISTANCE < own => {
                self.unhindered =
                    [self.unhindered[0] + seconds, self.unhindered[1] + fault.bytes as f64];
                part.sample(budgets, seconds, |_| 1.0);
            }
            Origin::Zeros => {
                let least = fault.bytes as f64 * self.unhindered[0] / self.unhindered[1].max(1.0);
                // Single waits scatter around the average, so only the sums are held against each other.
                part.sampled += seconds;
                part.left.iter_mut().zip(budgets).for_each(|(left, &budget)| {
                    *left += if budget > own && budget >= heap { least } else { seconds }
                });
            }
            // Cooling goes on for as long as pages have to leave.
            Origin::Memory => part.sample(budgets, seconds, |budget| {
                if heap > own { (heap - budget) / (heap - own) } else { f64::from(budget == own) }
            }),
            Origin::Disk => {}
        }
        let pages =
            fault.address / PAGE_BYTES as u64..(fault.address + fault.bytes) / PAGE_BYTES as u64;
        let each = seconds / (pages.end - pages.start) as f64;
        for page in pages {
            let Some(distance) = self
                .distances
                .touch((fault.process, page))
                .filter(|_| fault.origin == Origin::Disk)
            else {
                continue;
            };
            let distance = (distance as f64).min(heap).max(own * LEAST_DISTANCE);
            // Of a loop the policy keeps what fits. Otherwise it keeps what was used last.
            part.sample(budgets, each * self.distances.weight() as f64, |budget| {
                match fault.is_streamed {
                    true => (distance - budget) / (distance - own),
                    false => f64::from(distance > budget),
                }
            });
        }
    }

    fn parts(&self) -> [&Part; 4] {
        [&self.new, &self.cooled, &self.streamed, &self.missed]
    }

    /// The time in which some thread waited for a page.
    pub fn stalled_seconds(&self) -> f64 {
        self.parts().iter().map(|part| part.seconds).sum()
    }

    /// Budgets from the run's own to the first that holds the heap, each with the seconds that a run
    /// of this `length` would take. None is below the `least` that its computing needs.
    pub fn curve(&self, length: Duration, least: Duration) -> Vec<(u64, f64)> {
        let count = self
            .budgets
            .iter()
            .take_while(|&&budget| budget < self.heaps.peak_bytes as f64)
            .count()
            + 1;
        let point = |(index, &budget): (usize, &f64)| {
            let saved: f64 =
                self.parts().iter().map(|part| part.saved_seconds(index).max(0.0)).sum();
            (budget as u64, (length.as_secs_f64() - saved).max(least.min(length).as_secs_f64()))
        };
        self.budgets.iter().enumerate().take(count).map(point).collect()
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    const BUDGET_PAGES: u64 = 4096;
    const WAIT: Duration = Duration::from_micros(100);

    pub fn fault(page: u64) -> Fault {
        let (bytes, time) = (PAGE_BYTES as u64, Duration::ZERO);
        Fault {
            process: 1,
            time,
            wait: WAIT,
            address: page * bytes,
            bytes,
            is_streamed: false,
            is_ahead: false,
            origin: Origin::Disk,
            heap_bytes: 4 * BUDGET_PAGES * bytes,
        }
    }

    /// The shares of the waiting that are left at twice and at four times the budget.
    fn shares(faults: impl Iterator<Item = Fault>) -> [f64; 2] {
        let (mut estimate, mut time) =
            (Estimate::new(BUDGET_PAGES * PAGE_BYTES as u64, false), Duration::ZERO);
        for fault in faults {
            time += WAIT;
            estimate.record(&Fault { time, ..fault });
        }
        let curve = estimate.curve(time, Duration::ZERO);
        assert!(curve.len() == 2 * STEPS + 1 && (curve[0].1 - time.as_secs_f64()).abs() < 1e-6);
        [STEPS, 2 * STEPS].map(|index| curve[index].1 / curve[0].1)
    }

    #[test]
    fn twice_the_budget_leaves_two_thirds_of_the_misses() {
        let looped = (0..4 * BUDGET_PAGES)
            .cycle()
            .take(200_000)
            .map(|page| Fault { is_streamed: true, ..fault(page) });
        // Uniform random access, as far as it misses a queue of the last pages that came in.
        let (mut random, mut came, mut misses) =
            (fastrand::Rng::with_seed(1), vec![0; 4 * BUDGET_PAGES as usize], BUDGET_PAGES);
        let mut is_miss = |page: usize| {
            came[page] + BUDGET_PAGES <= misses && {
                misses += 1;
                came[page] = misses;
                true
            }
        };
        let random = std::iter::repeat_with(|| random.usize(..4 * BUDGET_PAGES as usize))
            .filter(|&page| is_miss(page))
            .map(|page| fault(page as u64));
        for [twice, whole] in [shares(looped), shares(random.take(200_000))] {
            assert!((twice - 2.0 / 3.0).abs() < 0.06 && whole < 0.02, "{twice} and {whole}");
        }
    }
}
