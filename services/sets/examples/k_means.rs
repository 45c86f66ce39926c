//! Clusters the rows of a table by its columns of numbers, and prints each centre after its size.
//!
//! `pagewell set load points points.csv && cargo run --release --example k_means points 3`

use std::error::Error;
use std::thread;

use arrow_cast::cast;
use pagewell_sets::table::arrow_array::cast::AsArray;
use pagewell_sets::table::arrow_array::types::Float64Type;
use pagewell_sets::table::arrow_array::{Array, RecordBatch};
use pagewell_sets::table::arrow_schema::DataType;
use pagewell_sets::{Node, Scan};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;
type Point = Vec<f64>;
/// How many points are nearest to a centre, and their sum.
type Cluster = (u64, Point);

const MOST_ITERATIONS: usize = 20;

/// Calls `visit` with each row that has no null. Columns of floats are read where they lie.
fn for_each_point(batch: &RecordBatch, mut visit: impl FnMut(&[f64])) -> Result<()> {
    let numeric = batch.columns().iter().filter(|column| column.data_type().is_numeric());
    let columns = numeric
        .map(|column| Ok(cast(column, &DataType::Float64)?.as_primitive::<Float64Type>().clone()))
        .collect::<Result<Vec<_>>>()?;
    let mut point = Point::new();
    for row in
        (0..batch.num_rows()).filter(|&row| columns.iter().all(|column| column.is_valid(row)))
    {
        point.clear();
        point.extend(columns.iter().map(|column| column.value(row)));
        visit(&point);
    }
    Ok(())
}

fn add(cluster: &mut Cluster, count: u64, point: &[f64]) {
    cluster.0 += count;
    cluster.1.iter_mut().zip(point).for_each(|(sum, own)| *sum += own);
}

/// One thread's part of an iteration.
fn assign(pages: &Scan, centres: &[Point]) -> Result<Vec<Cluster>> {
    let mut clusters = vec![(0, vec![0.0; centres[0].len()]); centres.len()];
    for page in pages {
        for batch in page?.into_batches()? {
            for_each_point(&batch, |point| {
                let distance = |centre: &Point| {
                    centre.iter().zip(point).map(|(one, other)| (one - other).powi(2)).sum::<f64>()
                };
                let nearest = centres
                    .iter()
                    .map(distance)
                    .enumerate()
                    .min_by(|one, other| one.1.total_cmp(&other.1));
                add(&mut clusters[nearest.expect("there is a centre").0], 1, point);
            })?;
        }
    }
    Ok(clusters)
}

fn main() -> Result<()> {
    let [name, count] = <[String; 2]>::try_from(std::env::args().skip(1).collect::<Vec<_>>())
        .map_err(|_| "give a set and a number of clusters")?;
    let (points, count) =
        (Node::embedded()?.open(&name)?, count.parse::<std::num::NonZeroUsize>()?.get());

    // The first points that differ are the first centres.
    let mut centres: Vec<Point> = Vec::new();
    for_each_point(&points.batches()?.next().ok_or("the table has no rows")??, |point| {
        if centres.len() < count && !centres.iter().any(|centre| centre == point) {
            centres.push(point.to_vec());
        }
    })?;
    if centres.first().is_none_or(Vec::is_empty) {
        return Err("the table does not start with rows of numbers".into());
    }

    let (threads, mut sizes) = (thread::available_parallelism()?.get(), Vec::new());
    for _ in 0..MOST_ITERATIONS {
        let pages = points.scan();
        let mut parts = thread::scope(|scope| {
            let threads: Vec<_> =
                (0..threads).map(|_| scope.spawn(|| assign(&pages, &centres))).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("it does not panic"))
                .collect::<Result<Vec<_>>>()
        })?;
        let mut clusters = parts.pop().expect("there is a thread");
        for part in parts {
            clusters
                .iter_mut()
                .zip(part)
                .for_each(|(cluster, (count, sum))| add(cluster, count, &sum));
        }
        for (centre, (count, sum)) in
            centres.iter_mut().zip(&clusters).filter(|(_, (count, _))| *count > 0)
        {
            *centre = sum.iter().map(|sum| sum / *count as f64).collect();
        }
        let before =
            std::mem::replace(&mut sizes, clusters.iter().map(|(count, _)| *count).collect());
        if before == sizes {
            break;
        }
    }
    sizes.iter().zip(&centres).for_each(|(size, centre)| println!("{size} {centre:.2?}"));
    Ok(())
}
