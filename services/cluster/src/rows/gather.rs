//! Makes batches of chosen rows of others.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::RecordBatch;
use arrow_select::interleave::interleave_record_batch;

use super::unfit;
use crate::error::Result;

/// Rows that lie in runs of this length, on average, are not copied.
const LONG_RUN_ROWS: usize = 256;

/// The index of a batch, and that of a row in it.
pub type Pick = (usize, usize);

/// Calls `visit` with batches that together are `picks`, in order.
pub fn gather(
    batches: &[RecordBatch],
    picks: &[Pick],
    visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let runs = || picks.chunk_by(|one, next| *next == (one.0, one.1 + 1));
    if runs().nth(picks.len().div_ceil(LONG_RUN_ROWS)).is_none() {
        return runs().try_for_each(|run| visit(batches[run[0].0].slice(run[0].1, run.len())));
    }
    // Arrow fails, and for some types panics, if joined dictionaries have more values than their keys can tell apart.
    if let Ok(Ok(batch)) =
        catch_unwind(AssertUnwindSafe(|| interleave_record_batch(&Vec::from_iter(batches), picks)))
    {
        return visit(batch);
    }
    // Those of one batch always fit.
    for run in picks.chunk_by(|one, next| one.0 == next.0) {
        let rows = arrow_array::UInt64Array::from_iter_values(run.iter().map(|pick| pick.1 as u64));
        visit(arrow_select::take::take_record_batch(&batches[run[0].0], &rows).map_err(unfit)?)?;
    }
    Ok(())
}
