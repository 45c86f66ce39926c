//! What there is to know of a file or a folder. These types are stored: see `docs/format-services.md`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::clock::Dot;
use super::ids::{Id, PeerId};
use super::name::Name;

/// Contents of up to this much are part of their version, and travel with it.
pub const MOST_INLINE_BYTES: usize = 1 << 10;

/// There are no devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Folder,
    Symlink,
    Pipe,
    Socket,
}

/// A time that is shown to users, and decides nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

/// Contents in a store, in blocks of 64 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tree {
    pub root: [u8; 32],
    pub bytes: u64,
    /// How many of them are not all zeros.
    pub blocks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contents {
    Inline(Arc<[u8]>),
    Stored(Tree),
}

impl Contents {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Stored(tree) => tree.bytes,
        }
    }

    pub fn tree(&self) -> Option<Tree> {
        match self {
            Self::Inline(_) => None,
            Self::Stored(tree) => Some(*tree),
        }
    }
}

impl Default for Contents {
    fn default() -> Self {
        Self::Inline(Arc::default())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    pub mode: u16,
    /// Nothing stands for whoever has mounted the peer.
    pub owner: Option<u32>,
    pub group: Option<u32>,
}

/// An object, and where to start looking for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    pub id: Id,
    pub golden: Vec<PeerId>,
}

/// Why an entry is listed as a conflict.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trouble {
    /// It was meant to have this name, and so was another.
    Beside(Name),
    /// It was removed on one peer, and changed on another.
    Restored,
    /// A folder was moved to two places, or into itself.
    Moved,
}

/// A name in a folder. It is one half of a pair, whose other is a [`Link`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: Name,
    pub target: Pointer,
    pub kind: Kind,
    /// That of the link, in the target.
    pub link: Dot,
    pub trouble: Option<Trouble>,
}

/// A place of an object. Where this and the [`Entry`] disagree, this decides.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub folder: Id,
    /// The entry has it, or has been put [beside](Name::beside) it.
    pub name: Name,
    /// The link that this has come from by renaming, or its own dot.
    pub line: Dot,
    /// For a folder that was moved: the links above it then, the nearest first.
    pub above: Vec<(Id, Dot)>,
}

/// Several of one sort are there after concurrent changes. For times and access, the highest dot counts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    Version {
        contents: Contents,
        author: PeerId,
    },
    Access(Access),
    Modified(Time),
    Changed(Time),
    Accessed(Time),
    Link(Link),
    /// A name was removed from this place, by somebody who had these versions.
    Grave {
        folder: Id,
        name: Name,
        seen: Vec<Dot>,
        was_last: bool,
    },
    Golden(PeerId),
    Entry(Entry),
    /// The entry of this link was removed by somebody whom the link had not reached yet.
    Void(Dot),
}
