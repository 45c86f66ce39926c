//! The states of pages that are in memory.
//!
//! ```text
//!                 fault or read-ahead            fault
//!   zeros or disk ───────────────────▶ Loading ────────▶ Mapped ◀─────────────┐
//!        ▲                                │ read ahead     ▲ │                │
//!        │                                ▼          fault │ │ cooled         │ a fault came
//!        ├───── clean, zero or freed ── Pooled ────────────┘ │                │ meanwhile
//!        │                                │  ▲───────────────┘                │
//!        │                          dirty ▼                                   │
//!        └──────────────────────────── Writing ───────────────────────────────┘
//! ```
//!
//! Only the handler changes these, so none needs a lock.

use pagewell_store::PageMask;

use crate::policy::SetId;
use crate::pool::Frame;
use crate::stream::Trail;
use crate::units::Span;

/// Neighbouring pages of one chunk that are in one state, and move together.
pub struct Run {
    pub span: Span,
    pub set: SetId,
    pub state: State,
    /// It has not been mapped since it was read, so it is clean.
    pub pristine: bool,
    /// Pages that are known to have changed since they were stored. Others may have too.
    pub written: PageMask,
    /// It may still be shared with the other side of a fork.
    pub forked: bool,
    pub trail: Option<Trail>,
}

pub enum State {
    /// A helper may have mapped it already, if it is wanted.
    Loading(Transit),
    /// In the region.
    Mapped {
        /// It came as one huge page.
        huge: bool,
        /// It was write-protected when it was clean, so pagemap tells whether it still is.
        tracked: bool,
    },
    /// In a frame: cooling, or read ahead.
    Pooled(Frame),
    Writing(Transit),
}

/// A frame that the disk is reading or writing.
pub struct Transit {
    pub frame: Frame,
    pub transfers_left: usize,
    /// What a thread is waiting to do with it.
    pub wanted: Option<Intent>,
    /// The disk had no room for a write.
    pub refused: bool,
    /// A fault has come since a helper got it, perhaps after that has woken the threads.
    pub has_missed_wake: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Read,
    Write,
}

impl Transit {
    pub fn new(frame: Frame, transfers_left: usize, wanted: Option<Intent>) -> Self {
        Self { frame, transfers_left, wanted, refused: false, has_missed_wake: false }
    }
}

impl Run {
    pub const PLAINLY_MAPPED: State = State::Mapped { huge: false, tracked: false };

    pub fn new(span: Span, set: SetId, state: State) -> Self {
        Self {
            span,
            set,
            state,
            pristine: false,
            written: PageMask::NONE,
            forked: false,
            trail: None,
        }
    }

    pub fn is_mapped(&self) -> bool {
        matches!(self.state, State::Mapped { .. })
    }

    pub fn is_in_transit(&self) -> bool {
        matches!(self.state, State::Loading(_) | State::Writing(_))
    }

    /// Whether it is mapped, or will be as soon as the disk is done with it.
    pub fn is_in_use(&self) -> bool {
        match &self.state {
            State::Mapped { .. } => true,
            State::Pooled(_) => false,
            State::Loading(transit) | State::Writing(transit) => transit.wanted.is_some(),
        }
    }

    pub fn transit(&mut self) -> Option<&mut Transit> {
        match &mut self.state {
            State::Loading(transit) | State::Writing(transit) => Some(transit),
            State::Mapped { .. } | State::Pooled(_) => None,
        }
    }

    /// Takes its frame. The caller gives it its next state.
    pub fn take_frame(&mut self) -> Frame {
        match std::mem::replace(&mut self.state, Self::PLAINLY_MAPPED) {
            State::Pooled(frame)
            | State::Loading(Transit { frame, .. })
            | State::Writing(Transit { frame, .. }) => frame,
            State::Mapped { .. } => unreachable!("a mapped run has no frame"),
        }
    }
}
