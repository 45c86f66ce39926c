//! A heap in a region. It holds offsets and never addresses, and trusts none of them.

mod map;
mod space;
mod stored;
mod text;
mod vector;

use std::hash::{BuildHasher, RandomState};

pub use map::{Key, Map};
pub use stored::{Description, Garbage, Stored};
pub use text::Text;
pub use vector::Vector;

use super::{Error, ErrorKind, Region, Result, Snapshot};

const MAGIC: [u8; 8] = *b"PWHEAP01";
/// The offsets of the heap's own fields.
const TOP: u64 = 8;
const ROOTS: u64 = 24;
const HASH_KEY: u64 = 32;
const FREE_LISTS: u64 = 64;
const FIRST_BLOCK: u64 = 2048;

/// Vectors, strings and maps in a region, found again by the names of their roots.
///
/// A [`Vector`], [`Text`] or [`Map`] is a handle: a number that can be copied and stored in others, and is used
/// together with its heap. It holds at any address, in any process, and in the heap's snapshots.
/// Overwriting or removing a handle frees nothing: [`Heap::free`] does. Using a freed one is an error.
///
/// ```
/// use pagewell::persistent::{ErrorKind, Heap, Vector};
///
/// # let folder = tempfile::tempdir_in("/var/tmp")?;
/// # let store = pagewell::persistent::Store::open_or_create(folder.path())?;
/// let mut heap = Heap::new(store.create_region("readings", 0)?)?;
/// let readings: Vector<f32> = heap.root_or_insert("today", Vector::new)?;
/// readings.extend_from_slice(&mut heap, &[20.5, 21.0])?;
/// heap.commit()?;
/// drop(heap);
///
/// let heap = Heap::new(store.open_region("readings")?)?;
/// let readings: Vector<f32> = heap.root("today")?.unwrap();
/// assert_eq!(readings.as_slice(&heap)?, [20.5, 21.0]);
/// assert_eq!(heap.root::<Vector<u32>>("today").unwrap_err().kind(), ErrorKind::WrongType);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Heap {
    home: Home,
    /// That of the last handle. It starts at random, so that a handle which was never committed, or
    /// is one of another branch, does not come true.
    stamp: u64,
}

#[derive(Debug)]
enum Home {
    Region(Box<Region>),
    Snapshot(Snapshot),
}

/// The type of a root as text, and a vector of its one value.
type Root = Vector<u64>;

#[cold]
fn damage() -> Error {
    Error::new(
        ErrorKind::Damaged,
        "the heap's own records are wrong: something else has written to its region",
    )
}

fn random() -> u64 {
    RandomState::new().hash_one(())
}

impl Heap {
    /// The heap in `region`. If that has no length, it becomes an empty heap.
    pub fn new(region: Region) -> Result<Self> {
        let mut heap = Self { home: Home::Region(Box::new(region)), stamp: random() };
        if heap.bytes().is_empty() {
            heap.region()?.resize(FIRST_BLOCK as usize)?;
            heap.write(0, MAGIC)?;
            heap.write(TOP, FIRST_BLOCK)?;
            heap.write(HASH_KEY, [random(), random()])?;
            let roots = Map::<Text, Root>::new(&mut heap)?;
            heap.write(ROOTS, roots)?;
        }
        heap.checked()
    }

    /// The heap in `snapshot`. Whatever would change it is an error.
    pub fn read_only(snapshot: Snapshot) -> Result<Self> {
        Self { home: Home::Snapshot(snapshot), stamp: 0 }.checked()
    }

    fn checked(self) -> Result<Self> {
        let (kind, problem) = match self.bytes().first_chunk() {
            Some(&MAGIC) => return Ok(self),
            Some(other) if other[..6] == MAGIC[..6] => {
                (ErrorKind::Newer, "this heap is of a newer version: upgrade Pagewell")
            }
            _ => (
                ErrorKind::Format,
                "this is not a heap: to start one, create its region with length 0, and commit the heap",
            ),
        };
        Err(Error::new(kind, problem))
    }

    /// See [`Region::commit`].
    pub fn commit(&mut self) -> Result<()> {
        self.region()?.commit()
    }

    /// See [`Region::snapshot`].
    pub fn snapshot(&mut self, name: &str) -> Result<()> {
        self.region()?.snapshot(name)
    }

