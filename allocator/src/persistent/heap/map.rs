//! The hash map. Its entries lie side by side in the order that they came, so that a day's new ones
//! change few blocks. Only the slots are scattered.

use std::marker::PhantomData;

use siphasher::sip::SipHasher13;

use super::stored::bytes_of;
use super::{
    Description, Error, ErrorKind, Garbage, HASH_KEY, Heap, Result, Stored, Text, Vector, damage,
};

const LEAST_SLOTS: usize = 8;
/// Three quarters of the slots that 32 bits of a hash can tell apart.
const MOST_ENTRIES: usize = 3 << 30;

/// What a [`Map`] can be keyed by: an integer, an array of integers, or [`Text`].
pub trait Key: Stored + Sealed {
    /// What is looked up: the key itself, or `str` for [`Text`].
    type Query: ?Sized;

    #[doc(hidden)]
    fn query_bytes(query: &Self::Query) -> &[u8];

    #[doc(hidden)]
    fn key_bytes<'a>(&'a self, heap: &'a Heap) -> Result<&'a [u8]>;

    #[doc(hidden)]
    fn store(query: &Self::Query, heap: &mut Heap) -> Result<Self>;
}

pub trait Sealed {}

/// A key that is equal exactly if its bytes are.
pub trait Plain: Stored {}

macro_rules! integers {
    ($($integer:ident)*) => {$(impl Plain for $integer {})*};
}

integers!(u8 u16 u32 u64 i8 i16 i32 i64);

impl<T: Plain, const N: usize> Plain for [T; N] {}

impl<T: Plain> Sealed for T {}

impl<T: Plain> Key for T {
    type Query = Self;

    fn query_bytes(query: &Self) -> &[u8] {
        bytes_of(query)
    }

    fn key_bytes<'a>(&'a self, _: &'a Heap) -> Result<&'a [u8]> {
        Ok(bytes_of(self))
    }

    fn store(query: &Self, _: &mut Heap) -> Result<Self> {
        Ok(*query)
    }
}

impl Sealed for Text {}

impl Key for Text {
    type Query = str;

    fn query_bytes(query: &str) -> &[u8] {
        query.as_bytes()
    }

    fn key_bytes<'a>(&'a self, heap: &'a Heap) -> Result<&'a [u8]> {
        self.0.as_slice(heap)
    }

    fn store(query: &str, heap: &mut Heap) -> Result<Self> {
        Self::new(heap, query)
    }
}

/// A hash map in a [`Heap`], of at most 3 · 2³⁰ entries. It makes and frees its own copies of [`Text`] keys.
#[repr(transparent)]
pub struct Map<K, V> {
    parts: Vector<u64>,
    entries: PhantomData<(Vector<K>, Vector<V>)>,
}

struct Parts<K, V> {
    keys: Vector<K>,
    values: Vector<V>,
    slots: Vector<u64>,
}

/// Where a key is, or would go.
struct Probe {
    hash: u32,
    slot: usize,
    position: Option<usize>,
}

fn slot_for(hash: u32, position: usize) -> u64 {
    (u64::from(hash) << 32) | (position as u64 + 1)
}

/// The indices of all `slots`, from where `hash` belongs. Their count is a power of two.
fn round(slots: usize, hash: u32) -> impl Iterator<Item = usize> {
    (0..slots).map(move |step| (hash as usize + step) & (slots - 1))
}

impl<K: Key, V: Stored> Parts<K, V> {
    fn probe(&self, heap: &Heap, key: &[u8]) -> Result<Probe> {
        let [one, other] = heap.read::<[u64; 2]>(HASH_KEY)?;
        let hash = SipHasher13::new_with_keys(one, other).hash(key) as u32;
        let (slots, keys) = (self.slots.as_slice(heap)?, self.keys.as_slice(heap)?);
        for slot in round(slots.len(), hash) {
            let position = (slots[slot] as u32 as usize).checked_sub(1);
            let Some(other) = position else { return Ok(Probe { hash, slot, position }) };
            if (slots[slot] >> 32) as u32 == hash
                && keys.get(other).ok_or_else(damage)?.key_bytes(heap)? == key
            {
                return Ok(Probe { hash, slot, position });
            }
        }
        Err(damage())
    }

