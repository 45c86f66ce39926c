//! Memory that outlives the process, with snapshots that share all that has not changed.
//!
//! A [`Store`] is a folder. A [`Region`] is bytes of it in memory, under the process's budget, and a [`Heap`]
//! keeps vectors, strings and maps in one.
//!
//! ```
//! use pagewell::persistent::{Heap, Map, Store, Text};
//!
//! # let folder = tempfile::tempdir_in("/var/tmp")?;
//! # let path = folder.path();
//! let store = Store::open_or_create(path)?;
//! let mut heap = Heap::new(store.create_region("stock", 0)?)?;
//! let counts: Map<Text, u64> = heap.root_or_insert("counts", Map::new)?;
//! counts.insert(&mut heap, "bolts", 40)?;
//! heap.snapshot("monday")?;
//! counts.insert(&mut heap, "bolts", 15)?;
//! heap.commit()?;
//!
//! let monday = Heap::read_only(store.open_snapshot("monday")?)?;
//! let counts: Map<Text, u64> = monday.root("counts")?.unwrap();
//! assert_eq!(counts.get(&monday, "bolts")?, Some(40));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod heap;
mod paged;
mod region;
mod store;

#[doc(hidden)]
pub use heap::{Description, Garbage};
pub use heap::{Heap, Key, Map, Stored, Text, Vector};
pub use pagewell_store::content::{Error, ErrorKind, Kind, Listing, Reclaimed, Result, Verdict};
pub use region::{Region, Snapshot};
pub use store::Store;
