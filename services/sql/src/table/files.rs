//! The tables of `--table`. Parquet is read where it is, and anything else is loaded into a temporary set.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::plan_err;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::execution::cache::cache_manager::CacheManagerConfig;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::logical_expr::{LogicalPlanBuilder, ident};
use datafusion::object_store::{self, ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use pagewell_cache::Cache;
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cache::internal::{is_url, load};
use pagewell_cluster::internal::invalid;
use pagewell_rpc::lock;
use pagewell_sets::files::{LoadOptions, Loaded};
use pagewell_sets::internal::{Context, error, real_path};
use pagewell_sets::{Node, Set};
use tokio::runtime::Runtime;
use url::Url;

use super::{Provider, Source, Table};
use crate::error::{Failure, say};
use crate::spelling::folded;
use crate::threads::{finish, wait_for};

const PARQUET_MARK: &[u8; 4] = b"PAR1";
const STANDARD_INPUT: &str = "-";

#[derive(Clone)]
pub struct TableFile {
    pub name: String,
    /// An absolute path, a URL, or the standard input.
    pub source: PathBuf,
    /// For an object. All share one, and so its bounds.
    cache: Option<Cache>,
    loaded: Arc<Mutex<Option<Set>>>,
}

/// A table, and its columns as the file spells them.
type Opened = (Arc<dyn TableProvider>, SchemaRef);

enum Shape {
    Parquet(Url),
    Folder(Url),
    Other,
}

/// A message of the loader, whose advice can name a flag.
fn advised(message: &str) -> String {
    let rest = if message.contains(" --") {
        " (a flag of `pagewell set load`, which makes a set of the file)"
    } else {
        ""
    };
    format!("{message}{rest}")
}

fn has_leaf(schema: &Schema, test: fn(&DataType) -> bool) -> bool {
    schema.flattened_fields().iter().any(|field| test(field.data_type()))
}

/// Those that folders such as `year=2026` stand for, unless the files have them too. One of whole numbers has that type.
fn folder_columns(
    url: &ListingTableUrl,
    files: &[ObjectMeta],
    schema: &Schema,
) -> Result<Vec<(String, DataType)>, DataFusionError> {
    let pairs = |file: &ObjectMeta| {
        let parts = file.location.prefix_match(url.prefix()).into_iter().flatten();
        let pair = |part: &str| {
            part.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()))
        };
        let mut pairs = Vec::from_iter(parts.map(|part| pair(part.as_ref())));
        pairs.pop();
        Vec::from_iter(pairs.into_iter().map_while(|pair| pair))
    };
    let all = Vec::from_iter(files.iter().map(pairs));
    let Some(first) = all.first() else { return Ok(Vec::new()) };
    // The engine would pass over a file that lacks one.
    if all.iter().any(|own| own.iter().map(|pair| &pair.0).ne(first.iter().map(|pair| &pair.0))) {
        return plan_err!("the files below {url} lie in folders of different columns");
    }
    if first.iter().any(|(name, _)| schema.field_with_name(name).is_ok()) {
        return Ok(Vec::new());
    }
    let is_number = |text: &str| text.parse::<i64>().is_ok_and(|number| number.to_string() == text);
    let column = |(index, (name, _)): (usize, &(String, String))| {
        (
            name.clone(),
            if all.iter().all(|own| is_number(&own[index].1)) {
                DataType::Int64
            } else {
                DataType::Utf8
            },
        )
    };
    Ok(first.iter().enumerate().map(column).collect())
}

impl TableFile {
    /// Each is read once a statement names it.
    pub fn all(
        tables: &[(String, PathBuf)],
        flags: &CacheFlags,
    ) -> pagewell_sets::Result<Vec<Self>> {
        let has_objects = tables.iter().any(|(_, source)| is_url(source.as_ref()));
        let shared = has_objects.then(|| flags.clone().build(None)).transpose()?;
        let mut files: Vec<Self> = Vec::new();
        for (name, source) in tables {
            if files.iter().any(|file| file.name == *name) {
                return Err(invalid(format_args!("--table gives the name {name:?} twice")));
            }
            let cache = shared.clone().filter(|_| is_url(source.as_ref()));
            let source = match cache.is_some() || source == STANDARD_INPUT {
                true => source.to_owned(),
                false => source
                    .metadata()
                    .and_then(|_| std::path::absolute(source))
                    .cannot_be("read", source)?,
            };
            files.push(Self { name: name.clone(), source, cache, loaded: Arc::default() });
        }
        Ok(files)
    }

