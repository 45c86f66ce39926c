//! A map over a whole set, for joins whose smaller side fits in memory.

use pagewell_pager::config::Readable;

use crate::description::{Kind, Service};
use crate::error::{Error, ErrorKind, Result};
use crate::hashing::Hasher;
use crate::link::Share;
use crate::map::{self, Map};
use crate::node::Node;
use crate::set::Set;

/// Finds the records of a set by their keys, for any number of threads.
///
/// The records stay in the set's pages, which are pinned. So all processes of a node share one copy,
/// and each has only an index of its own: 12 to 16 bytes for a record.
///
/// ```
/// # fn main() -> pagewell_sets::Result<()> {
/// let node = pagewell_sets::Node::builder().memory("64M").start()?;
/// let countries = node.temporary().write(["DE Germany", "FR France"])?;
/// let by_code = countries.broadcast_map(|record| &record[..2])?;
/// assert_eq!(by_code.get(b"FR").next(), Some(&b"FR France"[..]));
/// # Ok(()) }
/// ```
pub struct BroadcastMap<K> {
    map: Map,
    hasher: Hasher,
    key_of: K,
    _claim: Share,
}

impl Set {
    /// Pins all of the set, and indexes it by the part of each record that `key_of` picks.
    ///
    /// It fails if that needs over three quarters of the budget. A [join](Node::join) has no such limit.
    pub fn broadcast_map<K: Fn(&[u8]) -> &[u8]>(&self, key_of: K) -> Result<BroadcastMap<K>> {
        let (node, description) = (Node { link: self.handle.link.clone() }, self.description());
        if description.kind != Kind::Bytes {
            return Err(Error::invalid("a broadcast map is made of records, not of a table"));
        }
        let (pages, page_bytes) = (description.pages as usize, node.usual_page_bytes());
        let bytes =
            pages * self.handle.page_bytes + map::index_bytes(description.records, page_bytes);
        let mut claim = node.link.claim();
        if description.records > map::MOST_RECORDS
            || pages > map::MOST_PAGES
            || !claim.resize(bytes)?
        {
            let [bytes, budget] =
                [bytes, node.link.budget_bytes].map(|bytes| Readable(bytes as u64));
            return Err(Error::new(
                ErrorKind::Budget,
                format_args!(
                    "a broadcast map of {bytes} does not fit in what is free of the budget of {budget}: raise that, or use a join"
                ),
            ));
        }
        let (hasher, scratch) = (Hasher::default(), node.scratch(Service::Hash, page_bytes)?);
        let map = Map::build(self.scan().collect::<Result<_>>()?, &scratch, &hasher, &key_of)?;
        Ok(BroadcastMap { map, hasher, key_of, _claim: claim })
    }
}

impl<K: Fn(&[u8]) -> &[u8]> BroadcastMap<K> {
    /// The records that have `key`, in no order.
    #[inline]
    pub fn get<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        self.map.get(self.hasher.hash(key), key, &self.key_of)
    }
}
