//! The workloads as a user of the library would write them. Each runs in a process of its own.

use std::thread;
use std::time::Instant;

use pagewell_sets::{Node, Result, Set, Value};

use super::input::*;
use super::{Keys, Sizes};
use crate::workload::Serving;

/// How often a set is scanned after it has been written.
pub const SCANS: usize = 3;

/// Runs `work`, and appends its time to `seconds`.
fn timed<T>(seconds: &mut Vec<f64>, work: impl FnOnce() -> T) -> T {
    let (start, result) = (Instant::now(), work());
    seconds.push(start.elapsed().as_secs_f64());
    result
}

fn write(
    node: &Node,
    name: &str,
    count: u64,
    bytes: usize,
    fill: impl Fn(u64, &mut [u8]) + Sync,
) -> Result<Set> {
    let draft = node.create(name).begin()?;
    in_parallel(count, |mut part| {
        let mut writer = draft.writer();
        part.try_for_each(|index| writer.push_with(bytes, |record| fill(index, record)))
    })?;
    draft.commit()
}

fn write_rows(
    node: &Node,
    name: &str,
    count: u64,
    key_of: impl Fn(u64) -> u64 + Sync,
) -> Result<Set> {
    write(node, name, count, ROW_BYTES as usize, |index, row| {
        row.copy_from_slice([key_of(index), index].map(u64::to_le_bytes).as_flattened())
    })
}

fn write_points(node: &Node, bytes: u64) -> Result<Set> {
    write(node, "points", bytes / POINT_BYTES as u64, POINT_BYTES, |index, point| {
        for (dimension, bytes) in (0..).zip(point.as_chunks_mut().0) {
            *bytes =
                (mix(index * DIMENSIONS as u64 + dimension) as f64 / 4_294_967_296.0).to_le_bytes();
        }
    })
}

fn sum_pages(mut pages: impl Iterator<Item = Result<pagewell_sets::Page>>) -> Result<u64> {
    pages.try_fold(0, |all, page| Ok(page?.records().map(sum).fold(all, u64::wrapping_add)))
}

fn shuffle(node: &Node, partitions: usize, bytes: u64) -> Result<u64> {
    let shuffle = node.shuffle(partitions)?;
    in_parallel(bytes / SHUFFLED_BYTES as u64, |mut part| {
        let (mut writer, mut record) = (shuffle.writer(), [0; SHUFFLED_BYTES]);
        part.try_for_each(|index| {
            fill(index, &mut record);
            writer.push(below(index, partitions as u64) as usize, &record)
        })
    })?;
    let scans = std::sync::Mutex::new(shuffle.finish()?.into_iter());
    total(0, |_| {
        sum_pages(std::iter::from_fn(|| scans.lock().expect("no thread panics").next()).flatten())
    })
}

#[inline(always)]
fn add(held: &mut Value, new: &[u8]) {
    let sum = number(held).wrapping_add(number(new));
    held[..8].copy_from_slice(&sum.to_le_bytes());
}

fn count(node: &Node, keys: Keys, Sizes { rows, groups }: Sizes) -> Result<u64> {
    let aggregation = node.aggregate(add)?;
    let (mut adder, mut letters, one) = (aggregation.adder()?, [0; 16], 1u64.to_le_bytes());
    match keys {
        Keys::Numbers => {
            (0..rows).try_for_each(|index| adder.add(&key(index, groups).to_le_bytes(), &one))?
        }
        Keys::Words => {
            (0..rows).try_for_each(|index| adder.add(word(index, groups, &mut letters), &one))?
        }
    }
    drop(adder);
    let mut all = 0;
    aggregation.finish()?.for_each(|key, count| {
        all += digest(key[0].into(), number(count));
        Ok::<_, pagewell_sets::Error>(())
    })?;
    Ok(all)
}

fn group(node: &Node, rows: &Set) -> Result<u64> {
    let (aggregation, scan) = (node.aggregate(add)?, rows.scan());
    in_parallel(0, |_| {
        let mut adder = aggregation.adder()?;
        scan.for_each_record(|row| adder.add(&row[..8], &row[8..16]))
    })?;
    let groups = aggregation.finish()?;
    total(0, |_| {
        let mut all = 0;
        let visit = |key: &[u8], sum: &[u8]| {
            all += digest(number(key), number(sum));
            Result::Ok(())
        };
        groups.for_each(visit).map(|()| all)
    })
}

