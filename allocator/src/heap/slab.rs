//! Which objects of a slab are free.
#![forbid(unsafe_code)]

use pagewell_pager::Page;

use super::class::Shape;

/// A slab hands its objects out in order until some come back. Only then it needs a bitmap, so a
/// heap that is filled once costs little memory that cannot be paged.
#[derive(Default)]
#[repr(C)]
pub struct Slab {
    /// One bit for each object that has come back, unless the slab has at most 64.
    words: Option<Box<[u64]>>,
    /// One bit for each word that is not zero, or else the only word.
    summary: u64,
    /// The objects from here on have never been handed out.
    fresh: u16,
    used: u16,
    /// Neighbours in the list of slabs that have a free object.
    pub previous: Link,
    pub next: Link,
}

/// The first page of a slab, if any. Zero bits mean none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Link(u32);

impl Link {
    pub const NONE: Self = Self(0);

    pub fn to(start: Page) -> Self {
        Self(start.0 + 1)
    }

    pub fn get(self) -> Option<Page> {
        self.0.checked_sub(1).map(Page)
    }
}

impl Slab {
    pub fn is_full(&self, shape: &Shape) -> bool {
        self.used == shape.objects
    }

    pub fn is_empty(&self) -> bool {
        self.used == 0
    }

    /// Hands out up to `wanted` objects by their indexes, the lowest first. Returns how many.
    #[inline]
    pub fn take(&mut self, shape: &Shape, wanted: usize, mut hand_out: impl FnMut(usize)) -> usize {
        let count = wanted.min((shape.objects - self.used).into());
        let mut left = count;
        let mut drain = |word: &mut u64, first: usize, left: &mut usize| {
            while *word != 0 && *left > 0 {
                hand_out(first + word.trailing_zeros() as usize);
                *word &= *word - 1;
                *left -= 1;
            }
        };
        match &mut self.words {
            None => drain(&mut self.summary, 0, &mut left),
            Some(words) => {
                while self.summary != 0 && left > 0 {
                    let index = self.summary.trailing_zeros() as usize;
                    drain(&mut words[index], index * 64, &mut left);
                    self.summary &= !(u64::from(words[index] == 0) << index);
                }
            }
        }
        (usize::from(self.fresh)..).take(left).for_each(hand_out);
        self.fresh += left as u16;
        self.used += count as u16;
        count
    }

    /// Takes an object back. Returns false if it was not handed out.
    #[inline]
    pub fn give(&mut self, shape: &Shape, object: usize) -> bool {
        if object >= self.fresh.into() {
            return false;
        }
        let word = if shape.objects <= 64 {
            &mut self.summary
        } else {
            self.summary |= 1 << (object / 64);
            &mut self
                .words
                .get_or_insert_with(|| vec![0; usize::from(shape.objects).div_ceil(64)].into())
                [object / 64]
        };
        let bit = 1 << (object % 64);
        let was_used = *word & bit == 0;
        *word |= bit;
        self.used -= u16::from(was_used);
        was_used
    }
}
