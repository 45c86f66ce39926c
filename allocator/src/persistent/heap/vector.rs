//! The growable array, which the other handles are made of.

use std::marker::PhantomData;

use super::space::{GRAIN, rounded};
use super::{Description, Error, ErrorKind, Garbage, Heap, Result, Stored, damage};

/// A handle has the offset of its header in so many bits, below its stamp.
const OFFSET_BITS: u32 = 40;
const HEADER_BYTES: u64 = 32;

/// A growable array in a [`Heap`].
#[repr(transparent)]
pub struct Vector<T> {
    pub(super) handle: u64,
    elements: PhantomData<fn(T) -> T>,
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    offset: u64,
    used: u64,
    bytes: u64,
}

fn place_of(handle: u64) -> u64 {
    handle % (1 << OFFSET_BITS) * GRAIN
}

impl Heap {
    #[inline]
    pub(super) fn header(&self, handle: u64) -> Result<Header> {
        match self.read::<[u64; 4]>(place_of(handle)) {
            Ok([offset, used, bytes, own]) if own == handle && handle >> OFFSET_BITS != 0 => {
                (used <= bytes).then_some(Header { offset, used, bytes }).ok_or_else(damage)
            }
            _ => Err(Error::new(
                ErrorKind::Invalid,
                "this handle has been freed, or is not one of this heap",
            )),
        }
    }

    #[inline]
    fn set_header(&mut self, handle: u64, Header { offset, used, bytes }: Header) -> Result<()> {
        self.write(place_of(handle), [offset, used, bytes, handle])
    }
}

impl<T: Stored> Vector<T> {
    pub(super) fn of(handle: u64) -> Self {
        Self { handle, elements: PhantomData }
    }

    /// An empty one.
    pub fn new(heap: &mut Heap) -> Result<Self> {
        heap.stamp = heap.stamp % (u64::MAX >> OFFSET_BITS) + 1;
        let handle = (heap.stamp << OFFSET_BITS) | (heap.allocate(HEADER_BYTES)? / GRAIN);
        heap.set_header(handle, Header { offset: 0, used: 0, bytes: 0 }).map(|()| Self::of(handle))
    }

    /// One with these elements.
    pub fn from_slice(heap: &mut Heap, elements: &[T]) -> Result<Self> {
        let vector = Self::new(heap)?;
        vector.extend_from_slice(heap, elements).map(|()| vector)
    }

    /// Its elements.
    #[inline]
    pub fn as_slice(self, heap: &Heap) -> Result<&[T]> {
        let header = heap.header(self.handle)?;
        heap.slice(header.offset, header.used)
    }

    /// How many elements it has.
    pub fn len(self, heap: &Heap) -> Result<usize> {
        self.as_slice(heap).map(<[T]>::len)
    }

    /// Whether it has none.
    pub fn is_empty(self, heap: &Heap) -> Result<bool> {
        self.len(heap).map(|length| length == 0)
    }

    /// Its elements, to be changed.
    #[inline]
    pub fn as_mut_slice(self, heap: &mut Heap) -> Result<&mut [T]> {
        let header = heap.header(self.handle)?;
        heap.slice_mut(header.offset, header.used)
    }

    /// Makes room for so many `more` elements. Room that is not used takes neither memory nor disk.
    pub fn reserve(self, heap: &mut Heap, more: usize) -> Result<()> {
        self.make_room(heap, more).map(drop)
    }

    #[inline]
    fn make_room(self, heap: &mut Heap, more: usize) -> Result<Header> {
        let mut header @ Header { offset, used, bytes } = heap.header(self.handle)?;
        let needed = used.saturating_add(more.saturating_mul(size_of::<T>()) as u64);
        if needed > bytes {
            header.bytes =
                rounded(needed.max(bytes.saturating_mul(2))).or_else(|_| rounded(needed))?;
            header.offset = heap.enlarge(offset, used, bytes, header.bytes)?;
            heap.set_header(self.handle, header)?;
        }
        Ok(header)
    }

    /// Adds elements whose bits are zeros, and returns them.
    #[inline]
    pub(super) fn grow(self, heap: &mut Heap, more: usize) -> Result<&mut [T]> {
        let (header, bytes) = (self.make_room(heap, more)?, (more * size_of::<T>()) as u64);
        heap.set_header(self.handle, Header { used: header.used + bytes, ..header })?;
        heap.slice_mut(header.offset.saturating_add(header.used), bytes)
    }

    /// Adds an element at the end.
    #[inline]
    pub fn push(self, heap: &mut Heap, element: T) -> Result<()> {
        self.grow(heap, 1).map(|new| new[0] = element)
    }

    /// Adds elements at the end.
    pub fn extend_from_slice(self, heap: &mut Heap, elements: &[T]) -> Result<()> {
        self.grow(heap, elements.len()).map(|new| new.copy_from_slice(elements))
    }

    /// Takes the last element away, if there is one.
    pub fn pop(self, heap: &mut Heap) -> Result<Option<T>> {
        let elements = self.as_slice(heap)?;
        let (last, length) = (elements.last().copied(), elements.len());
        self.truncate(heap, length.saturating_sub(1)).map(|()| last)
    }

    /// Keeps at most the first `length` elements.
    pub fn truncate(self, heap: &mut Heap, length: usize) -> Result<()> {
        let used = (self.as_slice(heap)?.len().min(length) * size_of::<T>()) as u64;
        let header = heap.header(self.handle)?;
        heap.region()?
            .clear((header.offset + used) as usize..(header.offset + header.used) as usize);
        heap.set_header(self.handle, Header { used, ..header })
    }

    /// Truncates it to `length`, or fills it up to that with `element`.
    pub fn resize(self, heap: &mut Heap, length: usize, element: T) -> Result<()> {
        match length.checked_sub(self.as_slice(heap)?.len()) {
            Some(more) => self.grow(heap, more).map(|new| new.fill(element)),
            None => self.truncate(heap, length),
        }
    }

    pub(super) fn free(handle: u64, heap: &mut Heap, garbage: &mut Garbage) -> Result<()> {
        if T::HAS_HANDLES {
            Self::of(handle)
                .as_slice(heap)?
                .iter()
                .for_each(|element| element.add_handles(garbage));
        }
        let Header { offset, used, bytes } = heap.header(handle)?;
        heap.release(offset, used, bytes)?;
        heap.release(place_of(handle), HEADER_BYTES, HEADER_BYTES)
    }
}

// SAFETY: it is one number, which is checked whenever it is used.
unsafe impl<T: Stored> Stored for Vector<T> {
    const HAS_HANDLES: bool = true;

    fn describe(description: &mut Description) {
        description.add("Vector<").add_type::<T>().add('>');
    }

    fn add_handles(&self, garbage: &mut Garbage) {
        garbage.add(self.handle, Self::free);
    }
}

impl<T> Clone for Vector<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Vector<T> {}

impl<T> std::fmt::Debug for Vector<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "#{:x}", self.handle)
    }
}
