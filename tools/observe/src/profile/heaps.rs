//! The size of a tree's heaps, in memory and on disk.
//!
//! A forked process counts with what it has added. The copies that its writes make are not seen.

use rustc_hash::FxHashMap;

use super::id_of;

struct Heap {
    /// The same for all forks of one program.
    family: u64,
    inherited_bytes: u64,
    bytes: u64,
}

#[derive(Default)]
pub struct Heaps {
    heaps: FxHashMap<u32, Heap>,
    pub bytes: u64,
    pub peak_bytes: u64,
}

impl Heaps {
    pub fn record(&mut self, process: u64, bytes: u64) {
        let (id, family) = (id_of(process), process >> 32);
        match self.heaps.get_mut(&id).filter(|heap| heap.family == family) {
            Some(heap) => heap.bytes = bytes,
            None => {
                let relatives = self.heaps.values().filter(|heap| heap.family == family);
                let inherited_bytes =
                    relatives.map(|heap| heap.bytes.min(bytes)).max().unwrap_or(0);
                self.heaps.insert(id, Heap { family, inherited_bytes, bytes });
            }
        }
        self.add_up();
    }

    pub fn keep_processes(&mut self, is_running: impl Fn(u32) -> bool) {
        let ended: Vec<_> = self.heaps.extract_if(|&id, _| !is_running(id)).collect();
        for (_, parent) in ended.into_iter().filter(|(_, heap)| heap.inherited_bytes == 0) {
            if let Some(heir) = self.heaps.values_mut().find(|heap| heap.family == parent.family) {
                heir.inherited_bytes = 0;
            }
        }
        self.add_up();
    }

    fn add_up(&mut self) {
        self.bytes =
            self.heaps.values().map(|heap| heap.bytes.saturating_sub(heap.inherited_bytes)).sum();
        self.peak_bytes = self.peak_bytes.max(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_fork_shares_counts_once() {
        let (mut heaps, [parent, child, other]) =
            (Heaps::default(), [7 << 32 | 1, 7 << 32 | 2, 8 << 32 | 3]);
        for (process, bytes, total) in
            [(parent, 100, 100), (child, 100, 100), (child, 130, 130), (other, 50, 180)]
        {
            heaps.record(process, bytes);
            assert_eq!(heaps.bytes, total);
        }
        heaps.keep_processes(|id| id == 2);
        assert_eq!((heaps.bytes, heaps.peak_bytes), (130, 180));
    }
}