    fn roots(&self) -> Result<Map<Text, Root>> {
        self.read(ROOTS)
    }

    /// The names of all roots.
    pub fn root_names(&self) -> Result<Vec<&str>> {
        self.roots()?.keys(self)?.iter().map(|name| name.as_str(self)).collect()
    }

    /// The vector that holds the value of a root.
    fn cell<T: Stored>(&self, name: &str) -> Result<Option<Vector<T>>> {
        let Some(root) = self.roots()?.get(self, name)? else { return Ok(None) };
        let &[kind, cell] = root.as_slice(self)? else { return Err(damage()) };
        let (found, wanted) = (Text(Vector::of(kind)).as_str(self)?, Description::of::<T>());
        if found != wanted {
            return Err(Error::new(
                ErrorKind::WrongType,
                format!("the root {name:?} has the type {found:?}, not {wanted:?}"),
            ));
        }
        Ok(Some(Vector::of(cell)))
    }

    /// The value of the root `name`, if there is one. It is an error if that is not a `T`.
    pub fn root<T: Stored>(&self, name: &str) -> Result<Option<T>> {
        self.cell::<T>(name)?
            .map(|cell| cell.as_slice(self)?.first().copied().ok_or_else(damage))
            .transpose()
    }

    /// The same, where `make` gives the value of a root that is missing.
    pub fn root_or_insert<T: Stored>(
        &mut self,
        name: &str,
        make: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if let Some(value) = self.root(name)? {
            return Ok(value);
        }
        let value = make(self)?;
        self.set_root(name, value).map(|()| value)
    }

    /// Makes a root, or changes the value of one that is a `T`.
    pub fn set_root<T: Stored>(&mut self, name: &str, value: T) -> Result<()> {
        if let Some(cell) = self.cell(name)? {
            return cell.as_mut_slice(self)?.first_mut().map(|old| *old = value).ok_or_else(damage);
        }
        let (kind, cell) =
            (Text::new(self, &Description::of::<T>())?, Vector::from_slice(self, &[value])?);
        let root = Root::from_slice(self, &[kind.0.handle, cell.handle])?;
        self.roots()?.insert(self, name, root).map(drop)
    }

    /// Takes away a root of any type, and frees nothing that its value leads to. Returns whether there was one.
    pub fn remove_root(&mut self, name: &str) -> Result<bool> {
        let Some(root) = self.roots()?.remove(self, name)? else { return Ok(false) };
        self.free(Vector::<Vector<u8>>::of(root.handle)).map(|()| true)
    }

    /// Frees all that `value` leads to. Handles in there that have been freed already are passed over.
    pub fn free<T: Stored>(&mut self, value: T) -> Result<()> {
        self.region()?;
        let mut garbage = Garbage::default();
        value.add_handles(&mut garbage);
        garbage.free(self)
    }

    fn region(&mut self) -> Result<&mut Region> {
        match &mut self.home {
            Home::Region(region) => Ok(region),
            Home::Snapshot(_) => {
                Err(Error::new(ErrorKind::ReadOnly, "a snapshot cannot change: branch from it"))
            }
        }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        match &self.home {
            Home::Region(region) => region,
            Home::Snapshot(snapshot) => snapshot,
        }
    }

    #[inline]
    fn slice<T: Stored>(&self, offset: u64, bytes: u64) -> Result<&[T]> {
        let part = self.bytes().get(offset as usize..).and_then(|rest| rest.get(..bytes as usize));
        part.and_then(stored::cast).ok_or_else(damage)
    }

    #[inline]
    fn slice_mut<T: Stored>(&mut self, offset: u64, bytes: u64) -> Result<&mut [T]> {
        let part = self
            .region()?
            .get_mut(offset as usize..)
            .and_then(|rest| rest.get_mut(..bytes as usize));
        part.and_then(stored::cast_mut).ok_or_else(damage)
    }

    #[inline]
    fn read<T: Stored>(&self, offset: u64) -> Result<T> {
        Ok(self.slice(offset, size_of::<T>() as u64)?[0])
    }

    #[inline]
    fn write<T: Stored>(&mut self, offset: u64, value: T) -> Result<()> {
        self.slice_mut(offset, size_of::<T>() as u64)?[0] = value;
        Ok(())
    }
}
