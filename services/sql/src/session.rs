//! Runs statements one after the other, and keeps what they leave for the next: views and settings.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::logical_expr::{self, DdlStatement, DescribeTable, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use pagewell_cluster::Cluster;
use pagewell_cluster::internal::invalid;
use pagewell_lineage::Task;
use pagewell_sets::internal::home_of;
use pagewell_sets::{ErrorKind, Node, NodeBuilder};
use tokio::runtime::Runtime;

use crate::arguments::Arguments;
use crate::catalog::{Binder, Catalog, Place};
use crate::cluster::Scheduler;
use crate::create::Creation;
use crate::error::{Failure, say};
use crate::memory::{Memory, Spilling};
use crate::plan::{self, Settings};
use crate::print::Output;
use crate::progress::Spinner;
use crate::query::{Engine, Rows};
use crate::script::{Part, Script};
use crate::table::{Site, TableFile};
use crate::threads;

/// What a statement has left running gets this long to end, and then does so by itself.
const ENDING_PATIENCE: Duration = Duration::from_millis(500);

pub struct Session {
    catalog: Catalog,
    memory: Memory,
    site: Arc<Site>,
    /// That of the embedded node.
    pub home: Option<PathBuf>,
    settings: Settings,
    output: Output,
    has_timer: bool,
}

/// What a statement does to the session.
enum Change {
    Nothing,
    View(String),
    DropView(String),
    Setting(String, String),
}

fn unsupported() -> Failure {
    invalid("sets do not change, so the statements are SELECT, EXPLAIN, CREATE TABLE AS, CREATE VIEW, DROP, SHOW, DESCRIBE and SET").into()
}

/// Refuses early what would otherwise fail for a reason that is beside the point.
fn check(statement: &Statement) -> Result<(), Failure> {
    use ast::Statement::*;
    match statement {
        Statement::Explain(_) => Ok(()),
        Statement::Statement(inner) => match &**inner {
            Insert(_)
            | Update(_)
            | Delete(_)
            | Drop { temporary: true, .. }
            | CreateTable(ast::CreateTable { query: None, .. }) => Err(unsupported()),
            ShowTables { show_options, .. } if !show_options.to_string().is_empty() => {
                Err(invalid("SHOW TABLES takes nothing more: query information_schema.tables")
                    .into())
            }
            _ => Ok(()),
        },
        _ => Err(unsupported()),
    }
}

fn check_query(plan: &LogicalPlan) -> Result<&LogicalPlan, Failure> {
    use LogicalPlan::*;
    if matches!(plan, Ddl(_) | Dml(_) | Copy(_) | Statement(_)) {
        Err(unsupported())
    } else {
        Ok(plan)
    }
}

impl Session {
    pub fn start(arguments: &Arguments) -> Result<Self, Failure> {
        let files = TableFile::all(&arguments.table, &arguments.cache)?;
        let memory = Memory::find()?;
        let builder =
            Node::builder().override_environment().memory(&memory.node_bytes().to_string());
        let builder = arguments.home.iter().fold(builder, NodeBuilder::home);
        let place = match (arguments.task, arguments.cluster()) {
            (true, _) => Place::Task(
                Task::current()?
                    .ok_or_else(|| invalid("--task is only for the job of a CREATE TABLE"))?,
            ),
            (_, Some(folder)) => Place::Cluster(Cluster::connect(folder)?),
            (_, None) => Place::Embedded,
        };
        let cluster =
            if let Place::Cluster(cluster) = &place { Some(cluster.clone()) } else { None };
        Ok(Self {
            home: home_of(&builder).map(std::path::absolute).transpose()?,
            catalog: Catalog {
                node: builder.start()?,
                place,
                files,
                cache: arguments.cache.clone(),
                views: BTreeMap::new(),
            },
            site: Arc::new(Site::new(cluster, None, memory.node_bytes())),
            memory,
            settings: Vec::new(),
            output: Output::new(arguments.format, arguments.spreadsheet_safe),
            has_timer: arguments.timer,
        })
    }

    fn engine<'a>(&'a self, runtime: &'a Runtime, is_query: bool) -> Result<Engine<'a>, Failure> {
        let cluster = self.site.cluster.clone().filter(|_| is_query);
        let connect =
            |cluster| threads::wait_for(move |limits| Ok(Scheduler::connect(&cluster, &limits)));
        let (scheduler, mut settings) = (cluster.map(connect).transpose()?, Vec::new());
        if let Some(Ok(scheduler)) = &scheduler {
            settings.push((
                "datafusion.execution.target_partitions".to_owned(),
                scheduler.slots.to_string(),
            ));
        }
        settings.extend(self.settings.iter().cloned());
        let config = (plan::config(scheduler.is_some(), &settings)?)
            .with_extension(Arc::clone(&self.site))
            .with_extension(Arc::clone(&self.memory.disk));
        let environment =
            TableFile::kept_apart(&self.catalog.files, self.memory.runtime(Spilling::All)?)?;
        let state = plan::state(config, environment, scheduler.is_some());
        Ok(Engine { state, runtime, memory: &self.memory, scheduler, settings })
    }

