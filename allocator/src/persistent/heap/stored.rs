//! The types that a heap can hold.

use std::any::TypeId;
use std::fmt::Write;

use super::space::GRAIN;
use super::{Heap, Result};

/// A type that a [`Heap`] can hold: an integer of 8, 16, 32 or 64 bits (not `usize`), a float, a handle, an array of those,
/// or a struct from [`stored!`](crate::stored).
///
/// # Safety
///
/// Only that macro implements it. The type has no padding, and all bits are a valid value.
pub unsafe trait Stored: Copy + Send + Sync + 'static {
    #[doc(hidden)]
    const HAS_HANDLES: bool = false;

    #[doc(hidden)]
    fn describe(description: &mut Description);

    #[doc(hidden)]
    fn add_handles(&self, _: &mut Garbage) {}
}

/// A type as text, which is stored and so never changes.
#[derive(Default)]
pub struct Description {
    text: String,
    structs: Vec<TypeId>,
}

impl Description {
    pub(super) fn of<T: Stored>() -> String {
        let mut description = Self::default();
        T::describe(&mut description);
        description.text
    }

    /// Adds `text`.
    pub fn add(&mut self, text: impl std::fmt::Display) -> &mut Self {
        let _ = write!(self.text, "{text}");
        self
    }

    /// Adds a type.
    pub fn add_type<T: Stored>(&mut self) -> &mut Self {
        T::describe(self);
        self
    }

    /// Adds a struct, with its `fields` unless it lies within itself.
    pub fn add_struct<T: Stored>(&mut self, name: &str, fields: impl FnOnce(&mut Self)) {
        self.add(name);
        if !self.structs.contains(&TypeId::of::<T>()) {
            self.structs.push(TypeId::of::<T>());
            fields(self.add('{'));
            self.add('}').structs.pop();
        }
    }
}

type Free = fn(u64, &mut Heap, &mut Garbage) -> Result<()>;

/// Handles that are to be freed. A long chain of them must not take a deep stack.
#[derive(Default)]
pub struct Garbage(Vec<(u64, Free)>);

impl Garbage {
    pub(super) fn add(&mut self, handle: u64, free: Free) {
        self.0.push((handle, free));
    }

    pub(super) fn free(mut self, heap: &mut Heap) -> Result<()> {
        while let Some((handle, free)) = self.0.pop() {
            if heap.header(handle).is_ok() {
                free(handle, heap, &mut self)?;
            }
        }
        Ok(())
    }
}

#[inline]
fn count<T: Stored>(bytes: &[u8]) -> Option<usize> {
    const {
        assert!(
            size_of::<T>() > 0
                && align_of::<T>() <= GRAIN as usize
                && cfg!(target_endian = "little")
        )
    };
    (bytes.as_ptr().cast::<T>().is_aligned() && bytes.len().is_multiple_of(size_of::<T>()))
        .then(|| bytes.len() / size_of::<T>())
}

#[inline]
pub(super) fn cast<T: Stored>(bytes: &[u8]) -> Option<&[T]> {
    // SAFETY: size and alignment fit, and all bits are valid.
    count::<T>(bytes)
        .map(|count| unsafe { std::slice::from_raw_parts(bytes.as_ptr().cast(), count) })
}

#[inline]
pub(super) fn cast_mut<T: Stored>(bytes: &mut [u8]) -> Option<&mut [T]> {
    // SAFETY: as above, and a value has no padding to write.
    count::<T>(bytes)
        .map(|count| unsafe { std::slice::from_raw_parts_mut(bytes.as_mut_ptr().cast(), count) })
}

#[inline]
pub(super) fn bytes_of<T: Stored>(value: &T) -> &[u8] {
    // SAFETY: it has no padding.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
}

macro_rules! numbers {
    ($($number:ident)*) => {$(
        // SAFETY: it is a plain number.
        unsafe impl Stored for $number {
            fn describe(description: &mut Description) {
                description.add(stringify!($number));
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 i8 i16 i32 i64 f32 f64);

// SAFETY: an array has nothing between its elements.
unsafe impl<T: Stored, const N: usize> Stored for [T; N] {
    const HAS_HANDLES: bool = T::HAS_HANDLES;

    fn describe(description: &mut Description) {
        description.add('[').add_type::<T>().add(format_args!(";{N}]"));
    }

    fn add_handles(&self, garbage: &mut Garbage) {
        self.iter().for_each(|element| element.add_handles(garbage));
    }
}

/// Declares a struct that a [`Heap`] can hold. It has named fields that are [`Stored`], and no parameters.
/// The macro derives `Clone` and `Copy`.
///
/// Its name and its fields' names and types are its type in a heap. To change those, keep the old struct in
/// a module of its own for as long as there are heaps to convert.
///
/// ```
/// use pagewell::persistent::{Text, Vector};
///
/// pagewell::stored! {
///     #[derive(Debug)]
///     pub struct Page {
///         pub title: Text,
///         pub links: Vector<u32>,
///         pub rank: f64,
///     }
/// }
/// ```
///
/// The fields must leave no gap between them or at the end:
///
/// ```compile_fail,E0080
/// pagewell::stored! { struct Padded { wide: u64, narrow: u32 } }
/// ```
///
/// And none can be a pointer, or a type of which some bits are no value:
///
/// ```compile_fail,E0277
/// pagewell::stored! { struct Flag { is_set: bool } }
/// ```
///
/// ```compile_fail,E0308
/// pagewell::stored! { #[cfg(any())] struct Decoy { field: u64 } }
/// #[derive(Clone, Copy)]
/// struct Decoy { field: &'static u64 }
/// ```
#[macro_export]
macro_rules! stored {
    ($(#[$attribute:meta])* $visibility:vis struct $name:ident {
        $($(#[doc = $doc:literal])* $field_visibility:vis $field:ident: $type:ty),+ $(,)?
    }) => {
        $(#[$attribute])*
        #[derive(::core::clone::Clone, ::core::marker::Copy)]
        #[repr(C)]
        $visibility struct $name {
            $($(#[doc = $doc])* $field_visibility $field: $type),+
        }

        const _: () = {
            use $crate::persistent as __persistent;

            ::core::assert!(
                ::core::mem::size_of::<$name>() == 0 $(+ ::core::mem::size_of::<$type>())+,
                "this struct has padding: put its larger fields first, and fill it up with another"
            );

            // SAFETY: its fields are `Stored`, and have all of its bytes.
            unsafe impl __persistent::Stored for $name {
                const HAS_HANDLES: bool = $(<$type as __persistent::Stored>::HAS_HANDLES)||+;

                fn describe(description: &mut __persistent::Description) {
                    description.add_struct::<Self>(::core::stringify!($name), |fields| {
                        $(fields.add(::core::stringify!($field)).add(':').add_type::<$type>().add(',');)+
                    });
                }

                fn add_handles(&self, garbage: &mut __persistent::Garbage) {
                    let Self { $($field),+ } = *self;
                    // An attribute may have put another struct in this one's place.
                    $(let _: *const $type = &raw const $field;)+
                    $(__persistent::Stored::add_handles(&$field, garbage);)+
                }
            }
        };
    };
}
