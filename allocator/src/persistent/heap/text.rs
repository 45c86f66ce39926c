//! The growable string.

use super::{Description, Garbage, Heap, Result, Stored, Vector, damage};

/// A growable string in a [`Heap`].
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Text(pub(super) Vector<u8>);

impl Text {
    /// One with a copy of `text`.
    pub fn new(heap: &mut Heap, text: &str) -> Result<Self> {
        Vector::from_slice(heap, text.as_bytes()).map(Self)
    }

    /// What it says.
    pub fn as_str(self, heap: &Heap) -> Result<&str> {
        str::from_utf8(self.0.as_slice(heap)?).map_err(|_| damage())
    }

    /// Adds `text` at the end.
    pub fn push_str(self, heap: &mut Heap, text: &str) -> Result<()> {
        self.0.extend_from_slice(heap, text.as_bytes())
    }

    /// Makes it empty.
    pub fn clear(self, heap: &mut Heap) -> Result<()> {
        self.0.truncate(heap, 0)
    }
}

// SAFETY: it is a vector.
unsafe impl Stored for Text {
    const HAS_HANDLES: bool = true;

    fn describe(description: &mut Description) {
        description.add("Text");
    }

    fn add_handles(&self, garbage: &mut Garbage) {
        self.0.add_handles(garbage);
    }
}
