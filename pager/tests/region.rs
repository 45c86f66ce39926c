//! A region of six times its budget, against a model that knows one number for each page.
#![allow(unsafe_code)]

use pagewell_pager::config::Backend::{File, Uffd};
use pagewell_pager::config::{Settings, Size};
use pagewell_pager::{
    Attributes, CHUNK_PAGES, Mode, PAGE_BYTES, Page, Pager, Pattern, SetId, Span, Threads,
    system_page_bytes,
};

const CHUNKS: usize = 48;
const PAGES: usize = CHUNKS * CHUNK_PAGES;
const STEPS: usize = 1500;
const TIMEOUT_SECONDS: u32 = 600;

struct Model {
    pager: &'static Pager,
    /// What each claimed page is filled from. Zero stands for zeros.
    pages: Vec<Option<u64>>,
    random: fastrand::Rng,
}

impl Model {
    fn words(&mut self, page: usize) -> &mut [u64] {
        let memory = self.pager.memory_of(Span::new(Page(page as u32), 1));
        // SAFETY: the page is claimed, and this thread alone uses it.
        unsafe { std::slice::from_raw_parts_mut(memory.pointer().cast(), PAGE_BYTES / 8) }
    }

    fn write(&mut self, page: usize) {
        let value = if self.random.u8(..8) == 0 { 0 } else { self.random.u64(1..) };
        self.words(page)
            .iter_mut()
            .zip(1..)
            .for_each(|(word, index)| *word = value.wrapping_mul(index));
        self.pages[page] = Some(value);
    }

    fn check(&mut self, page: usize) {
        let Some(value) = self.pages[page] else { return };
        assert!(
            self.words(page)
                .iter()
                .zip(1..)
                .all(|(word, index)| *word == value.wrapping_mul(index)),
            "page {page}"
        );
    }

    /// Claims or releases whichever of `pages` are not so yet.
    fn set_claimed(&mut self, pages: std::ops::Range<usize>, claimed: bool) {
        let mut start = pages.start;
        for stretch in self.pages[pages].chunk_by_mut(|a, b| a.is_some() == b.is_some()) {
            let span = Span::new(Page(start as u32), stretch.len());
            start += stretch.len();
            if stretch[0].is_some() != claimed {
                stretch.fill(claimed.then_some(0));

                if claimed {
                    self.pager.claim(span, true)
                } else {
                    // SAFETY: the model does not use pages that it has released.
                    unsafe { self.pager.release(span) }
                }
            }
        }
    }

    fn relocate(&mut self) {
        let [from, to] = [(); 2].map(|()| self.random.usize(..CHUNKS) * CHUNK_PAGES);
        if from != to {
            self.set_claimed(from..from + CHUNK_PAGES, true);
            self.set_claimed(to..to + CHUNK_PAGES, true);
            // SAFETY: both chunks are claimed and in one set.
            assert!(unsafe {
                self.pager.relocate(Span::new(Page(from as u32), CHUNK_PAGES), Page(to as u32))
            });
            self.pages.copy_within(from..from + CHUNK_PAGES, to);
            self.set_claimed(from..from + CHUNK_PAGES, false);
        }
    }

    /// In two parts that meet inside a page, if the system's pages are smaller than ours.
    fn discard(&mut self, pages: std::ops::Range<usize>) {
        self.set_claimed(pages.clone(), true);
        let memory = self.pager.memory_of(Span::new(Page(pages.start as u32), pages.len()));
        let cut = self.random.usize(..=memory.bytes / system_page_bytes()) * system_page_bytes();
        // SAFETY: the model expects zeros from now on.
        let discard = |part| assert!(unsafe { self.pager.discard(part) });
        discard(memory.part(0, cut));
        let (page, kept) = (pages.start + cut / PAGE_BYTES, cut % PAGE_BYTES / 8);
        if kept > 0 {
            let value = self.pages[page].unwrap();
            let expected =
                |index: usize| if index < kept { 0 } else { value.wrapping_mul(index as u64 + 1) };
            assert!(
                self.words(page).iter().enumerate().all(|(index, word)| *word == expected(index))
            );
        }
        // SAFETY: as above.
        assert!(unsafe { self.pager.discard(memory.after(cut)) });
        self.pages[pages].fill(Some(0));
    }

    fn step(&mut self) {
        let start = self.random.usize(..PAGES);
        let most = 1 << self.random.u32(..11);
        let pages = start..PAGES.min(start + self.random.usize(1..=most));
        match self.random.u8(..20) {
            0..2 => self.set_claimed(pages, false),
            2..8 => {
                self.set_claimed(pages.clone(), true);
                pages.for_each(|page| self.write(page));
            }
            8 => self.set_claimed(pages, true),
            9..12 => pages.for_each(|page| self.check(page)),
            12..14 => pages.rev().for_each(|page| self.check(page)),
            14 => self.relocate(),
            16 => self.discard(pages),
            15 => {
                let [reading, writing] = [(); 2].map(|()| {
                    [Pattern::Inferred, Pattern::Sequential, Pattern::Random]
                        [self.random.usize(..3)]
                });
                self.pager
                    .declare(SetId(0), Attributes { reading, writing, ..Attributes::default() });
            }
            _ => (0..20).for_each(|_| {
                let page = self.random.usize(..PAGES);
                self.check(page);
            }),
        }
    }
}

#[test]
fn agrees_with_the_model() {
    // SAFETY: the signal ends the process if the test hangs.
    unsafe { libc::alarm(TIMEOUT_SECONDS) };
    // A process can have only one pager with the file backend.
    for (seed, backend, policy, budget) in [
        (2, Uffd, Mode::Cost, 64),
        (3, Uffd, Mode::Lru, 64),
        (1, Uffd, Mode::Cost, 16),
        (4, Uffd, Mode::Mru, 16),
        (5, File, Mode::Cost, 24),
    ] {
        let pager: &'static Pager = Box::leak(Box::new(Pager::reserve().unwrap()));
        let settings = Settings {
            memory: Some(Size::Bytes(budget << 20)),
            backend,
            policy,
            ..Settings::default()
        };
        let config = settings.resolve().unwrap();
        if let Err(reason) = pagewell_pager::choose_backend(&config) {
            assert!(std::env::var_os("CI").is_none(), "{reason}");
            eprintln!("SKIPPED agrees_with_the_model with seed {seed}: {reason}");
            continue;
        }
        pager.assign(Span::new(Page(0), PAGES), SetId(0), |_| false).unwrap();
        let mut model =
            Model { pager, pages: vec![None; PAGES], random: fastrand::Rng::with_seed(seed) };
        // What is written before the start must be taken over.
        model.set_claimed(100..300, true);
        (150..250).for_each(|page| model.write(page));
        pager.start(config, None, Threads::ordinary(|| ())).unwrap();
        for step in 0..STEPS {
            model.step();
            if step % 16 == 0 {
                pager.check_invariants();
            }
        }
        (0..PAGES).for_each(|page| model.check(page));
        assert!(pager.stats().read_bytes > (PAGES * PAGE_BYTES) as u64, "seed {seed} hardly paged");
        model.set_claimed(0..PAGES, false);
        pager.sweep();
        // It would count against the next pager's budget until its spare frames are gone.
        while pager.stats().resident_bytes > 12 << 20 {
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}
