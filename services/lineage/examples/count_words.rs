//! Counts words in two jobs, both of which are this program: a narrow one splits lines, and a wide one adds up.
//!
//! `count_words CLUSTER TABLE` takes the first column of a table, and prints the ten commonest words.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;

use pagewell_lineage::sets::table::arrow_array::cast::AsArray;
use pagewell_lineage::sets::table::arrow_array::types::UInt64Type;
use pagewell_lineage::sets::table::arrow_array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use pagewell_lineage::{Job, Jobs, Task};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn split(task: &Task, table: &str) -> Result<()> {
    let lines = task.input(table)?;
    task.write_bytes("words", |out| {
        for batch in lines.batches()? {
            let batch = batch?;
            let lines =
                batch.column(0).as_string_opt::<i32>().ok_or("the first column is no text")?;
            lines
                .iter()
                .flatten()
                .flat_map(str::split_whitespace)
                .try_for_each(|word| out.push(word.as_bytes()))?;
        }
        Ok(())
    })
}

fn add_up(task: &Task) -> Result<()> {
    // A job has to be deterministic, so this is no `HashMap`.
    let mut counts = BTreeMap::<String, u64>::new();
    task.input("words")?.for_each_record(|word| -> Result<()> {
        *counts.entry(str::from_utf8(word)?.to_owned()).or_default() += 1;
        Ok(())
    })?;
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    let words: ArrayRef =
        Arc::new(StringArray::from_iter_values(counts.iter().map(|(word, _)| word)));
    let numbers: ArrayRef =
        Arc::new(UInt64Array::from_iter_values(counts.iter().map(|&(_, count)| count)));
    let batch = RecordBatch::try_from_iter([("word", words), ("count", numbers)])?;
    Ok(task.write_table("counts", batch.schema(), |out| out.push(&batch))?)
}

fn submit(cluster: &str, table: &str) -> Result<()> {
    let (jobs, this) = (Jobs::connect(cluster)?, Job::new(std::env::current_exe()?));
    jobs.run(
        &this.clone().args(["split", table]).input(table).output("words").narrow().temporary(),
    )?;
    jobs.run(&this.arg("add").input("words").output("counts"))?;
    let mut left = 10;
    for batch in jobs.open("counts")?.batches()? {
        let batch = batch?;
        let counts = batch.column(1).as_primitive::<UInt64Type>().values();
        for (word, count) in
            batch.column(0).as_string::<i32>().iter().flatten().zip(counts).take(left)
        {
            println!("{count} {word}");
            left -= 1;
        }
    }
    Ok(())
}

fn main() -> Result<()> {
    match (Task::current()?, &Vec::from_iter(std::env::args().skip(1))[..]) {
        (Some(task), [_, table]) => split(&task, table),
        (Some(task), _) => add_up(&task),
        (None, [cluster, table]) => submit(cluster, table),
        (None, _) => Err("give a cluster's folder and the name of a table".into()),
    }
}
