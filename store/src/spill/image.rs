//! What the spill files hold of one chunk.

use super::stripe::Extent;
use crate::{CHUNK_PAGES, Fingerprint, PageMask};

/// Some pages of a chunk in one extent.
pub(super) struct Layer {
    pub extent: Extent,
    pub valid: PageMask,
}

/// The stored pages of one chunk, with their fingerprints.
///
/// There is one layer as a rule. Another starts when a fork shares the last, or its disk is full.
#[derive(Default)]
pub struct Image {
    pub(super) layers: Vec<Layer>,
    pub(super) fingerprints: Option<Box<[Fingerprint; CHUNK_PAGES]>>,
}

impl Image {
    /// The pages that can be read back.
    pub fn stored(&self) -> PageMask {
        self.layers.iter().fold(PageMask::NONE, |all, layer| all | layer.valid)
    }

    /// The fingerprint of the page at `position`, if that is stored.
    pub fn fingerprint(&self, position: usize) -> Option<Fingerprint> {
        self.fingerprints
            .as_ref()
            .filter(|_| self.stored().contains(position))
            .map(|all| all[position])
    }

    /// Records the fingerprint of a page that has just been given a place.
    pub fn record(&mut self, position: usize, fingerprint: Fingerprint) {
        let all = self
            .fingerprints
            .get_or_insert_with(|| Box::new([Fingerprint::default(); CHUNK_PAGES]));
        all[position] = fingerprint;
    }
}
