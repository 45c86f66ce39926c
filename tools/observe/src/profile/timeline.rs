//! Memory over time.

use std::time::Duration;

/// Beyond this many, neighbours are merged.
const MOST_POINTS: usize = 800;

#[derive(Clone, Copy)]
pub struct Point {
    pub time: Duration,
    pub resident_bytes: u64,
    pub heap_bytes: u64,
}

#[derive(Default)]
pub struct Timeline {
    pub points: Vec<Point>,
    /// The time that one point stands for.
    step: Duration,
}

impl Timeline {
    pub fn record(&mut self, time: Duration, resident_bytes: u64, heap_bytes: u64) {
        self.add(Point { time, resident_bytes, heap_bytes });
        if self.points.len() > MOST_POINTS {
            self.step = time / (MOST_POINTS as u32 / 2);
            std::mem::take(&mut self.points).into_iter().for_each(|point| self.add(point));
        }
    }

    /// A merged point keeps the peaks.
    fn add(&mut self, new: Point) {
        match self.points.last_mut().filter(|last| new.time < last.time + self.step) {
            Some(last) => {
                last.resident_bytes = last.resident_bytes.max(new.resident_bytes);
                last.heap_bytes = last.heap_bytes.max(new.heap_bytes);
            }
            None => self.points.push(new),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_few_points_and_its_peak() {
        let mut timeline = Timeline::default();
        (0..1_000_000).for_each(|step| {
            timeline.record(Duration::from_millis(10 * step), u64::from(step == 777), 0)
        });
        assert!((MOST_POINTS / 4..=MOST_POINTS).contains(&timeline.points.len()));
        assert_eq!(timeline.points[0].resident_bytes, 1);
    }
}
