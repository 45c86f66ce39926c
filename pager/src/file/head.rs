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

    /// The head that `span` continues, of those that lie `behind` it in each direction.
    /// Of two it is the later, since the other may be left from an earlier pass.
    pub fn before(
        span: Span,
        touches: u32,
        behind: impl Fn(Direction) -> Option<Self>,
    ) -> Option<(Self, Direction)> {
        [Direction::Up, Direction::Down]
            .into_iter()
            .filter_map(|direction| Some((behind(direction)?, direction)))
            .filter(|&(head, direction)| head.leads_to(span, direction, touches))
            .min_by_key(|(head, _)| head.age(touches))
    }

    fn leads_to(&self, span: Span, direction: Direction, touches: u32) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::Chunk;

    #[test]
    fn a_head_of_an_earlier_pass_does_not_turn_a_stream_around() {
        let direction = |up_touches, down_touches| {
            let behind = |direction| {
                let (chunk, touches) =
                    if direction == Direction::Up { (4, up_touches) } else { (6, down_touches) };
                let (span, direction) = (Chunk(chunk).whole(), Some(direction));
                Some(Head { span, direction, travelled_pages: 1000, touches, steps: 0 })
            };
            Head::before(Chunk(5).whole(), 2000, behind).map(|(_, direction)| direction)
        };
        assert_eq!(direction(700, 1999), Some(Direction::Down));
        assert_eq!(direction(1999, 700), Some(Direction::Up));
    }
}
