//! Puts rows back in the order of their numbers, within the budget.
//!
//! Where the numbers have no gaps, nothing is compared: each says where its row goes.

use std::ops::Range;

use arrow_array::RecordBatch;
use pagewell_sets::{Set, internal};

use super::gather::{Pick, gather};
use super::numbers;
use crate::error::{Error, Result, damaged};

/// Rows are ordered in place once they take this share of the budget at most.
const FITTING_DIVISOR: u64 = 8;
/// Until then they are split into at most so many ranges at a time.
const MOST_PARTS: u64 = 16;
const LEAST_PAGE_BYTES: u64 = 16 << 10;
const MOST_PAGE_BYTES: u64 = 2 << 20;
/// About what is gathered at once.
const BATCH_BYTES: u64 = 1 << 20;

fn astray() -> Error {
    damaged("the rows that have come are not those of the partition")
}

/// Calls `visit` with the rows of `table`, which are those of `span`, in order.
pub fn sort(
    table: Set,
    span: Range<u64>,
    visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    if table.description().records != span.end - span.start {
        return Err(astray());
    }
    sort_sparse(table, span, visit)
}

/// The same for a table that has only some of those.
pub fn sort_sparse(
    table: Set,
    span: Range<u64>,
    visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let (node, rows, width) =
        (internal::node_of(&table), table.description().records, span.end - span.start);
    let fitting_bytes = internal::budget_bytes(&node) as u64 / FITTING_DIVISOR;
    let bytes = table.description().bytes + rows * size_of::<Pick>() as u64;
    if rows > width {
        return Err(astray());
    }
    let place = |row: u64| span.contains(&row).then(|| row - span.start).ok_or_else(astray);
    if bytes <= fitting_bytes || rows <= 1 {
        let batches = internal::whole_rows(&table).collect::<Result<Vec<_>>>()?;
        let _room = internal::reserve(&node, rows as usize * size_of::<Pick>())?;
        let columns = batches.iter().map(numbers).collect::<Result<Vec<_>>>()?;
        // A number that is there twice leaves another row in its place, which the caller's check finds.
        let (mut picks, mut next) = (vec![(0, 0); rows as usize], 0);
        for (index, column) in columns.iter().enumerate() {
            for (row, &number) in column.iter().enumerate() {
                let own = place(number)? as usize;
                picks[if rows == width { own } else { next }] = (index, row);
                next += 1;
            }
        }
        if rows < width {
            picks.sort_unstable_by_key(|&(index, row)| columns[index][row]);
        }
        let step = (rows * BATCH_BYTES / bytes.max(1)).max(1) as usize;
        return picks.chunks(step).try_for_each(|picks| gather(&batches, picks, visit));
    }

    let rows_each = width.div_ceil((bytes.div_ceil(fitting_bytes) + 1).min(MOST_PARTS));
    let starts = span.clone().step_by(rows_each as usize);
    let page_bytes =
        1 << (fitting_bytes / (2 * MOST_PARTS)).clamp(LEAST_PAGE_BYTES, MOST_PAGE_BYTES).ilog2();
    let schema = internal::whole_schema(&table)?;
    let begin =
        |_| internal::begin_whole_table(node.temporary().page_bytes(page_bytes), schema.clone());
    let drafts = starts.clone().map(begin).collect::<Result<Vec<_>>>()?;
    let mut parts: Vec<_> = drafts.iter().map(|draft| (draft.writer(), Vec::new())).collect();
    for batch in internal::whole_rows(&table) {
        let batch = [batch?];
        for (row, &number) in numbers(&batch[0])?.iter().enumerate() {
            parts[(place(number)? / rows_each) as usize].1.push((0, row));
        }
        for (writer, picks) in &mut parts {
            gather(&batch, picks, &mut |rows| writer.push(&rows))?;
            picks.clear();
        }
    }
    drop((parts, table));
    for (draft, start) in drafts.into_iter().zip(starts) {
        sort_sparse(draft.commit()?, start..span.end.min(start + rows_each), visit)?;
    }
    Ok(())
}
