//! What the names in a statement stand for: a view, or else a file of `--table`, or else a set.
//!
//! Each statement opens them anew, and keeps them as they were then.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::datasource::ViewTable;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cluster::Cluster;
use pagewell_cluster::internal::invalid;
use pagewell_lineage::Task;
use pagewell_lineage::internal::{output, outputs};
use pagewell_sets::internal::{self, missing};
use pagewell_sets::{ErrorKind, Kind, Node, Result, Set};
use tokio::runtime::Runtime;

use crate::cluster::Scheduler;
use crate::error::Failure;
use crate::script::Part;
use crate::spelling::Spellings;
use crate::syntax;
use crate::table::{Provider, Source, Table, TableFile};
use crate::threads::finish;

const MOST_VIEW_DEPTH: usize = 64;

/// Where the sets are.
pub enum Place {
    Embedded,
    Cluster(Cluster),
    /// They are the inputs of the job that this process is.
    Task(Task),
}

pub struct Catalog {
    /// The embedded one, or else one only for files.
    pub node: Node,
    pub place: Place,
    pub files: Vec<TableFile>,
    pub cache: CacheFlags,
    /// The statements that have made them.
    pub views: BTreeMap<String, Part>,
}

/// What a statement has been found to read.
#[derive(Default)]
pub struct Used {
    pub sets: BTreeSet<String>,
    pub files: BTreeMap<String, TableFile>,
    /// Their statements, each after those that it needs.
    pub views: Vec<String>,
    pub spellings: Spellings,
    /// The name that each table of the engine has been opened by.
    names: BTreeMap<String, String>,
}

pub struct Binder<'a> {
    pub catalog: &'a Catalog,
    pub state: &'a SessionState,
    pub runtime: &'a Runtime,
    pub scheduler: Option<&'a Scheduler>,
    pub used: Used,
}

/// An input's partitions, or a copy of them if their types differ.
fn parts_of(task: &Task, name: &str) -> Result<Vec<Set>> {
    let input = task.input(name)?;
    let (schema, parts) = (input.schema()?, input.partitions());
    if !parts.is_empty() && parts.iter().all(|part| part.schema().is_ok_and(|own| own == schema)) {
        return Ok(parts.to_vec());
    }
    let draft = task.node().temporary().begin_table(schema)?;
    let mut writer = draft.writer();
    input.batches()?.try_for_each(|batch| writer.push(&batch?))?;
    drop(writer);
    Ok(vec![draft.commit()?])
}

/// The one of `names` that is `wanted`, or that alone differs from it only in case.
fn spelled<'a>(
    wanted: &str,
    names: impl Iterator<Item = &'a String> + Clone,
) -> Option<&'a String> {
    let mut alike = names.clone().filter(|name| name.to_lowercase() == wanted.to_lowercase());
    names
        .into_iter()
        .find(|name| *name == wanted)
        .or_else(|| alike.next().filter(|_| alike.next().is_none()))
}

impl Catalog {
    pub fn open(&self, name: &str) -> Result<Option<Source>> {
        let source = internal::check_name(name).and_then(|()| match &self.place {
            Place::Embedded => self.node.open(name).map(|set| Source::Pool(vec![set])),
            Place::Cluster(cluster) => match output(cluster, name)? {
                Some(set) => Ok(Source::Output(set.into())),
                None => cluster.open(name).map(Source::Cluster),
            },
            Place::Task(task) if task.inputs().any(|own| own == name) => {
                parts_of(task, name).map(Source::Pool)
            }
            Place::Task(_) => Err(missing(name)),
        });
        match source {
            Err(error) if error.kind() == ErrorKind::Missing => Ok(None),
            source => source.map(Some),
        }
    }

    /// The names of the sets that are tables.
    pub fn tables(&self) -> Result<Vec<String>> {
        let sets: Vec<(String, Kind)> = match &self.place {
            Place::Embedded => self
                .node
                .list()?
                .sets
                .into_iter()
                .filter_map(|set| Some((set.name?, set.kind)))
                .collect(),
            Place::Cluster(cluster) => {
                let made = outputs(cluster)?.into_iter().map(|set| (set.name, set.kind));
                cluster.list()?.into_iter().map(|set| (set.name, set.kind)).chain(made).collect()
            }
            Place::Task(task) => task.inputs().map(|name| (name.to_owned(), Kind::Table)).collect(),
        };
        Ok(sets
            .into_iter()
            .filter(|(_, kind)| *kind == Kind::Table)
            .map(|(name, _)| name)
            .collect())
    }

    pub fn is_view_or_file(&self, name: &str) -> bool {
        self.views.contains_key(name) || self.files.iter().any(|file| file.name == name)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        match &self.place {
            Place::Cluster(cluster) => cluster.remove(name),
            _ => self.node.remove(name),
        }
    }
}

