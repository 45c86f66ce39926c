//! `CREATE TABLE AS`: a job whose program is this one, and whose argument is the statement.
//!
//! On a cluster a worker runs it. Rows come in no fixed order, so it is durable before it returns.
//! Without a cluster this process stands in for the job, so that the budget stays one.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::logical_expr::CreateMemoryTable;
use pagewell_cluster::Cluster;
use pagewell_cluster::internal::invalid;
use pagewell_lineage::internal::stand_in;
use pagewell_lineage::{Job, Jobs, RunError, Stream};
use pagewell_pager::config::{Readable, Setting};
use pagewell_sets::table::TableWriter;

use crate::catalog::{Catalog, Place, Used};
use crate::error::{Failure, say};
use crate::plan::Settings;
use crate::query::{Engine, Rows};
use crate::table::TableFile;
use crate::threads::{TICK, check_interrupt};

/// The kernel takes no longer argument.
const MOST_ARGUMENT_BYTES: usize = (128 << 10) - 1;

pub struct Creation<'a> {
    pub catalog: &'a Catalog,
    pub home: Option<&'a Path>,
    pub settings: &'a Settings,
    pub used: &'a Used,
    pub name: &'a str,
    /// The statement.
    pub text: &'a str,
    pub table: &'a CreateMemoryTable,
}

/// The text with nothing that a job would take for a placeholder.
fn literal(text: &str) -> String {
    text.replace("{in:", "{in::").replace("{out:", "{out::")
}

fn stored_schema(rows: &Rows) -> SchemaRef {
    let field = |field: &Arc<Field>| Field::new(field.name(), field.data_type().clone(), true);
    Arc::new(Schema::new(Vec::from_iter(rows.schema.fields().iter().map(field))))
}

fn write(rows: Rows, writer: &mut TableWriter) -> Result<(), Failure> {
    let schema = stored_schema(&rows);
    for batch in rows.batches {
        writer.push(&RecordBatch::try_new(Arc::clone(&schema), batch?.columns().to_vec())?)?;
    }
    Ok(())
}

/// A job's caller can give up only when the job says something, so this does all the time.
fn show_signs_of_life() {
    thread::spawn(|| {
        while io::stdout().write_all(b".").and_then(|()| io::stdout().flush()).is_ok() {
            thread::sleep(5 * TICK);
        }
    });
}

impl Creation<'_> {
    /// `source` gives what stands for a file in its argument.
    fn job(&self, first: &[&str], source: impl Fn(&str) -> String) -> Result<Job, Failure> {
        let settings = self
            .settings
            .iter()
            .map(|(name, value)| format!("SET {name} = '{}'", value.replace('\'', "''")));
        let statements =
            settings.chain(self.used.views.iter().cloned()).chain([self.text.to_owned()]);
        let script = literal(&Vec::from_iter(statements).join("; "));
        if script.len() > MOST_ARGUMENT_BYTES {
            let most = Readable(MOST_ARGUMENT_BYTES as u64 + 1);
            return Err(invalid(format_args!(
                "a CREATE TABLE has less than {most} with its views: load long lists as sets"
            ))
            .into());
        }
        let files = self.used.files.values();
        let tables = files.map(|file| {
            format!("--table={}={}", literal(&file.name), source(&file.source.to_string_lossy()))
        });
        let job = Job::new(std::env::current_exe()?).args(first).args(tables).arg(script);
        Ok(self.used.sets.iter().fold(job, |job, name| job.input(name)).table(self.name).durable())
    }

    fn on_cluster(&self, cluster: &Cluster) -> Result<(), Failure> {
        self.used.files.values().try_for_each(TableFile::check_for_workers)?;
        let workers = cluster.status()?.workers.into_iter().filter(|worker| worker.is_alive);
        let budget = workers
            .map(|worker| worker.budget_bytes)
            .min()
            .ok_or_else(|| invalid("no worker is up"))?;
        let job = self.job(&["--task"], |source| format!("{{in:{source}}}"))?;
        let job = job.env(Setting::Memory.variable(), budget.to_string());
        let (jobs, mut said) = (Jobs::from(cluster.clone()), Vec::new());
        let listener = |stream, bytes: &[u8]| {
            said.extend_from_slice(if stream == Stream::Error { bytes } else { &[] });
            check_interrupt().map_err(io::Error::other)
        };
        let outcome = match self.used.files.is_empty() {
            true => jobs.run_with(&job, listener),
            false => {
                let job = self.catalog.cache.clone().build(Some(cluster.clone()))?.job(job);
                let sources = self.used.files.values().map(|file| file.source.to_string_lossy());
                sources.fold(job, |job, source| job.source(&source)).run_with(&jobs, listener)
            }
        };
        check_interrupt()
            .or_else(|cancelled| if outcome.is_ok() { Ok(()) } else { Err(cancelled) })?;
        let said = String::from_utf8_lossy(&said);
        let mut lines = said.lines().filter_map(|line| line.strip_prefix("pagewell: "));
        match outcome {
            Ok(()) => lines.for_each(say),
            Err(RunError::Other(error)) => return Err(error.into()),
            Err(failure) => {
                return Err(lines.next_back().map_or_else(|| invalid(failure), invalid).into());
            }
        }
        Ok(())
    }

    fn check_absence(&self) -> Result<(), Failure> {
        if !self.table.or_replace && self.catalog.open(self.name)?.is_some() {
            let name = self.name;
            return Err(invalid(format_args!(
                "there is a set {name:?} already: say CREATE OR REPLACE"
            ))
            .into());
        }
        Ok(())
    }

    pub fn run(&self, engine: &Engine) -> Result<(), Failure> {
        let (name, catalog, table) = (self.name, self.catalog, self.table);
        if !table.constraints.is_empty() || !table.column_defaults.is_empty() {
            return Err(invalid("a set has no keys to check and no defaults").into());
        }
        if catalog.is_view_or_file(name) {
            return Err(invalid(format_args!(
                "{name:?} is a view or a file here: give the set another name"
            ))
            .into());
        }
        if self.used.sets.contains(name) && table.or_replace {
            let advice = "make another, and then `pagewell set rename` that";
            return Err(invalid(format_args!("{name:?} cannot be made of itself: {advice}")).into());
        }
        match self.check_absence() {
            Err(_) if table.if_not_exists && catalog.open(name)?.is_some() => return Ok(()),
            outcome => outcome?,
        }
        let rows = || engine.run(&table.input).map(|rows| rows.respelled(&self.used.spellings));
        match &catalog.place {
            Place::Cluster(cluster) => self.on_cluster(cluster),
            Place::Task(task) => {
                show_signs_of_life();
                let rows = rows()?;
                task.write_table(name, stored_schema(&rows), |writer| write(rows, writer))
            }
            Place::Embedded => {
                let home = self
                    .home
                    .ok_or_else(|| invalid("there is no folder for the sets: set PAGEWELL_HOME"))?;
                stand_in(&catalog.node, home, &self.job(&[], literal)?, || {
                    let rows = rows()?;
                    let draft = catalog.node.create(name).begin_table(stored_schema(&rows))?;
                    write(rows, &mut draft.writer())?;
                    // The query may have taken hours.
                    self.check_absence()?;
                    Ok(draft.commit()?)
                })
            }
        }
    }
}
