//! The faults that wait for room.
//!
//! One instruction can need several pages. With more threads than pages and a plain queue, a
//! thread's first page would always leave before its turn came for the next. So a thread that has
//! just been served goes first again, for a limited number of faults.
#![forbid(unsafe_code)]

use std::collections::VecDeque;

/// More than the pages that one instruction can need.
const MOST_STREAK: u32 = 32;
/// How many served faults are remembered.
const REMEMBERED: usize = 256;

#[derive(Clone, Copy)]
struct Turn {
    thread: u32,
    /// How often in a row it has gone first.
    streak: u32,
}

pub struct Queue<T> {
    waiting: VecDeque<(Turn, T)>,
    served: VecDeque<Turn>,
}

impl<T: Copy> Queue<T> {
    pub fn new() -> Self {
        Self { waiting: VecDeque::new(), served: VecDeque::new() }
    }

    pub fn push(&mut self, thread: u32, item: T) {
        let last = || self.served.iter().rfind(|turn| turn.thread == thread);
        match (!self.waiting.is_empty()).then(last).flatten() {
            Some(&Turn { streak, .. }) if streak < MOST_STREAK => {
                self.waiting.push_front((Turn { thread, streak: streak + 1 }, item))
            }
            _ => self.waiting.push_back((Turn { thread, streak: 0 }, item)),
        }
    }

    pub fn first(&self) -> Option<T> {
        self.waiting.front().map(|(_, item)| *item)
    }

    /// The first has been served.
    pub fn pop(&mut self) {
        self.served.extend(self.waiting.pop_front().map(|(turn, _)| turn));
        if self.served.len() > REMEMBERED {
            self.served.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_keeps_its_turn_for_a_while_and_starves_none() {
        let mut queue = Queue::new();
        (0..3).for_each(|thread| queue.push(thread, thread));
        let mut order = Vec::new();
        for _ in 0..3 * (MOST_STREAK + 1) {
            let thread = queue.first().unwrap();
            queue.pop();
            queue.push(thread, thread);
            order.push(thread);
        }
        assert_eq!(order, [0, 1, 2].map(|thread| [thread; MOST_STREAK as usize + 1]).concat());
    }
}
