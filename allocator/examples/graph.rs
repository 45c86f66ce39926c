//! A graph of links that grows by a batch a day, with a snapshot a day, and a search on any of those.
//!
//! ```text
//! graph add STORE DAY < LINKS       each line has two names, with a tab or spaces between them
//! graph path STORE DAY FROM TO      the shortest way on that day
//! graph invent NUMBER               the links of that day of a made-up encyclopaedia
//! ```

use std::collections::VecDeque;
use std::error::Error;
use std::io::{self, BufRead, Write};
use std::process::ExitCode;

use pagewell::persistent::{self, ErrorKind, Heap, Map, Store, Text, Vector};

#[global_allocator]
static HEAP: pagewell::Allocator = pagewell::Allocator::new();

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pagewell::stored! {
    /// Pages are numbered in the order that they came.
    struct Graph {
        numbers: Map<Text, u32>,
        links: Vector<Vector<u32>>,
    }
}

impl Graph {
    fn new(heap: &mut Heap) -> persistent::Result<Self> {
        Ok(Self { numbers: Map::new(heap)?, links: Vector::new(heap)? })
    }

    fn number(self, heap: &mut Heap, name: &str) -> persistent::Result<u32> {
        if let Some(number) = self.numbers.get(heap, name)? {
            return Ok(number);
        }
        let (number, links) = (self.links.len(heap)? as u32, Vector::new(heap)?);
        self.links.push(heap, links)?;
        self.numbers.insert(heap, name, number).map(|_| number)
    }
}

fn add(store: &str, day: &str) -> Result<()> {
    let store = Store::open_or_create(store)?;
    let region = match store.open_region("graph") {
        Err(error) if error.kind() == ErrorKind::Missing => store.create_region("graph", 0),
        region => region,
    };
    let mut heap = Heap::new(region?)?;
    let graph = heap.root_or_insert("graph", Graph::new)?;
    for (number, line) in (1..).zip(io::stdin().lock().lines()) {
        let line = line?;
        let line = line.trim_start_matches('\u{feff}').trim();
        if line.is_empty() {
            continue;
        }
        let names = line.split_once('\t').or_else(|| line.split_once(' '));
        let (from, to) = names.ok_or_else(|| format!("line {number} does not have two names"))?;
        let (from, to) =
            (graph.number(&mut heap, from.trim())?, graph.number(&mut heap, to.trim())?);
        graph.links.as_slice(&heap)?[from as usize].push(&mut heap, to)?;
    }
    heap.snapshot(day)?;
    Ok(writeln!(io::stdout(), "{day}: {} pages", graph.links.len(&heap)?)?)
}

fn path(store: &str, day: &str, from: &str, to: &str) -> Result<()> {
    let heap = Heap::read_only(Store::open(store)?.open_snapshot(day)?)?;
    let graph: Graph = heap.root("graph")?.ok_or("that is no graph")?;
    let number = |name| -> Result<u32> {
        Ok(graph
            .numbers
            .get(&heap, name)?
            .ok_or_else(|| format!("there was no {name:?} on that day"))?)
    };
    let (from, to, links) = (number(from)?, number(to)?, graph.links.as_slice(&heap)?);
    let (mut came_from, mut queue) = (vec![None; links.len()], VecDeque::from([from]));
    while let Some(page) = queue.pop_front().filter(|&page| page != to) {
        for &next in links[page as usize].as_slice(&heap)? {
            if next != from && came_from[next as usize].is_none() {
                came_from[next as usize] = Some(page);
                queue.push_back(next);
            }
        }
    }
    let way: Vec<u32> = std::iter::successors(Some(to), |&page| came_from[page as usize]).collect();
    if way.last() != Some(&from) {
        return Err("there was no way on that day".into());
    }
    let names = graph.numbers.keys(&heap)?;
    way.iter().rev().try_for_each(|&page| {
        Ok(writeln!(io::stdout(), "{:?}", names[page as usize].as_str(&heap)?)?)
    })
}

/// Each day brings 20,000 pages with 20 links to older ones, and 2,000 links from older ones to those.
/// A page's chance of such an edit falls in proportion to its age.
fn invent(day: u32) -> Result<()> {
    const DAILY_PAGES: u64 = 20_000;
    let (mut random, mut out) =
        (fastrand::Rng::with_seed(day.into()), io::BufWriter::new(io::stdout().lock()));
    let new = u64::from(day) * DAILY_PAGES..(u64::from(day) + 1) * DAILY_PAGES;
    for page in new.clone() {
        (0..20).try_for_each(|_| writeln!(out, "page{page} page{}", random.u64(..=page)))?;
    }
    for _ in 0..2_000 {
        let age = (new.end as f64).powf(random.f64()) as u64;
        writeln!(out, "page{} page{}", new.end - age, random.u64(new.clone()))?;
    }
    Ok(out.flush()?)
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let result =
        match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["add", store, day] => add(store, day),
            ["path", store, day, from, to] => path(store, day, from, to),
            ["invent", day] => day.parse().map_err(Into::into).and_then(invent),
            _ => Err("usage: graph add STORE DAY < LINKS | path STORE DAY FROM TO | invent NUMBER"
                .into()),
        };
    result.map_or_else(
        |error| {
            eprintln!("graph: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
