//! Which pages the program uses: the one state that its threads and the handler both change.
//!
//! ```text
//!              claim             release
//!    Zero ────────────▶ Live ─────────────▶ Freed
//!     ▲ │                 ▲      claim        │ │
//!     │ │                 └───────────────────┘ │
//!     │ └──── begin_drop ──▶ Dropping ◀─────────┘ begin_drop
//!     └────── end_drop ───────┘
//! ```
//!
//! A `Zero` page reads as zeros, and a `Freed` one may hold old bytes. Only `Dropping` pages are
//! discarded, and a claim waits for them, so what a new owner writes is never discarded.
#![forbid(unsafe_code)]

#[cfg(all(test, loom))]
use loom::{sync::atomic::AtomicU64, thread::yield_now};
#[cfg(not(all(test, loom)))]
use std::{sync::atomic::AtomicU64, thread::yield_now};

use std::sync::atomic::Ordering::{AcqRel, Acquire};

use pagewell_store::{CHUNK_PAGES, PageMask};

/// A word holds two bits for each of this many pages.
const WORD_PAGES: usize = 32;

/// The states of one chunk's pages. All zero bits mean that every page is `Zero`.
#[derive(Default)]
pub struct Usage([AtomicU64; CHUNK_PAGES / WORD_PAGES]);

/// A word, unpacked. `Live` is `held`, `Freed` is `stale`, and `Dropping` is both.
#[derive(Clone, Copy)]
struct Word {
    held: u32,
    stale: u32,
}

impl Word {
    fn unpack(bits: u64) -> Self {
        Self { held: bits as u32, stale: (bits >> WORD_PAGES) as u32 }
    }

    fn pack(self) -> u64 {
        u64::from(self.held) | u64::from(self.stale) << WORD_PAGES
    }
}

impl Usage {
    /// Applies `visit` to each word that has some of `pages`, and gathers the pages that it returns.
    fn gather(&self, pages: PageMask, visit: impl Fn(&AtomicU64, u32) -> u32) -> PageMask {
        let mut gathered = 0;
        for (index, word) in self.0.iter().enumerate() {
            let selected = (pages.0 >> (index * WORD_PAGES)) as u32;
            if selected != 0 {
                gathered |= u128::from(visit(word, selected) & selected) << (index * WORD_PAGES);
            }
        }
        PageMask(gathered)
    }

    /// Changes each word with `step`, waiting while that refuses. Reports on the word as it was.
    fn change(
        &self,
        pages: PageMask,
        step: impl Fn(Word, u32) -> Option<Word>,
        report: impl Fn(Word) -> u32,
    ) -> PageMask {
        self.gather(pages, |word, selected| {
            loop {
                match word.fetch_update(AcqRel, Acquire, |bits| {
                    step(Word::unpack(bits), selected).map(Word::pack)
                }) {
                    Ok(before) => return report(Word::unpack(before)),
                    Err(_) => yield_now(),
                }
            }
        })
    }

    fn select(&self, which: impl Fn(Word) -> u32) -> PageMask {
        self.gather(PageMask::ALL, |word, _| which(Word::unpack(word.load(Acquire))))
    }

    pub fn live(&self) -> PageMask {
        self.select(|word| word.held & !word.stale)
    }

    pub fn freed(&self) -> PageMask {
        self.select(|word| word.stale & !word.held)
    }

    /// Makes `pages` live. Returns those that may hold old bytes.
    pub fn claim(&self, pages: PageMask) -> PageMask {
        let step = |Word { held, stale }, pages: u32| {
            assert_eq!(held & !stale & pages, 0, "a live page was claimed");
            (held & pages == 0).then_some(Word { held: held | pages, stale: stale & !pages })
        };
        self.change(pages, step, |before| before.stale)
    }

