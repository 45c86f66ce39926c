//! What is asked of a pool, from its own process and from others alike.

use serde::{Deserialize, Serialize};

use crate::description::{Description, Durability, NodeStats, Service, SetStats};

/// Programs that jobs have stored speak this to later nodes. So requests and replies are only ever appended.
pub const VERSION: u32 = 1;
/// The sizes of a page are the powers of two from 16 KiB to this.
pub const MOST_PAGE_BYTES: usize = 64 << 20;
/// The most entries in one reply that lists pages, and in one that lists sets.
pub const MOST_LISTED_PAGES: usize = 1 << 18;
pub const MOST_LISTED_SETS: usize = 4096;
/// The most pages that one request has read ahead.
pub const MOST_AHEAD_PAGES: usize = 512;

/// Names an open set to the one who opened it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SetToken(pub usize);

/// The same for a pin.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PinToken(pub usize);

/// A page of a set, counted from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageNumber(pub u32);

/// The two kinds of frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameKind {
    Private,
    Shared,
}

/// What a writer has put into a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filling {
    pub bytes: u32,
    pub records: u32,
    /// How many pages from this one on belong together. Those after the first say zero.
    pub span: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub name: Option<String>,
    pub durability: Durability,
    pub service: Service,
    pub page_bytes: usize,
    /// A table's schema. Other sets have none.
    pub schema: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Parting {
    /// The page stays as it is.
    Keep,
    /// A blank page has been filled, and never changes again.
    Seal(Filling),
    /// Nobody needs the page any more.
    Discard,
    /// A blank page was not needed. If it is the last, the set is as it was without it.
    Withdraw,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Budget,
    SpillDir,
    Create(Plan),
    Open(String),
    Commit(SetToken),
    Close(SetToken),
    /// The spans of the pages from this one on.
    Spans(SetToken, PageNumber),
    /// Adds this many neighbouring pages, which have no contents yet.
    Extend(SetToken, u32),
    /// Pins a blank frame for such a page, or else for one more.
    Blank(SetToken, Option<PageNumber>),
    Pin {
        set: SetToken,
        page: PageNumber,
        ahead: Vec<PageNumber>,
    },
    Unpin(PinToken, Parting),
    /// Asks for the right to keep this much more pinned, or gives that back if it is negative.
    Claim(i64),
    /// The same for memory outside the pool that should count against the budget. It is never refused.
    Reserve(i64),
    /// The sets whose names come after this one.
    List(String),
    Remove(String),
    SetStats(SetToken),
    NodeStats,
    /// Making the set again takes so long. While only its name holds it, it may be dropped to make room.
    Price(SetToken, std::time::Duration),
    /// Waits for the writes of its sealed pages.
    Flush(SetToken),
    /// What tells the write-through set with this name from all others.
    Identify(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Opened {
    pub set: SetToken,
    pub description: Description,
    pub schema: Vec<u8>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Granted {
    pub pin: PinToken,
    pub page: PageNumber,
    pub kind: FrameKind,
    pub offset: usize,
    pub filling: Filling,
    /// How many of the pages ahead there was room for.
    pub ahead: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Budget(usize),
    SpillDir(std::ffi::OsString),
    Opened(Opened),
    Committed(Description),
    Spans(Vec<u32>),
    Extended(PageNumber),
    Granted(Granted),
    Claimed(bool),
    Listed((Vec<Description>, Vec<crate::Error>)),
    SetStats(SetStats),
    NodeStats(NodeStats),
    Identified(Option<u128>),
}