    fn drop_table(&self, name: &str, may_lack: bool) -> Result<(), Failure> {
        if self.catalog.is_view_or_file(name) {
            return Err(invalid(format_args!("{name:?} is a view or a file, and no set")).into());
        }
        match self.catalog.remove(name) {
            Err(error) if may_lack && error.kind() == ErrorKind::Missing => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    fn show_tables(&self) -> Result<(), Failure> {
        let sets = self.catalog.tables()?;
        let files = self.catalog.files.iter().map(|file| (&*file.name, "file"));
        let views = self.catalog.views.keys().map(|name| (&**name, "view"));
        let all =
            BTreeMap::from_iter(sets.iter().map(|name| (&**name, "set")).chain(files).chain(views));
        let (names, kinds) = all.into_iter().unzip();
        self.output.print(Rows::of_texts(&[("name", names), ("kind", kinds)])?)
    }

    fn execute(&self, part: &Part, runtime: &Runtime) -> Result<Change, Failure> {
        check(&part.statement)?;
        if matches!(&part.statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowTables { .. }))
        {
            return self.show_tables().map(|()| Change::Nothing);
        }
        let is_query = match &part.statement {
            Statement::Statement(inner) => matches!(**inner, ast::Statement::Query(_)),
            _ => true,
        };
        let (engine, catalog) = (self.engine(runtime, is_query)?, &self.catalog);
        let scheduler = engine.scheduler.as_ref().and_then(|scheduler| scheduler.as_ref().ok());
        let mut binder =
            Binder { catalog, state: &engine.state, runtime, scheduler, used: Default::default() };
        let (plan, spellings) = (binder.plan(part)?, &binder.used.spellings);
        match &plan {
            LogicalPlan::Explain(explain) => self.output.print(engine.explain(
                check_query(&explain.plan)?,
                explain.verbose,
                false,
            )?)?,
            LogicalPlan::Analyze(analyze) => self.output.print(engine.explain(
                check_query(&analyze.input)?,
                analyze.verbose,
                true,
            )?)?,
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => {
                let (home, settings, name) =
                    (self.home.as_deref(), &self.settings, &part.target()?);
                Creation {
                    catalog,
                    name,
                    home,
                    settings,
                    used: &binder.used,
                    text: &part.text,
                    table,
                }
                .run(&engine)?;
            }
            LogicalPlan::Ddl(DdlStatement::DropTable(table)) => {
                self.drop_table(&part.target()?, table.if_exists)?
            }
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) => {
                let name = &part.target()?.to_lowercase();
                if catalog.views.contains_key(name) && !view.or_replace {
                    return Err(invalid(format_args!(
                        "there is a view {name:?} already: say CREATE OR REPLACE"
                    ))
                    .into());
                }
                return Ok(Change::View(name.to_owned()));
            }
            LogicalPlan::Ddl(DdlStatement::DropView(view)) => {
                let name = &part.target()?.to_lowercase();
                let is_there = view.if_exists || catalog.views.contains_key(name);
                let absent = || invalid(format_args!("there is no view {name:?}")).into();
                return is_there.then(|| Change::DropView(name.to_owned())).ok_or_else(absent);
            }
            LogicalPlan::Statement(logical_expr::Statement::SetVariable(set)) => {
                plan::config(false, &vec![(set.variable.clone(), set.value.clone())])?;
                return Ok(Change::Setting(set.variable.clone(), set.value.clone()));
            }
            LogicalPlan::DescribeTable(table) => {
                let table =
                    DescribeTable { schema: spellings.restored(&table.schema), ..table.clone() };
                self.output.print(engine.run(&LogicalPlan::DescribeTable(table))?)?;
            }
            query => self.output.print(engine.run(check_query(query)?)?.respelled(spellings))?,
        }
        Ok(Change::Nothing)
    }

    fn run_part(&mut self, part: &Part) -> Result<(), Failure> {
        let (start, runtime) = (Instant::now(), threads::runtime()?);
        let spinner = Spinner::start();
        let change = catch_unwind(AssertUnwindSafe(|| self.execute(part, &runtime)));
        runtime.shutdown_timeout(ENDING_PATIENCE);
        drop(spinner);
        match change.map_err(threads::failure_of)?? {
            Change::Nothing => {}
            Change::View(name) => drop(self.catalog.views.insert(name, part.clone())),
            Change::DropView(name) => drop(self.catalog.views.remove(&name)),
            Change::Setting(name, value) => {
                self.settings.retain(|(own, _)| *own != name);
                self.settings.push((name, value));
            }
        }
        if self.has_timer {
            say(&format!("{:.3} s", start.elapsed().as_secs_f64()));
        }
        Ok(())
    }

    /// Runs none unless all can be parsed, and none after one that fails. Returns whether all have run. If not, it has said why.
    pub fn run(&mut self, script: &Script) -> Result<bool, Failure> {
        let Some((tokens, count)) = script.check() else { return Ok(false) };
        for part in script.parts(&tokens) {
            let part = part.map_err(|(failure, _)| failure)?;
            match self.run_part(&part) {
                Ok(()) => {}
                Err(failure) if failure.kind() == ErrorKind::BrokenPipe => return Err(failure),
                Err(failure) => {
                    let is_in_doubt = count > 1 && threads::check_interrupt().is_ok();
                    script.complain(&failure, is_in_doubt.then_some(part.start));
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