impl Binder<'_> {
    fn schema(&self) -> Arc<dyn SchemaProvider> {
        self.state.schema_for_ref("any").expect("a state has a default schema")
    }

    fn set(&mut self, name: &str) -> Result<Option<Table>> {
        let (name, source) = match self.catalog.open(name)? {
            Some(source) => (name.to_owned(), Some(source)),
            None => match spelled(name, self.catalog.tables()?.iter()) {
                Some(name) => (name.clone(), self.catalog.open(name)?),
                None => return Ok(None),
            },
        };
        let table = source.map(|source| Table::new(&name, source)).transpose()?;
        self.used.sets.insert(name);
        table.iter().for_each(|table| self.used.spellings.note_table(&table.stored));
        Ok(table.map(|table| table.profiled(|partition| self.scheduler?.profile(partition))))
    }

    fn table(
        &mut self,
        name: &str,
        depth: usize,
    ) -> Result<Option<Arc<dyn TableProvider>>, Failure> {
        let catalog = self.catalog;
        if let Some(view) = spelled(name, catalog.views.keys()).map(|name| &catalog.views[name]) {
            if depth >= MOST_VIEW_DEPTH {
                return Err(invalid(format_args!("the view {name:?} is made of itself, or of more than {MOST_VIEW_DEPTH} levels of views")).into());
            }
            // Its places are in another text.
            let plan = self.plan_at(view, depth + 1).map_err(pagewell_sets::Error::from)?;
            let LogicalPlan::Ddl(DdlStatement::CreateView(made)) = plan else {
                unreachable!("it has made a view")
            };
            self.used.views.push(view.text.clone());
            return Ok(Some(Arc::new(ViewTable::new(
                Arc::unwrap_or_clone(made.input),
                made.definition,
            ))));
        }
        let own = spelled(name, catalog.files.iter().map(|file| &file.name));
        if let Some(file) = catalog.files.iter().find(|file| Some(&file.name) == own) {
            let mut file = file.clone();
            let (table, stored) = file.open(&catalog.node, self.state, self.runtime)?;
            self.used.files.insert(file.name.clone(), file);
            self.used.spellings.note_table(&stored);
            return Ok(Some(table));
        }
        Ok(self.set(name)?.map(|table| Arc::new(Provider(Arc::new(table))) as _))
    }

    /// As they are written. What it makes or drops is not among them.
    fn names_read_by(&self, part: &Part) -> Result<Vec<String>, Failure> {
        let own = |query: &ast::Query| {
            Statement::Statement(ast::Statement::Query(query.clone().into()).into())
        };
        let reading = match syntax::core(&part.statement) {
            Some(
                ast::Statement::CreateTable(ast::CreateTable { query: Some(query), .. })
                | ast::Statement::CreateView(ast::CreateView { query, .. }),
            ) => own(query),
            Some(ast::Statement::Drop { .. }) => return Ok(Vec::new()),
            _ => part.statement.clone(),
        };
        // This leaves out those of WITH.
        let (references, mut names) = (self.state.resolve_table_references(&reading)?, Vec::new());
        let is_table =
            |name: &String| references.iter().any(|own| own.table() == name.to_lowercase());
        if let Some(statement) = syntax::core(&reading) {
            let _ = ast::visit_relations(statement, |name| {
                names.extend(part.name(name).ok().filter(is_table));
                ControlFlow::<()>::Continue(())
            });
        }
        if references.iter().any(|own| own.schema() == Some("information_schema")) {
            let files = self.catalog.files.iter().map(|file| &file.name);
            let all = files.chain(self.catalog.views.keys()).cloned().chain(self.catalog.tables()?);
            let mut taken = BTreeSet::from_iter(names.iter().map(|name| name.to_lowercase()));
            names.extend(all.filter(|name| taken.insert(name.to_lowercase())));
        }
        Ok(names)
    }

    fn plan_at(&mut self, part: &Part, depth: usize) -> Result<LogicalPlan, Failure> {
        self.used.spellings.note_statement(&part.quoted);
        for name in self.names_read_by(part)? {
            let key = name.to_lowercase();
            match self.used.names.get(&key) {
                Some(other) if *other == name => {}
                Some(other)
                    if self.catalog.open(other)?.and(self.catalog.open(&name)?).is_some() =>
                {
                    return Err(invalid(format_args!(
                        "{other:?} and {name:?} differ only in case: rename one"
                    ))
                    .into());
                }
                Some(_) => {}
                None => {
                    let Some(table) = self.table(&name, depth)? else { continue };
                    self.schema().register_table(key.clone(), table)?;
                    self.used.names.insert(key, name);
                }
            }
        }
        finish(self.runtime, self.state.statement_to_plan(part.statement.clone()))
    }

    pub fn plan(&mut self, part: &Part) -> Result<LogicalPlan, Failure> {
        self.plan_at(part, 0)
    }
}
