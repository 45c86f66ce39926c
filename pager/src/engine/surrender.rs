//! Chunks that become the kernel's, because the program does what the pager cannot follow.
#![forbid(unsafe_code)]

use pagewell_store::{CHUNK_PAGES, PageMask};

use super::Engine;
use super::run::Intent;
use crate::sys::report::{Reason, fatal};
use crate::units::{Chunk, Span};

impl Engine {
    /// Maps all that the chunks of `span` hold, and stops paging them for good.
    pub fn surrender(&mut self, span: Span) {
        for (chunk, _) in span.parts().filter(|&(chunk, _)| !self.region.is_surrendered(chunk)) {
            self.settle();
            self.map_all(chunk);
            let memory = self.region.memory_of(chunk.span(0..CHUNK_PAGES));
            if let Err(error) = self.kernel.uffd.unregister(memory) {
                fatal(format_args!(
                    "a part of the heap cannot be given to the kernel ({}): raise vm.max_map_count",
                    Reason(error)
                ));
            }
            self.region.surrender(chunk);
            self.table.forget(chunk, PageMask::ALL, &mut self.spill, self.scarce);
            let mut left = PageMask::ALL;
            while let Some(id) = self.table.next_run(chunk, &mut left) {
                self.policy.remove(id);
                self.table.remove(id);
            }
        }
        self.share.measure(self.burden());
    }

    fn map_all(&mut self, chunk: Chunk) {
        let mut pooled = self.table.select(chunk, |run| !run.is_mapped());
        while let Some(id) = self.table.next_run(chunk, &mut pooled) {
            self.map(id, Intent::Write);
        }
        for positions in (self.kept(chunk) - self.table.present(chunk)).stretches() {
            self.load(chunk.span(positions), self.region.set_of(chunk), Some(Intent::Write));
        }
        self.settle();
    }
}