fn join(node: &Node, build: &Set, probe: &Set) -> Result<u64> {
    fn visitor(all: &mut u64) -> impl FnMut(&[u8], &[u8], &[u8]) -> Result<()> {
        |_, one, other| {
            *all += digest(number(one), number(other));
            Ok(())
        }
    }
    let (join, scan) = (node.join()?, build.scan());
    in_parallel(0, |_| {
        let mut builder = join.builder();
        scan.for_each_record(|row| builder.add(&row[..8], &row[8..16]))
    })?;
    let (map, scan) = (join.finish()?, probe.scan());
    let at_once = total(0, |_| {
        let mut all = 0;
        let mut prober = map.prober(visitor(&mut all));
        scan.for_each_record(|row| prober.probe(&row[..8], &row[8..16]))?;
        prober.finish().map(|()| all)
    })?;
    let deferred = map.finish()?;
    let later = total(0, |_| {
        let mut all = 0;
        deferred.for_each(visitor(&mut all)).map(|()| all)
    });
    Ok(at_once + later?)
}

/// Returns how many points the last iteration has seen.
fn k_means(points: &Set) -> Result<u64> {
    /// The distances to all centres are computed side by side.
    type Centres = [[f64; CLUSTERS]; DIMENSIONS];
    let mut centres: Centres = std::array::from_fn(|dimension| {
        std::array::from_fn(|cluster| {
            mix((cluster * DIMENSIONS + dimension) as u64) as f64 / 4_294_967_296.0
        })
    });
    let mut seen = 0;
    for _ in 0..ITERATIONS {
        let scan = points.scan();
        let parts = in_parallel(0, |_| {
            let (mut sums, mut counts) = ([[0.0; DIMENSIONS]; CLUSTERS], [0u64; CLUSTERS]);
            for page in &scan {
                for record in page?.records() {
                    let point: [f64; DIMENSIONS] = record
                        .as_chunks()
                        .0
                        .first_chunk()
                        .expect("it is a point")
                        .map(f64::from_le_bytes);
                    let mut distances = [0.0; CLUSTERS];
                    for (own, theirs) in point.iter().zip(&centres) {
                        distances.iter_mut().zip(theirs).for_each(|(distance, their)| {
                            *distance += (own - their) * (own - their)
                        });
                    }
                    // The bits of a float that is not negative sort as it does. The lowest carry the index.
                    let nearest = (0..)
                        .zip(distances)
                        .map(|(index, distance)| distance.to_bits() & !15 | index)
                        .min()
                        .unwrap_or(0) as usize
                        & 15;
                    sums[nearest].iter_mut().zip(point).for_each(|(sum, own)| *sum += own);
                    counts[nearest] += 1;
                }
            }
            Ok::<_, pagewell_sets::Error>((sums, counts))
        })?;
        seen = 0;
        for cluster in 0..CLUSTERS {
            let count: u64 = parts.iter().map(|(_, counts)| counts[cluster]).sum();
            for (dimension, centres) in centres.iter_mut().enumerate() {
                centres[cluster] =
                    parts.iter().map(|(sums, _)| sums[cluster][dimension]).sum::<f64>()
                        / count.max(1) as f64;
            }
            seen += count;
        }
    }
    Ok(seen)
}

/// Returns the digest of its result.
pub fn run(
    serving: Serving,
    node: &Node,
    budget_bytes: u64,
    data_bytes: u64,
    seconds: &mut Vec<f64>,
) -> Result<u64> {
    let rows = data_bytes / ROW_BYTES;
    match serving {
        Serving::Scan => {
            let set = timed(seconds, || {
                write(node, "records", data_bytes / POINT_BYTES as u64, POINT_BYTES, fill)
            })?;
            let scan = |_| {
                let scan = set.scan();
                total(0, |_| sum_pages(&scan))
            };
            timed(seconds, || {
                (0..SCANS).map(scan).try_fold(0, |all: u64, sum| Ok(all.wrapping_add(sum?)))
            })
        }
        Serving::Shuffle(partitions) => timed(seconds, || shuffle(node, partitions, data_bytes)),
        Serving::Count(keys, few) => {
            timed(seconds, || count(node, keys, Sizes::of(budget_bytes, few)))
        }
        Serving::Group => {
            let set = write_rows(node, "rows", rows, |index| key(index, rows))?;
            timed(seconds, || group(node, &set))
        }
        Serving::Join => {
            let build = write_rows(node, "build", rows / 2, |index| index * KEY_STRIDE)?;
            let probe = write_rows(node, "probe", rows / 2, |index| key(index, rows / 8 * 5))?;
            timed(seconds, || join(node, &build, &probe))
        }
        Serving::KMeans => {
            let points = write_points(node, data_bytes)?;
            timed(seconds, || k_means(&points))
        }
        Serving::Mixed => {
            let points = write_points(node, data_bytes / 2)?;
            timed(seconds, || {
                thread::scope(|scope| {
                    let shuffled = scope.spawn(|| shuffle(node, 64, data_bytes / 2));
                    Ok(k_means(&points)? ^ shuffled.join().expect("it does not panic")?)
                })
            })
        }
    }
}
