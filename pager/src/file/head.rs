//! Where a stream may be.
#![forbid(unsafe_code)]

use crate::stream::{Direction, ESTABLISHED_PAGES, FRESH_FAULTS, MOST_SKIPPED_PAGES};
use crate::units::Span;

/// The last pages that were touched in a chunk.
#[derive(Clone, Copy)]
pub struct Head {
    pub span: Span,
    /// None until it has been continued.
    pub direction: Option<Direction>,
    pub travelled_pages: u32,
    pub touches: u32,
    pub steps: u32,
}

impl Head {
    pub fn is_stream(&self) -> bool {
        self.travelled_pages >= ESTABLISHED_PAGES
    }

    pub fn may_go(&self, direction: Direction) -> bool {
        self.direction.is_none_or(|own| own == direction)
    }

    /// How many touches ago it was, now that there have been `touches`.
    pub fn age(&self, touches: u32) -> u32 {
        touches.wrapping_sub(self.touches)
    }

    /// Whether `span` continues it.
    pub fn leads_to(&self, span: Span, direction: Direction, touches: u32) -> bool {
        let skipped = match direction {
            Direction::Up => span.start.0.checked_sub(self.span.end.0),
            Direction::Down => self.span.start.0.checked_sub(span.end.0),
        };
        self.may_go(direction)
            && skipped.is_some_and(|skipped| match self.is_stream() {
                true => skipped as usize <= MOST_SKIPPED_PAGES,
                false => skipped == 0 && self.age(touches) <= FRESH_FAULTS,
            })
    }
}