    fn value<'a>(&self, heap: &'a mut Heap, position: usize) -> Result<&'a mut V> {
        self.values.as_mut_slice(heap)?.get_mut(position).ok_or_else(damage)
    }

    /// Doubles the slots in place. Each entry stays or moves to the new half, so memory is used in order.
    fn double(&self, heap: &mut Heap) -> Result<()> {
        let count = self.slots.as_slice(heap)?.len();
        self.slots.grow(heap, count)?;
        let slots = self.slots.as_mut_slice(heap)?;
        let place = |slots: &mut [u64], entry: u64| {
            let free = round(slots.len(), (entry >> 32) as u32).find(|&slot| slots[slot] == 0);
            free.map(|free| slots[free] = entry).ok_or_else(damage)
        };
        // The first entries may have come round from the end, so they wait until that has been placed.
        let first: Vec<u64> =
            slots.iter_mut().map(std::mem::take).take_while(|&entry| entry != 0).collect();
        for slot in first.len()..count {
            match std::mem::take(&mut slots[slot]) {
                0 => {}
                entry => place(slots, entry)?,
            }
        }
        first.into_iter().try_for_each(|entry| place(slots, entry))
    }

    /// Empties a slot, and moves back those that had to pass it.
    fn vacate(&self, heap: &mut Heap, mut gap: usize) -> Result<()> {
        let slots = self.slots.as_mut_slice(heap)?;
        let mask = slots.len() - 1;
        for slot in round(slots.len(), gap as u32).skip(1) {
            let entry = slots[slot];
            if entry == 0 {
                break;
            }
            if slot.wrapping_sub((entry >> 32) as usize) & mask >= slot.wrapping_sub(gap) & mask {
                (slots[gap], gap) = (entry, slot);
            }
        }
        slots[gap] = 0;
        Ok(())
    }
}

/// Takes an element away, and puts the last in its place.
fn swap_remove<T: Stored>(vector: Vector<T>, heap: &mut Heap, position: usize) -> Result<T> {
    let last = vector.pop(heap)?.ok_or_else(damage)?;
    Ok(vector
        .as_mut_slice(heap)?
        .get_mut(position)
        .map_or(last, |element| std::mem::replace(element, last)))
}

impl<K: Key, V: Stored> Map<K, V> {
    /// An empty one.
    pub fn new(heap: &mut Heap) -> Result<Self> {
        let (keys, values) = (Vector::<K>::new(heap)?, Vector::<V>::new(heap)?);
        let slots = Vector::from_slice(heap, &[0u64; LEAST_SLOTS])?;
        Ok(Self {
            parts: Vector::from_slice(heap, &[keys.handle, values.handle, slots.handle])?,
            entries: PhantomData,
        })
    }

    fn parts(self, heap: &Heap) -> Result<Parts<K, V>> {
        let &[keys, values, slots] = self.parts.as_slice(heap)? else { return Err(damage()) };
        Ok(Parts { keys: Vector::of(keys), values: Vector::of(values), slots: Vector::of(slots) })
    }

    /// How many entries it has.
    pub fn len(self, heap: &Heap) -> Result<usize> {
        self.parts(heap)?.keys.len(heap)
    }

    /// Whether it has none.
    pub fn is_empty(self, heap: &Heap) -> Result<bool> {
        self.parts(heap)?.keys.is_empty(heap)
    }

    /// All keys, in the order of their insertion as long as none has been removed.
    ///
    /// A [`Text`] among them is the map's own. If it is changed or freed, its entry is not found again.
    pub fn keys(self, heap: &Heap) -> Result<&[K]> {
        self.parts(heap)?.keys.as_slice(heap)
    }

