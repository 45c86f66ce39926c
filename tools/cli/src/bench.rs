//! `pagewell bench`.

use std::io::{self, Write};
use std::process::Command;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use pagewell_bench::{Bench, Outcome, Unit, Workload};
use pagewell_pager::config::{Readable, Settings, Size};
use pagewell_pager::{Ledger, Tree, choose_backend};

use crate::Result;
use crate::options::Paging;

const DEFAULT_BUDGET_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
#[command(
    after_help = "The budget is 256M unless it is set. The spill folder needs room for twice the data."
)]
pub struct Arguments {
    /// The workloads to run [default: all]
    #[arg(value_name = "NAME", value_parser = workload())]
    workloads: Vec<Workload>,
    /// List the workloads, and run none
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    paging: Paging,
    /// The data is this many times the budget
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u64).range(2..=10_000))]
    times: u64,
    /// How often each workload and its baseline are measured
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u16).range(1..=1_000))]
    rounds: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct WorkerArguments {
    #[arg(value_parser = workload())]
    workload: Workload,
    budget_bytes: u64,
    data_bytes: u64,
}

fn workload() -> impl TypedValueParser<Value = Workload> {
    let named = |name: String| {
        Workload::ALL
            .into_iter()
            .find(|workload| workload.name() == name)
            .expect("it is a possible value")
    };
    PossibleValuesParser::new(Workload::ALL.map(Workload::name)).map(named)
}

pub fn work(arguments: WorkerArguments) -> Result<i32> {
    arguments.workload.serve(
        arguments.budget_bytes,
        arguments.data_bytes,
        io::stdin().lock(),
        io::stdout(),
    )?;
    Ok(0)
}

pub fn main(arguments: Arguments) -> Result<i32> {
    let mut out = io::stdout();
    if arguments.list {
        list(arguments.json)?;
        return Ok(0);
    }
    let config = arguments.paging.resolve(Settings {
        memory: Some(Size::Bytes(DEFAULT_BUDGET_BYTES)),
        ..Settings::default()
    })?;
    let backend = choose_backend(&config)?.name();
    let tree = Tree::new(true)?;
    let variables = crate::run::environment(&config, &tree)?;
    let (budget_bytes, data_bytes) =
        (config.budget_bytes, config.budget_bytes.saturating_mul(arguments.times));
    let failed = |error: io::Error| format!("the benchmark failed: {error}");
    let mut bench = Bench::prepare(&config, data_bytes, arguments.rounds.into()).map_err(failed)?;
    if !arguments.json {
        writeln!(
            out,
            "{} of data in a budget of {}, with the {backend} backend; medians of {} rounds\n",
            Readable(data_bytes),
            Readable(budget_bytes),
            arguments.rounds
        )?;
        writeln!(
            out,
            "{}",
            row([
                "workload",
                "measured",
                "disk's limit",
                "ratio (spread)",
                "peak",
                "read",
                "written"
            ]
            .map(str::to_owned))
        )?;
    }
    let (ledger, mut outcomes) = (Ledger::join(&tree, budget_bytes).map_err(failed)?, Vec::new());
    for &workload in
        if arguments.workloads.is_empty() { &Workload::ALL[..] } else { &arguments.workloads }
    {
        let mut worker = Command::new(std::env::current_exe()?);
        worker.args([
            "bench-worker",
            workload.name(),
            &budget_bytes.to_string(),
            &data_bytes.to_string(),
        ]);
        for (name, value) in &variables {
            worker.env_remove(name).envs(value.as_ref().map(|value| (name, value)));
        }
        let outcome = bench.run(workload, worker, &ledger).map_err(failed)?;
        if !arguments.json {
            writeln!(out, "{}", row(cells(&outcome)))?;
        }
        outcomes.push(outcome);
    }
    ledger.leave();
    if arguments.json {
        let report = serde_json::json!({"backend": backend, "budget_bytes": budget_bytes, "data_bytes": data_bytes, "rounds": arguments.rounds, "workloads": outcomes});
        writeln!(out, "{report}")?;
    }
    Ok(0)
}

fn list(json: bool) -> io::Result<()> {
    if json {
        let entry = |workload: Workload| serde_json::json!({"name": workload.name(), "description": workload.description()});
        return writeln!(
            io::stdout(),
            "{}",
            serde_json::json!({"workloads": Workload::ALL.map(entry)})
        );
    }
    Workload::ALL.into_iter().try_for_each(|workload| {
        writeln!(io::stdout(), "{:<13} {}", workload.name(), workload.description())
    })
}

fn cells(outcome: &Outcome) -> [String; 7] {
    let figure = |value: f64| match outcome.unit {
        Unit::BytesPerSecond => format!("{:.2} GB/s", value / 1e9),
        Unit::SecondsPerMiss => format!("{:.0} µs/miss", value * 1e6),
    };
    let ratio = outcome.ratio;
    [
        outcome.name.to_owned(),
        figure(outcome.measured.median),
        figure(outcome.limit.median),
        format!("{:.2} ({:.2}-{:.2})", ratio.median, ratio.least, ratio.most),
        Readable(outcome.peak_resident_bytes).to_string(),
        Readable(outcome.read_bytes.median as u64).to_string(),
        Readable(outcome.written_bytes.median as u64).to_string(),
    ]
}

fn row([name, measured, limit, ratio, peak, read, written]: [String; 7]) -> String {
    format!("{name:<13}{measured:>12}{limit:>14}{ratio:>19}{peak:>11}{read:>11}{written:>11}")
}
