//! A live view of the processes that are paged, and of their sets.

mod screen;
mod survey;
mod table;

pub use screen::show;
pub use survey::{Figures, Process, Set, Survey};
pub use table::lines;

pub use crate::text::plain_json;