    /// All values, in the order of the keys.
    pub fn values(self, heap: &Heap) -> Result<&[V]> {
        self.parts(heap)?.values.as_slice(heap)
    }

    /// The value of `key`, if it is there.
    pub fn get(self, heap: &Heap, key: &K::Query) -> Result<Option<V>> {
        let parts = self.parts(heap)?;
        let position = parts.probe(heap, K::query_bytes(key))?.position;
        position
            .map(|position| parts.values.as_slice(heap)?.get(position).copied().ok_or_else(damage))
            .transpose()
    }

    /// The same, to be changed.
    pub fn get_mut<'a>(self, heap: &'a mut Heap, key: &K::Query) -> Result<Option<&'a mut V>> {
        let parts = self.parts(heap)?;
        parts
            .probe(heap, K::query_bytes(key))?
            .position
            .map(|position| parts.value(heap, position))
            .transpose()
    }

    /// Gives `key` a value, and returns the one that it had.
    pub fn insert(self, heap: &mut Heap, key: &K::Query, value: V) -> Result<Option<V>> {
        let parts = self.parts(heap)?;
        let mut probe = parts.probe(heap, K::query_bytes(key))?;
        if let Some(position) = probe.position {
            return Ok(Some(std::mem::replace(parts.value(heap, position)?, value)));
        }
        let count = parts.keys.as_slice(heap)?.len();
        if count >= MOST_ENTRIES {
            return Err(Error::new(
                ErrorKind::Full,
                format!("a map has at most {MOST_ENTRIES} entries"),
            ));
        }
        if count >= parts.slots.as_slice(heap)?.len() / 4 * 3 {
            parts.double(heap)?;
            probe = parts.probe(heap, K::query_bytes(key))?;
        }
        // All that can fail comes first.
        parts.keys.reserve(heap, 1)?;
        parts.values.reserve(heap, 1)?;
        let key = K::store(key, heap)?;
        parts.keys.push(heap, key)?;
        parts.values.push(heap, value)?;
        *parts.slots.as_mut_slice(heap)?.get_mut(probe.slot).ok_or_else(damage)? =
            slot_for(probe.hash, count);
        Ok(None)
    }

    /// Takes `key` away, and returns its value. The last entry takes its place in the order.
    pub fn remove(self, heap: &mut Heap, key: &K::Query) -> Result<Option<V>> {
        let parts = self.parts(heap)?;
        let Probe { slot, position: Some(position), .. } =
            parts.probe(heap, K::query_bytes(key))?
        else {
            return Ok(None);
        };
        let last = parts
            .probe(heap, parts.keys.as_slice(heap)?.last().ok_or_else(damage)?.key_bytes(heap)?)?;
        parts.slots.as_mut_slice(heap)?[last.slot] = slot_for(last.hash, position);
        parts.vacate(heap, slot)?;
        let key = swap_remove(parts.keys, heap, position)?;
        let value = swap_remove(parts.values, heap, position)?;
        heap.free(key).map(|()| Some(value))
    }

    fn free(handle: u64, heap: &mut Heap, garbage: &mut Garbage) -> Result<()> {
        let Parts { keys, values, slots } =
            Self { parts: Vector::of(handle), entries: PhantomData }.parts(heap)?;
        keys.add_handles(garbage);
        values.add_handles(garbage);
        slots.add_handles(garbage);
        Vector::<u64>::free(handle, heap, garbage)
    }
}

// SAFETY: it is a vector.
unsafe impl<K: Key, V: Stored> Stored for Map<K, V> {
    const HAS_HANDLES: bool = true;

    fn describe(description: &mut Description) {
        description.add("Map<").add_type::<K>().add(',').add_type::<V>().add('>');
    }

    fn add_handles(&self, garbage: &mut Garbage) {
        garbage.add(self.parts.handle, Self::free);
    }
}

impl<K, V> Clone for Map<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Map<K, V> {}

impl<K, V> std::fmt::Debug for Map<K, V> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_tuple("Map").field(&self.parts).finish()
    }
}
