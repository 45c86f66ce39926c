//! Joins the lines of two files of any size on their first fields, as `join` does, but needs no sorting.
//!
//! `PAGEWELL_MEMORY=64M cargo run --release --example join smaller.tsv larger.tsv`

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};

use pagewell_sets::Node;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Calls `visit` with the first field of each line, and the rest from its tab on.
fn for_each_line(path: &str, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    BufReader::new(File::open(path)?).split(b'\n').try_for_each(|line| {
        let line = line?;
        let (key, rest) =
            line.split_at(line.iter().position(|&byte| byte == b'\t').unwrap_or(line.len()));
        visit(key, rest)
    })
}

fn main() -> Result<()> {
    let [smaller, larger] = <[String; 2]>::try_from(std::env::args().skip(1).collect::<Vec<_>>())
        .map_err(|_| "give two files")?;
    let join = Node::embedded()?.join()?;
    let mut builder = join.builder();
    for_each_line(&smaller, |key, rest| Ok(builder.add(key, rest)?))?;
    drop(builder);
    let map = join.finish()?;

    let mut out = BufWriter::new(io::stdout().lock());
    let mut print = |key: &[u8], built: &[u8], probed: &[u8]| -> Result<()> {
        Ok([key, built, probed, b"\n"].into_iter().try_for_each(|part| out.write_all(part))?)
    };
    let mut prober = map.prober(&mut print);
    for_each_line(&larger, |key, rest| prober.probe(key, rest))?;
    prober.finish()?;
    // The matches in the partitions that did not fit.
    map.finish()?.for_each(&mut print)?;
    Ok(out.flush()?)
}