    /// The engine remembers listings, footers and statistics by a path without its bucket. So if `files`
    /// lie in several buckets, or in one and on this host, it must remember nothing.
    pub fn kept_apart(
        files: &[Self],
        environment: Arc<RuntimeEnv>,
    ) -> Result<Arc<RuntimeEnv>, DataFusionError> {
        let bucket = |file| Self::bucket_and_key(file).map(|(bucket, _)| bucket);
        if files.iter().all(|file| bucket(file) == bucket(&files[0])) {
            return Ok(environment);
        }
        let nothing = CacheManagerConfig::default()
            .with_list_files_cache_limit(0)
            .with_metadata_cache_limit(0)
            .with_file_statistics_cache_limit(0);
        RuntimeEnvBuilder::from_runtime_env(&environment).with_cache_manager(nothing).build_arc()
    }

    /// Refuses a source that would mean something else to another process, or nothing.
    pub fn check_for_workers(&self) -> Result<(), Failure> {
        let path = &self.source;
        if self.cache.is_none() && self.stored_at().is_none() || path.to_str().is_none() {
            return Err(invalid(format_args!(
                "workers cannot read {path:?}, which is a stream or has no UTF-8 path of its own: `pagewell set load` it first"
            ))
            .into());
        }
        Ok(())
    }

    /// The path of its file or folder for any process. A stream has none, nor has a deleted file.
    fn stored_at(&self) -> Option<PathBuf> {
        (self.source != *STANDARD_INPUT).then_some(())?;
        real_path(&self.source).ok().filter(|real| real.is_file() || real.is_dir())
    }

    fn bucket_and_key(&self) -> Option<(&str, &str)> {
        let (_, place) = self.cache.as_ref().and(self.source.to_str())?.split_once("://")?;
        Some(place.split_once('/').unwrap_or((place, "")))
    }

    fn load(&self, node: &Node) -> pagewell_sets::Result<Set> {
        let (mut loaded, new, options) = (lock(&self.loaded), node.temporary(), LoadOptions::new());
        if let Some(set) = &*loaded {
            return Ok(set.clone());
        }
        let outcome = match &self.cache {
            Some(cache) => load(cache, self.source.as_ref(), new, |_| options),
            None if self.source == *STANDARD_INPUT => new.load_from(io::stdin().lock(), &options),
            None => new.load(&self.source, &options),
        };
        let Loaded { set, notes, .. } =
            outcome.map_err(|cause| error(cause.kind(), advised(&cause.to_string())))?;
        notes.iter().for_each(|note| say(&format!("{}: {}", self.name, advised(note))));
        Ok(loaded.insert(set).clone())
    }

    fn shape_of_path(&self) -> Shape {
        let (path, mut head) = (&self.source, [0; PARQUET_MARK.len()]);
        let Some(real) = self.stored_at() else { return Shape::Other };
        let is_parquet = File::open(path).and_then(|mut file| file.read_exact(&mut head)).is_ok()
            && head == *PARQUET_MARK;
        match (Url::from_directory_path(&real), Url::from_file_path(&real)) {
            (Ok(url), _) if path.is_dir() => Shape::Folder(url),
            (_, Ok(url)) if is_parquet => Shape::Parquet(url),
            _ => Shape::Other,
        }
    }

    /// Also lets the engine read the bucket through the cache.
    async fn shape_of_object(&self, cache: &Cache, state: &SessionState) -> Result<Shape, Failure> {
        let wrong = || invalid(format_args!("{:?} is no s3://BUCKET/KEY", self.source));
        let (bucket, key) = self.bucket_and_key().ok_or_else(wrong)?;
        let (root, environment) = (format!("s3://{bucket}"), state.runtime_env());
        let mut url = Url::parse(&root).map_err(|_| wrong())?;
        // A statement has one view of a bucket, which holds each object to the version that it has met first.
        let store = match environment.object_store_registry.get_store(&url) {
            Ok(store) => store,
            Err(_) => Arc::new(cache.object_store(&root)?.frozen()),
        };
        environment.register_object_store(&url, Arc::clone(&store));
        let path = object_store::path::Path::parse(key).map_err(|_| wrong())?;
        url.path_segments_mut().map_err(|()| wrong())?.clear().extend(key.split_terminator('/'));
        let head = match key.is_empty() || key.ends_with('/') {
            true => None,
            false => Some(store.get_range(&path, 0..PARQUET_MARK.len() as u64).await),
        };
        Ok(match head {
            Some(Ok(head)) if head == PARQUET_MARK[..] => Shape::Parquet(url),
            None | Some(Err(object_store::Error::NotFound { .. })) => {
                url.path_segments_mut().map_err(|()| wrong())?.pop_if_empty().push("");
                Shape::Folder(url)
            }
            // Loading it says what is wrong.
            Some(_) => Shape::Other,
        })
    }

