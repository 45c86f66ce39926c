//! Regions and snapshots in memory.

use std::fmt;
use std::ops::{Deref, DerefMut, Range};

use pagewell_store::content::{Claim, Edit, Pin, Recipe, Store};

use super::paged::Paged;
use super::{Error, ErrorKind, Kind, Result};

/// Bytes of a store that can be read and written as a slice. They may be far more than the budget.
///
/// Changes count from the next [`Region::commit`]. Dropping the region gives up the others, as a crash does.
///
/// ```
/// # let folder = tempfile::tempdir_in("/var/tmp")?;
/// # let store = pagewell::persistent::Store::open_or_create(folder.path())?;
/// let mut region = store.create_region("table", 1 << 30)?;
/// region[123_456_789] = 7;
/// region.commit()?;
/// region[123_456_789] = 8;
/// drop(region);
/// assert_eq!(store.open_region("table")?[123_456_789], 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Regions share the process's budget, and work under any global allocator. With another than
/// [`Allocator`](crate::Allocator), the first one starts the pager with the environment's settings.
///
/// With the `uffd` backend a block is read when it is touched. If it is damaged, the process ends with
/// one line and status 125. Otherwise all is read when it is opened, and damage is an error of that.
pub struct Region {
    // This goes first, since it reads what the pin holds.
    paged: Paged,
    store: Store,
    claim: Claim,
    recipe: Recipe,
    _pin: Option<Pin>,
    /// How much of the recipe its memory has stood for all the time. What is cleared within that is a change.
    kept_bytes: u64,
}

/// A snapshot, or one commit of a region, as a slice. It stays as it is, whatever happens to its name.
///
/// It is paged and verified as a [`Region`] is.
pub struct Snapshot {
    paged: Paged,
    _pin: Pin,
}

impl Region {
    fn new(store: &Store, claim: Claim, pin: Option<Pin>) -> Result<Self> {
        let recipe = pin.as_ref().map_or(Recipe::empty(store.block_size), |pin| pin.recipe);
        let paged = Paged::open(store, claim.name(), &recipe)?;
        Ok(Self { paged, store: store.clone(), claim, recipe, _pin: pin, kept_bytes: recipe.bytes })
    }

    pub(super) fn create(store: &Store, name: &str, bytes: usize) -> Result<Self> {
        let mut region = Self::new(store, store.claim_new(name)?, None)?;
        region.resize(bytes)?;
        region.commit().map(|()| region)
    }

    pub(super) fn open(store: &Store, name: &str) -> Result<Self> {
        let (claim, pin) = (store.claim(name)?, store.pin(name)?);
        if pin.kind != Kind::Region {
            let message = format!("{name:?} is a snapshot, which cannot change: branch from it");
            return Err(Error::new(ErrorKind::ReadOnly, message));
        }
        Self::new(store, claim, Some(pin))
    }

    pub(super) fn branch(store: &Store, from: &str, name: &str) -> Result<Self> {
        let region = Self::new(store, store.claim_new(name)?, Some(store.pin(from)?))?;
        store.begin()?.name(&region.claim, Kind::Region, region.recipe).map(|_| region)
    }

    /// Cuts it short, or adds zeros. It may move to other addresses, but nothing is copied.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        self.paged.resize(bytes)?;
        self.kept_bytes = self.kept_bytes.min(self.paged.whole().len() as u64);
        Ok(())
    }

    /// Makes all changes durable, at once. After a failure they are still there, and it can be tried again.
    pub fn commit(&mut self) -> Result<()> {
        self.save(None)
    }

    /// Commits, and keeps that state under a new name too.
    pub fn snapshot(&mut self, name: &str) -> Result<()> {
        self.save(Some(self.store.claim_new(name)?))
    }

    fn save(&mut self, snapshot: Option<Claim>) -> Result<()> {
        let mut transaction = self.store.begin()?;
        let changes = self.paged.changes(self.recipe.block_size.bytes());
        let edit = Edit { base: &self.recipe, kept_bytes: self.kept_bytes.min(self.len() as u64) };
        let recipe =
            transaction.write_memory(edit, self.paged.whole(), self.len() as u64, &changes)?;
        let pin = transaction.name(&self.claim, Kind::Region, recipe)?;
        // SAFETY: the recipe was made from the memory, which nobody else can write.
        unsafe { self.paged.rebase(&self.store, self.claim.name(), &recipe) };
        (self.recipe, self._pin, self.kept_bytes) = (recipe, Some(pin), recipe.bytes);
        snapshot.map_or(Ok(()), |claim| transaction.name(&claim, Kind::Snapshot, recipe).map(drop))
    }

    pub(super) fn clear(&mut self, range: Range<usize>) {
        self.paged.clear(range);
    }
}

impl Snapshot {
    pub(super) fn open(store: &Store, name: &str) -> Result<Self> {
        let pin = store.pin(name)?;
        Ok(Self { paged: Paged::open(store, name, &pin.recipe)?, _pin: pin })
    }
}

impl Deref for Region {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.paged.bytes()
    }
}

impl DerefMut for Region {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.paged.bytes_mut()
    }
}

impl Deref for Snapshot {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.paged.bytes()
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Region")
            .field("name", &self.claim.name())
            .field("bytes", &self.len())
            .finish()
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Snapshot").field("bytes", &self.len()).finish()
    }
}

impl AsRef<[u8]> for Region {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsRef<[u8]> for Snapshot {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