    /// Frees live `pages`.
    pub fn release(&self, pages: PageMask) {
        let step = |Word { held, stale }, pages: u32| {
            assert_eq!(held & !stale & pages, pages, "a page that is not live was released");
            Some(Word { held: held & !pages, stale: stale | pages })
        };
        self.change(pages, step, |_| 0);
    }

    /// Takes those of `pages` that nobody holds, to discard them, and returns them.
    pub fn begin_drop(&self, pages: PageMask) -> PageMask {
        let step = |Word { held, stale }, pages: u32| {
            Some(Word { held: held | pages, stale: stale | pages & !held })
        };
        self.change(pages, step, |before| !before.held)
    }

    /// Gives back what [`Usage::begin_drop`] took: as `Zero` if it was `discarded`, else as `Freed`.
    pub fn end_drop(&self, pages: PageMask, discarded: bool) {
        let step = |Word { held, stale }, pages: u32| {
            Some(Word {
                held: held & !pages,
                stale: if discarded { stale & !pages } else { stale },
            })
        };
        self.change(pages, step, |_| 0);
    }
}

#[cfg(all(test, loom))]
mod tests {
    use loom::cell::UnsafeCell;
    use loom::sync::Arc;
    use loom::sync::atomic::{AtomicU8, Ordering::Relaxed};

    use super::*;

    const OLD: u8 = 1;
    const NEW: u8 = 2;

    /// Two freed pages in different words. The cells make loom fail on any unordered access.
    struct Model {
        usage: Usage,
        pages: [(UnsafeCell<()>, AtomicU8); 2],
    }

    const POSITIONS: [usize; 2] = [WORD_PAGES - 1, WORD_PAGES];

    impl Model {
        fn new() -> Arc<Self> {
            let model = Self {
                usage: Usage::default(),
                pages: [(); 2].map(|()| (UnsafeCell::new(()), AtomicU8::new(OLD))),
            };
            model.usage.claim(Self::both());
            model.usage.release(Self::both());
            Arc::new(model)
        }

        fn both() -> PageMask {
            PageMask::range(POSITIONS[0]..POSITIONS[1] + 1)
        }

        fn replace(&self, position: usize, value: u8) -> u8 {
            let (guard, byte) = &self.pages[position - POSITIONS[0]];
            guard.with_mut(|_| byte.swap(value, Relaxed))
        }

        fn sweep(&self, discard: bool) {
            let taken = self.usage.begin_drop(Self::both());
            for position in taken.positions().filter(|_| discard) {
                self.replace(position, 0);
            }
            self.usage.end_drop(taken, discard);
        }

        fn claim_and_write(&self, pages: PageMask) {
            let stale = self.usage.claim(pages);
            for position in pages.positions() {
                assert_eq!(self.replace(position, NEW) != 0, stale.contains(position));
            }
        }
    }

    #[test]
    fn a_sweep_never_discards_what_a_new_owner_wrote() {
        for discard in [true, false] {
            loom::model(move || {
                let model = Model::new();
                let handler = loom::thread::spawn({
                    let model = model.clone();
                    move || model.sweep(discard)
                });
                model.claim_and_write(Model::both());
                handler.join().unwrap();
                assert_eq!(POSITIONS.map(|position| model.replace(position, 0)), [NEW; 2]);
                assert_eq!(model.usage.live(), Model::both());
            });
        }
    }

    #[test]
    fn a_page_that_is_freed_again_is_zero_or_known_to_be_stale() {
        loom::model(|| {
            let model = Model::new();
            let handler = loom::thread::spawn({
                let model = model.clone();
                move || model.sweep(true)
            });
            let page = PageMask::page(POSITIONS[0]);
            model.claim_and_write(page);
            model.usage.release(page);
            model.claim_and_write(page);
            handler.join().unwrap();
            assert_eq!(model.replace(POSITIONS[0], 0), NEW);
            assert_eq!((model.usage.live(), model.usage.freed()), (page, PageMask::NONE));
        });
    }
}
