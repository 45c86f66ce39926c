//! Slabs of small objects, under one lock. Threads come here in batches.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use pagewell_pager::Page;

use super::class::{CLASSES, Class};
use super::directory::Kind;
use super::slab::{Link, Slab};
use super::space::Space;
use super::{Heap, invalid_pointer};
use crate::locks::lock;

/// Aligned so that two arenas never share a cache line.
#[repr(align(128))]
pub struct Arena {
    number: u8,
    /// For each class, the first of the slabs that have a free object.
    heads: Mutex<[Link; CLASSES + 1]>,
}

/// An arena while its lock is held.
pub struct Locked<'a> {
    heap: &'a Heap,
    number: u8,
    heads: MutexGuard<'a, [Link; CLASSES + 1]>,
}

impl Arena {
    pub fn new(number: u8) -> Self {
        Self { number, heads: Mutex::new([Link::NONE; _]) }
    }

    pub fn lock<'a>(&'a self, heap: &'a Heap) -> Locked<'a> {
        Locked { heap, number: self.number, heads: lock(&self.heads) }
    }
}

impl Locked<'_> {
    /// The slab at `start`, which is one of this arena's.
    fn slab(&mut self, start: Page) -> &mut Slab {
        // SAFETY: we hold the lock that guards it, and borrow that for as long.
        unsafe { &mut *self.heap.directory.record(start).slab.get() }
    }

    /// Fills `objects` from its end, with new slabs from `space` if need be. Returns how many.
    pub fn take(&mut self, class: Class, space: &Space, objects: &mut [*mut u8]) -> usize {
        let shape = class.shape();
        let mut left = objects.len();
        while left > 0 {
            // A new slab only for the first object: the others are a convenience.
            let head = self.heads[class.number()].get();
            let Some(start) =
                head.or_else(|| (left == objects.len()).then(|| self.add_slab(class, space))?)
            else {
                break;
            };
            let base = self.heap.pointer_to(start);
            let slab = self.slab(start);
            slab.take(shape, left, |index| {
                left -= 1;
                objects[left] = base.wrapping_add(index * class.bytes());
            });
            if slab.is_full(shape) {
                self.unlink(class, start);
            }
        }
        objects.len() - left
    }

    pub fn take_one(&mut self, class: Class, space: &Space) -> Option<*mut u8> {
        let mut one = [std::ptr::null_mut()];
        (self.take(class, space, &mut one) == 1).then_some(one[0])
    }

    fn add_slab(&mut self, class: Class, space: &Space) -> Option<Page> {
        let extent = space.allocate(self.heap, class.shape().pages.into(), 1, false)?;
        self.heap.directory.enter(extent, Kind::Small(class));
        self.heap.directory.record(extent.span.start).arena.store(self.number, Relaxed);
        self.link(class, extent.span.start);
        Some(extent.span.start)
    }

    /// Takes back `object`, which lies in this arena's slab at `start`. An empty slab goes to `space`.
    #[inline]
    pub fn give(&mut self, class: Class, space: &Space, start: Page, object: *mut u8) {
        let shape = class.shape();
        let index = shape.object_at(object as usize - self.heap.pointer_to(start) as usize);
        let slab = self.slab(start);
        let was_full = slab.is_full(shape);
        if !index.is_some_and(|index| slab.give(shape, index)) {
            invalid_pointer(object);
        }
        if was_full {
            self.link(class, start);
        } else if slab.is_empty() && (slab.previous, slab.next) != (Link::NONE, Link::NONE) {
            // The last slab of a class stays, or one object could make and free a slab each time.
            self.unlink(class, start);
            self.remove_slab(start, space);
        }
    }

    /// Frees the slab at `start`, whatever it holds. It is not in a list that is used again.
    pub fn remove_slab(&mut self, start: Page, space: &Space) {
        *self.slab(start) = Slab::default();
        space.free(self.heap, self.heap.directory.remove(start));
    }

    fn link(&mut self, class: Class, start: Page) {
        let next = std::mem::replace(&mut self.heads[class.number()], Link::to(start));
        if let Some(next) = next.get() {
            self.slab(next).previous = Link::to(start);
        }
        let slab = self.slab(start);
        (slab.previous, slab.next) = (Link::NONE, next);
    }

    fn unlink(&mut self, class: Class, start: Page) {
        let &mut Slab { previous, next, .. } = self.slab(start);
        if let Some(next) = next.get() {
            self.slab(next).previous = previous;
        }
        match previous.get() {
            Some(previous) => self.slab(previous).next = next,
            None => self.heads[class.number()] = next,
        }
    }

    /// Panics if a list is broken, or has a slab that does not belong in it.
    pub fn check_invariants(&mut self) {
        for class in Class::all() {
            let (mut previous, mut link) = (Link::NONE, self.heads[class.number()]);
            while let Some(start) = link.get() {
                assert_eq!(self.heap.directory.kind(start), Some(Kind::Small(class)));
                assert_eq!(self.heap.directory.record(start).arena.load(Relaxed), self.number);
                let slab = self.slab(start);
                assert!(slab.previous == previous && !slab.is_full(class.shape()));
                (previous, link) = (link, slab.next);
            }
        }
    }
}
