//! The baselines that `python3` runs: DuckDB and Spark. Each prints its seconds and its digest.

use std::io;
use std::path::Path;
use std::process::Command;

use pagewell_pager::processors;

use super::input::{CLUSTERS, DIMENSIONS, ITERATIONS, KEY_STRIDE, POINT_BYTES, ROW_BYTES};
use crate::workload::Serving;

/// Spark refuses a smaller heap.
pub const LEAST_SPARK_BYTES: u64 = 512 << 20;

/// Its input is tables of its own, which it makes once, and which the page cache then holds.
const DUCKDB: &str = r#"
import duckdb, os, sys, time
memory, threads, tables, query = sys.argv[1:]
if not os.path.exists("input.duckdb"):
    with duckdb.connect("input.duckdb", config={"memory_limit": "1GB"}) as base:
        base.execute(tables)
base = duckdb.connect("input.duckdb", config={"memory_limit": memory + "B", "threads": threads, "preserve_insertion_order": False})
base.execute("set enable_progress_bar = false")
start = time.perf_counter()
digest, = base.execute(query).fetchone()
print(time.perf_counter() - start, digest)
"#;

/// Its input is Parquet, and it keeps what does not fit on disk.
const SPARK: &str = r#"
import os, sys, time
from pyspark.ml.clustering import KMeans
from pyspark.ml.functions import array_to_vector
from pyspark.sql import SparkSession, functions
memory, threads, points, dimensions, clusters, iterations = map(int, sys.argv[1:])
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
settings = {"spark.driver.memory": f"{memory >> 20}m", "spark.local.dir": os.getcwd(), "spark.ui.enabled": "false", "spark.driver.host": "127.0.0.1", "spark.hadoop.parquet.block.size": str(32 << 20)}
spark = SparkSession.builder.master(f"local[{threads}]").config(map=settings).getOrCreate()
if not os.path.exists("input"):
    point = functions.array(*map(functions.rand, range(0, 1000 * dimensions, 1000)))
    spark.range(points).select(point.alias("point")).write.parquet("input", compression="none")
start = time.perf_counter()
features = spark.read.parquet("input").select(array_to_vector("point").alias("features"))
model = KMeans(k=clusters, maxIter=iterations, tol=0.0, initMode="random", seed=1).fit(features)
seconds = time.perf_counter() - start
assert model.summary.numIter == iterations
print(seconds, sum(model.summary.clusterSizes))
"#;

pub fn has(module: &str) -> bool {
    let test = "import importlib.util, sys; sys.exit(not importlib.util.find_spec(sys.argv[1]))";
    Command::new("python3")
        .args(["-c", test, module])
        .output()
        .is_ok_and(|output| output.status.success())
}

fn run(folder: &Path, program: &str, arguments: &[String]) -> io::Result<(f64, u64)> {
    let output = Command::new("python3")
        .args(["-c", program])
        .args(arguments)
        .current_dir(folder)
        .output()?;
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let figures = out.lines().last().and_then(|line| line.split_once(' '));
    let figures =
        figures.and_then(|(seconds, digest)| Some((seconds.parse().ok()?, digest.parse().ok()?)));
    figures.ok_or_else(|| {
        io::Error::other(
            errors
                .lines()
                .rfind(|line| line.contains("Error"))
                .unwrap_or("it has printed nothing")
                .to_owned(),
        )
    })
}

pub fn duckdb(
    serving: Serving,
    folder: &Path,
    budget_bytes: u64,
    data_bytes: u64,
) -> io::Result<(f64, u64)> {
    let rows = data_bytes / ROW_BYTES;
    let table = |name: &str, rows: u64, key: &str| {
        format!(
            "create table {name} as select ({key}) * {KEY_STRIDE} as k, i as v from range({rows}) t(i);"
        )
    };
    let random = |count: u64| {
        format!(
            "fold(fold(i * 2654435761 % 4294967296, 15) * 1540483477 % 4294967296, 13) * {count} >> 32"
        )
    };
    let (tables, query) = match serving {
        Serving::Group => (
            table("a", rows, &random(rows)),
            "select sum(xor(k, s) % 1024 + 1) from (select k, sum(v)::bigint as s from a group by k)",
        ),
        _ => (
            table("a", rows / 2, "i") + &table("b", rows / 2, &random(rows / 8 * 5)),
            "select sum(xor(a.v, b.v) % 1024 + 1) from b join a using (k)",
        ),
    };
    let tables = format!("create macro fold(x, n) as xor(x, x >> n); {tables}");
    run(
        folder,
        DUCKDB,
        &[budget_bytes.to_string(), processors().to_string(), tables, query.to_owned()],
    )
}

pub fn spark(folder: &Path, budget_bytes: u64, data_bytes: u64) -> io::Result<(f64, u64)> {
    let numbers = [
        budget_bytes as usize,
        processors(),
        data_bytes as usize / POINT_BYTES,
        DIMENSIONS,
        CLUSTERS,
        ITERATIONS,
    ];
    run(folder, SPARK, &numbers.map(|number| number.to_string()))
}