    /// Nothing if there is no file, or if the engine's decoder would change a value: it wraps Spark's timestamps, and drops an interval's months.
    async fn listed(
        url: Url,
        ending: &str,
        state: &SessionState,
    ) -> Result<Option<ListingTable>, DataFusionError> {
        let url = ListingTableUrl::try_new(url, None)?;
        let mut files = Vec::new();
        if url.is_collection() {
            let store = state.runtime_env().object_store(&url)?;
            files = url.list_all_files(state, &*store, ending).await?.try_collect().await?;
            if files.is_empty() {
                return Ok(None);
            }
        }
        let options = |unit: Option<&str>| {
            let mut settings = state.default_table_options().parquet;
            settings.global.coerce_int96 = unit.map(str::to_owned);
            ListingOptions::new(Arc::new(ParquetFormat::new().with_options(settings)))
                .with_file_extension(ending)
        };
        let schema = options(None).infer_schema(state, &url).await?;
        if schema.fields().is_empty()
            || has_leaf(&schema, |kind| matches!(kind, DataType::Interval(_)))
            || has_leaf(&schema, |kind| matches!(kind, DataType::Timestamp(..)))
                && options(Some("us")).infer_schema(state, &url).await? != schema
        {
            return Ok(None);
        }
        let columns = folder_columns(&url, &files, &schema)?;
        let config = ListingTableConfig::new(url)
            .with_listing_options(options(None).with_table_partition_cols(columns))
            .with_schema(schema);
        ListingTable::try_new(config).map(Some)
    }

    fn with_folded_names(table: ListingTable) -> Result<Opened, Failure> {
        let stored = table.schema();
        let own = folded(&stored);
        let pairs =
            || stored.fields().iter().zip(own.fields()).map(|(old, new)| (old.name(), new.name()));
        if pairs().all(|(old, new)| old == new) {
            return Ok((Arc::new(table), stored));
        }
        let scan = LogicalPlanBuilder::scan("file", provider_as_source(Arc::new(table)), None)?;
        let plan = scan.project(pairs().map(|(old, new)| ident(old).alias(new)))?.build()?;
        Ok((Arc::new(ViewTable::new(plan, None)), stored))
    }

    /// A folder's URL gets the slash by which a job tells it from an object's.
    pub fn open(
        &mut self,
        node: &Node,
        state: &SessionState,
        runtime: &Runtime,
    ) -> Result<Opened, Failure> {
        let shape = match &self.cache {
            Some(cache) => finish(runtime, self.shape_of_object(cache, state))?,
            None => self.shape_of_path(),
        };
        match shape {
            Shape::Folder(url) => {
                return match finish(runtime, Self::listed(url, ".parquet", state))? {
                    Some(table) => {
                        if self.cache.is_some() {
                            self.source.push("");
                        }
                        Self::with_folded_names(table)
                    }
                    None => Err(invalid(format_args!(
                        "{:?} is no file, and no folder of .parquet files without intervals and INT96 timestamps",
                        self.source
                    ))
                    .into()),
                };
            }
            Shape::Parquet(url) => {
                if let Ok(Some(table)) = finish(runtime, Self::listed(url, "", state)) {
                    return Self::with_folded_names(table);
                }
            }
            Shape::Other => {}
        }
        let (file, node) = (self.clone(), node.clone());
        let table =
            Table::new(&self.name, Source::Pool(vec![wait_for(move |_| file.load(&node))?]))?;
        let stored = Arc::clone(&table.stored);
        Ok((Arc::new(Provider(Arc::new(table.profiled(|_| None)))), stored))
    }
}
