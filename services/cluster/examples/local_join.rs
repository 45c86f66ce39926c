//! Counts the pairs of a join of two sets of a cluster, a partition at a time, with no shuffle.
//!
//! ```sh
//! cargo run --release --example local_join CLUSTER orders customer customers id
//! ```

use std::collections::HashMap;
use std::error::Error;

use pagewell_cluster::sets::table::arrow_array::cast::AsArray;
use pagewell_cluster::sets::table::arrow_array::types::Int64Type;
use pagewell_cluster::{Cluster, Replica};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The replica of `set` by `column`, which is added if there is none.
fn replica_by(cluster: &Cluster, set: &str, column: &str) -> Result<Replica> {
    if cluster.open(set)?.best_replica(column).description().column.as_deref() != Some(column) {
        cluster.replicate(set).partition_by(column).commit()?;
    }
    Ok(cluster.open(set)?.best_replica(column))
}

/// How often each key is in a partition.
fn count(replica: &Replica, partition: usize, column: &str) -> Result<HashMap<i64, u64>> {
    let mut counts = HashMap::new();
    for batch in replica.batches(partition)? {
        let batch = batch?;
        let keys =
            batch.column_by_name(column).and_then(|keys| keys.as_primitive_opt::<Int64Type>());
        for key in keys.ok_or("this example joins on columns of Int64")?.iter().flatten() {
            *counts.entry(key).or_default() += 1;
        }
    }
    Ok(counts)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [folder, left_set, left_column, right_set, right_column] = &arguments[..] else {
        return Err("usage: local_join CLUSTER SET COLUMN SET COLUMN".into());
    };
    let cluster = Cluster::connect(folder)?;
    let left = replica_by(&cluster, left_set, left_column)?;
    let right = replica_by(&cluster, right_set, right_column)?;
    if left.description().partitions != right.description().partitions {
        return Err("the replicas differ in their number of partitions: load one set again".into());
    }
    let mut pairs = 0;
    for partition in 0..left.description().partitions {
        let others = count(&right, partition, right_column)?;
        for (key, times) in count(&left, partition, left_column)? {
            pairs += times * others.get(&key).unwrap_or(&0);
        }
    }
    println!("{pairs} pairs");
    Ok(())
}
