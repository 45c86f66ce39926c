//! Jobs through the library. The tasks are this program, which runs `task` then.

use pagewell_lineage::sets::table::arrow_array::cast::AsArray;
use pagewell_lineage::sets::table::arrow_array::record_batch;
use pagewell_lineage::sets::table::arrow_schema;
use pagewell_lineage::sets::{Node, Result};
use pagewell_lineage::{ErrorKind, Job, Jobs, RunError, Stream, Task};

use super::Local;

const RECORDS: usize = 3000;

/// Some are empty, and some longer than a page.
fn record(partition: u32, index: usize) -> Vec<u8> {
    let mut bytes = vec![0; if index % 500 == 7 { 700_000 } else { index * 37 % 9000 }];
    fastrand::Rng::with_seed(u64::from(partition) << 32 | index as u64).fill(&mut bytes);
    bytes
}

fn act(task: &Task) -> Result<()> {
    if task.inputs().next().is_none() {
        task.write_bytes("records", |out| {
            (0..RECORDS).try_for_each(|index| out.push(&record(task.partition(), index)))
        })?;
        assert!(
            task.write_bytes("records", |_| Ok::<_, pagewell_lineage::Error>(())).is_err()
                && task.input("records").is_err()
        );
        // Otherwise it might be so quick that the pool drops its output.
        std::thread::sleep(std::time::Duration::from_millis(300));
        return Ok(());
    }
    let (input, schema) =
        (task.input("records")?, record_batch!(("text", Utf8, [""])).unwrap().schema());
    task.write_table("lengths", schema, |out| {
        input.for_each_record(|record| {
            out.push(&record_batch!(("text", Utf8, [line(record.len())])).unwrap())
        })
    })
}

fn line(length: usize) -> String {
    format!("{length:>4000}")
}

fn this(test: &str) -> Job {
    Job::new(std::env::current_exe().unwrap())
        .args(["--exact", &format!("cluster::jobs::library::{test}")])
}

#[test]
fn records_and_tables_go_through_the_pool_and_a_reader_goes_on_through_a_loss() {
    if let Some(task) = Task::current().unwrap() {
        return act(&task).unwrap();
    }
    let local = Local::start(2);
    let embedded = Jobs::embedded(
        Node::builder().override_environment().memory("32M").home(local.path("home")),
    )
    .unwrap();
    for (jobs, is_cluster) in [(local.jobs(), true), (embedded, false)] {
        let this =
            this("records_and_tables_go_through_the_pool_and_a_reader_goes_on_through_a_loss")
                .temporary();
        for job in
            [this.clone().output("records").partitions(2), this.input("records").output("lengths")]
        {
            let mut said = Vec::new();
            let ended = jobs.run_with(&job, |_, bytes| std::io::Write::write_all(&mut said, bytes));
            assert!(ended.is_ok(), "{ended:?} {}", String::from_utf8_lossy(&said));
        }
        let all =
            || (0..2).flat_map(|partition| (0..RECORDS).map(move |index| record(partition, index)));
        let (mut expected, mut count) = (all(), 0);
        let check = |found: &[u8]| -> Result<()> {
            count += 1;
            if is_cluster && count == 100 {
                local.restart();
            }
            assert!(found == expected.next().unwrap());
            Ok(())
        };
        jobs.open("records").unwrap().for_each_record(check).unwrap();
        assert_eq!(count, 2 * RECORDS);

        let mut expected = all().map(|record| line(record.len()));
        for (index, batch) in jobs.open("lengths").unwrap().batches().unwrap().enumerate() {
            if is_cluster && index == 1 {
                local.restart();
            }
            assert!(
                batch
                    .unwrap()
                    .column(0)
                    .as_string::<i32>()
                    .iter()
                    .all(|found| found == expected.next().as_deref())
            );
        }
        assert_eq!(expected.next(), None);
        assert_eq!(
            jobs.open("records").unwrap().batches().err().map(|error| error.kind()),
            Some(ErrorKind::Invalid)
        );

        let mut said = Vec::new();
        let ended = jobs.run_with(
            &Job::new("sh").args(["-c", "echo no >&2; exit 3"]).output("x"),
            |stream, bytes| {
                said.push((stream, bytes.to_vec()));
                Ok(())
            },
        );
        assert!(
            matches!(ended, Err(RunError::Failed(3)))
                && said == [(Stream::Error, b"no\n".to_vec())]
        );
        assert_eq!(jobs.lineage("lengths").unwrap().jobs[0].partitions, 2);
    }
}
