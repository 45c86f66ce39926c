//! The bytes that faults have brought in, by address and time.

use std::collections::BTreeMap;
use std::time::Duration;

use pagewell_pager::observe::journal::Fault;

pub const COLUMNS: usize = 256;
/// Beyond this many rows, each takes twice as many addresses.
const MOST_ROWS: usize = 256;
/// Further processes share one row.
const MOST_PROCESSES: usize = 64;
/// A row has at least 2 to the power of this many bytes.
const LEAST_SHIFT: u32 = 18;

pub struct Heat {
    /// By the order in which the process came, and by address. Only what has had a fault has a row.
    pub rows: BTreeMap<(usize, u64), [u64; COLUMNS]>,
    pub processes: Vec<u64>,
    pub column_time: Duration,
    shift: u32,
}

impl Default for Heat {
    fn default() -> Self {
        Self {
            rows: BTreeMap::new(),
            processes: Vec::new(),
            column_time: Duration::from_millis(2),
            shift: LEAST_SHIFT,
        }
    }
}

impl Heat {
    pub fn row_bytes(&self) -> u64 {
        1 << self.shift
    }

    pub fn record(&mut self, fault: &Fault, time: Duration) {
        while time >= self.column_time * COLUMNS as u32 {
            self.column_time *= 2;
            for row in self.rows.values_mut() {
                *row = std::array::from_fn(|column| row.iter().skip(2 * column).take(2).sum());
            }
        }
        if !self.processes.contains(&fault.process) && self.processes.len() < MOST_PROCESSES {
            self.processes.push(fault.process);
        }
        let process = self.processes.iter().position(|&known| known == fault.process);
        let (mut at, end) = (fault.address, fault.address + fault.bytes);
        while at < end {
            let next = (at + 1).next_multiple_of(self.row_bytes()).min(end);
            let key = process.map_or((MOST_PROCESSES, 0), |process| (process, at >> self.shift));
            self.rows.entry(key).or_insert([0; _])
                [time.div_duration_f64(self.column_time) as usize % COLUMNS] += next - at;
            at = next;
        }
        while self.rows.len() > MOST_ROWS {
            self.shift += 1;
            for ((process, place), row) in std::mem::take(&mut self.rows) {
                let merged = self.rows.entry((process, place / 2)).or_insert([0; _]);
                merged.iter_mut().zip(row).for_each(|(sum, bytes)| *sum += bytes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::estimate::tests::fault;

    #[test]
    fn it_stays_small_and_keeps_every_byte() {
        let mut heat = Heat::default();
        for step in 0..5000 {
            let fault = Fault { process: step % 100, bytes: 3 << 20, ..fault(step << 12) };
            heat.record(&fault, Duration::from_secs(step));
        }
        assert!(heat.rows.len() <= MOST_ROWS);
        assert_eq!(heat.rows.values().flatten().sum::<u64>(), 5000 * (3 << 20));
    }
}
