//! The page. It has no script and loads nothing, and all text from outside goes through [`Markup`].

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use hdrhistogram::Histogram;
use pagewell_pager::config::{Backend, Readable};

use super::chart::{Axis, Chart, heat_map};
use super::code::Call;
use super::counters::Reading;
use super::timeline::Point;
use super::{Profile, Run};
use crate::text::{Markup, count, time};

const MOST_SITES: usize = 12;
const MOST_BUDGET_ROWS: usize = 9;
/// A longer name of a function is cut.
const MOST_NAME_LETTERS: usize = 200;
/// A budget is enough if the run takes at most this many times its least.
const ENOUGH: f64 = 1.1;
const STYLES: [&str; 3] = ["first", "second", "third"];
const ORIGIN_NAMES: [&str; 3] = ["From the disk, or compressed", "Still in memory", "New"];

fn table<const N: usize>(
    id: &str,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let row = |cells: [String; N]| format!("<tr><td>{}</td></tr>\n", cells.join("</td><td>"));
    format!(
        "<table id=\"{id}\"><tr><th>{}</th></tr>\n{}</table>",
        headings.join("</th><th>"),
        rows.into_iter().map(row).collect::<String>()
    )
}

fn note(text: &str) -> String {
    format!("<p><small>{text}</small></p>")
}

fn key(names: &[&str]) -> String {
    let entry = |(style, name): (&&str, &&str)| format!("<span class=\"{style}\">━ {name}</span>");
    note(&STYLES.iter().zip(names).map(entry).collect::<Vec<_>>().join(" &nbsp; "))
}

fn rounded(bytes: u64) -> Readable {
    Readable(bytes.next_multiple_of(1 << 20))
}

/// The words as a shell would take them.
fn quoted(words: &[String]) -> String {
    let is_bare = |word: &str| {
        !word.is_empty()
            && word.chars().all(|letter| letter.is_alphanumeric() || "-_./=:,+@%".contains(letter))
    };
    let quote = |word: &String| {
        if is_bare(word) { word.clone() } else { format!("'{}'", word.replace('\'', r"'\''")) }
    };
    words.iter().map(quote).collect::<Vec<_>>().join(" ")
}

fn summary(profile: &Profile, status: ExitStatus) -> String {
    let (Profile { stats, estimate, .. }, seconds) = (profile, profile.length.as_secs_f64());
    let size = |bytes| Readable(bytes).to_string();
    let figures = [
        ("Time", time(seconds)),
        ("Stalled", format!("{:.0}%", 100.0 * (estimate.stalled_seconds() / seconds).min(1.0))),
        ("Budget", size(stats.budget_bytes)),
        ("Peak", size(stats.peak_resident_bytes)),
        ("Heap", size(estimate.heaps.peak_bytes)),
        ("Read", size(stats.read_bytes)),
        ("Written", size(stats.written_bytes)),
        ("Backend", stats.backend.to_owned()),
        (
            "End",
            status.signal().map_or_else(
                || format!("status {}", status.code().unwrap_or(0)),
                |signal| format!("signal {signal}"),
            ),
        ),
    ];
    let partial = if status.success() {
        ""
    } else {
        "<p><b>The command did not succeed, so this may be only a part of its job.</b></p>"
    };
    let dropped = match profile.journal.dropped() {
        [0, 0] => String::new(),
        [faults, samples] => note(&format!(
            "{} faults and {} allocations came too fast to be recorded. Faults on those may be charged to an earlier site.",
            count(faults),
            count(samples)
        )),
    };
    format!(
        "<dl>{}</dl>{partial}{dropped}",
        figures.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).concat()
    )
}

fn budgets(profile: &Profile, run: &Run) -> String {
    let processors = std::thread::available_parallelism().map_or(1, |count| count.get() as u32);
    let (curve, seconds) = (
        profile.estimate.curve(profile.length, run.user_time / processors),
        profile.length.as_secs_f64(),
    );
    let (&(most, least_seconds), heap) = (
        curve.last().expect("it has the run's own budget"),
        Readable(profile.estimate.heaps.peak_bytes),
    );
    let smaller = "For smaller budgets, profile a run with the smallest that you would consider.";
    if !profile.has_faults() {
        return "<p>No fault was seen while the command ran. A process is paged once its heap has 4 MiB.</p>".to_owned();
    }
    if curve.len() == 1 {
        return format!(
            "<p>The heap had at most <b>{heap}</b>, which fits the budget. More would not help.</p>{}",
            note(smaller)
        );
    }
    let (enough, then) = *curve
        .iter()
        .find(|(_, seconds)| *seconds <= ENOUGH * least_seconds)
        .expect("the last is such a one");
    let mut chart =
        Chart::new(Axis::of_bytes(most as f64), Axis::of_numbers(1.05 * seconds, time), 180.0);
    chart.line(STYLES[0], curve.iter().map(|&(budget, seconds)| (budget as f64, seconds)));
    let step = curve.len().div_ceil(MOST_BUDGET_ROWS).next_power_of_two();
    let rows = curve
        .iter()
        .enumerate()
        .filter(|(index, _)| index % step == 0 || index + 1 == curve.len())
        .map(|(index, &(budget, estimated))| {
            let kind = if index == 0 { "measured" } else { "estimated" };
            [
                if index == 0 { Readable(budget) } else { rounded(budget) }.to_string(),
                format!("<data value=\"{estimated:.3}\">{}</data>", time(estimated)),
                kind.to_owned(),
            ]
        });
    format!(
        "<p>With <b>{}</b> the job would take about <b>{}</b>. More memory would save less than 10%. Its heap had at most {heap}.</p>{}{}{}",
        rounded(enough),
        time(then),
        chart.finish("Run time by budget"),
        table("budgets", ["Budget", "Run time", ""], rows),
        note(&format!(
            "The estimate takes out the waits that each budget would save, so it is too long if paging or other load slowed the computing too. {smaller}"
        )),
    )
}

fn memory(profile: &Profile) -> String {
    let (seconds, budget) = (profile.length.as_secs_f64(), profile.stats.budget_bytes as f64);
    let most =
        budget.max(profile.stats.peak_resident_bytes.max(profile.estimate.heaps.peak_bytes) as f64);
    let mut chart = Chart::new(Axis::of_numbers(seconds, time), Axis::of_bytes(1.05 * most), 220.0);
    let series = |bytes: fn(&Point) -> u64| {
        profile
            .timeline
            .points
            .iter()
            .map(move |point| (point.time.as_secs_f64(), bytes(point) as f64))
    };
    chart.line(STYLES[1], series(|point| point.heap_bytes));
    chart.line(STYLES[0], series(|point| point.resident_bytes));
    chart.line("third limit", [(0.0, budget), (seconds, budget)]);
    chart.finish("Memory over time") + &key(&["In memory", "Heap, in memory and on disk", "Budget"])
}

fn addresses(profile: &Profile) -> String {
    let size = Readable(profile.heat.row_bytes());
    heat_map(&profile.heat, profile.length.as_secs_f64())
        + &note(&format!(
            "Each process has its addresses from the bottom up, {size} to a row, without those that had no fault. A stronger colour means more bytes. A scan is a slope, and random access a band."
        ))
}

fn latencies(profile: &Profile) -> String {
    if profile.backend == Backend::File {
        return "<p>With the <code>file</code> backend the kernel serves the faults, so single ones cannot be timed. \
                The waits on this page come from samples of the threads' states, and include their time in the kernel.</p>"
            .to_owned();
    }
    // Three steps to each power of ten, from 1 µs to 1 s.
    let border = |step: i32| 10f64.powf(f64::from(step) / 3.0 + 3.0) as u64;
    let between = |all: &Histogram<u64>, step| {
        all.count_between(
            if step == 0 { 0 } else { border(step) },
            if step == 17 { u64::MAX } else { border(step + 1) - 1 },
        )
    };
    let shares = profile.latencies.each_ref().map(|all| {
        (0..18)
            .map(|step| 100.0 * between(all, step) as f64 / all.len().max(1) as f64)
            .collect::<Vec<_>>()
    });
    let marks = (0..=6)
        .map(|power| (f64::from(3 * power), time(10f64.powi(power - 6)).replace(".0", "")))
        .collect();
    let most = shares.iter().flatten().copied().fold(1.0, f64::max);
    let mut chart = Chart::new(
        Axis { start: 0.0, end: 18.0, marks },
        Axis::of_numbers(1.05 * most, |share| format!("{share:.0}%")),
        160.0,
    );
    for (style, shares) in STYLES.iter().zip(shares) {
        chart.line(
            style,
            (0..)
                .zip(shares)
                .flat_map(|(step, share)| [step, step + 1].map(|edge| (f64::from(edge), share))),
        );
    }
    let rows = ORIGIN_NAMES.iter().zip(&profile.latencies).map(|(name, all)| {
        let [median, most_of, nearly_all, longest] = [0.5, 0.9, 0.99, 1.0].map(|quantile| {
            if all.is_empty() {
                "–".to_owned()
            } else {
                time(all.value_at_quantile(quantile) as f64 / 1e9)
            }
        });
        [(*name).to_owned(), count(all.len()), median, most_of, nearly_all, longest]
    });
    chart.finish("Share of faults by their wait")
        + &key(&ORIGIN_NAMES)
        + &table("latencies", ["Page", "Faults", "Median", "90%", "99%", "Longest"], rows)
        + &note(
            "From when the pager hears of a fault until the page is mapped. Waking the threads comes on top.",
        )
}

fn sites(profile: &Profile) -> String {
    let call = |Call { function, place }: &Call| {
        let name: String = function.chars().take(MOST_NAME_LETTERS).collect();
        format!("<code>{}</code> <small>{}</small>", Markup(&name), Markup(place))
    };
    let rows = profile.sites.ranking().into_iter().take(MOST_SITES).map(|(calls, charge)| {
        let stack = if calls.is_empty() {
            "Unknown".to_owned()
        } else {
            calls.iter().map(call).collect::<Vec<_>>().join("<br>")
        };
        [
            stack,
            time(charge.wait.as_secs_f64()),
            count(charge.faults),
            Readable(charge.bytes).to_string(),
        ]
    });
    table("sites", ["Allocated by", "Waited", "Faults", "Mapped again"], rows)
        + &note(
            "The innermost call comes first. “Mapped again” adds up what came back from the disk, each time it did. Small objects are sampled. A function without a symbol shows as its address in its file.",
        )
}

fn counters(readings: &[Reading]) -> String {
    let found =
        || readings.iter().filter_map(|reading| Some((reading, *reading.count.as_ref().ok()?)));
    if let (None, Some(Reading { count: Err(error), .. })) = (found().next(), readings.last()) {
        return format!(
            "<p>This host allows no counters ({}). See <code>kernel.perf_event_paranoid</code>, or the container's seccomp profile.</p>",
            error.kind()
        );
    }
    let notes = [
        (true, "They cover all processes, with the pager's threads."),
        (
            !found().any(|(reading, _)| reading.is_hardware),
            "This host has no hardware counters, so these are the kernel's own.",
        ),
        (
            found().any(|(_, (_, has_kernel))| !has_kernel),
            "This user may not count what happens in the kernel, so that is left out.",
        ),
    ];
    table(
        "counters",
        ["Counter", "Count"],
        found().map(|(reading, (number, _))| [reading.name.to_owned(), count(number)]),
    ) + &note(
        &notes
            .iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, text)| *text)
            .collect::<Vec<_>>()
            .join(" "),
    )
}

pub fn render(profile: &Profile, run: Run) -> String {
    let sections = [
        ("How much memory does it need?", budgets(profile, &run)),
        ("Memory", memory(profile)),
        ("Faults by address", addresses(profile)),
        ("Fault latency", latencies(profile)),
        ("Allocation sites", sites(profile)),
        ("Counters", counters(&run.counters.read())),
    ];
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Pagewell profile</title>\n<style>\n{}</style></head>\n\
         <body><h1>Pagewell profile</h1>\n<pre id=\"command\">{}</pre>\n{}\n{}</body></html>\n",
        include_str!("page.css"),
        Markup(&quoted(&run.command)),
        summary(profile, run.status),
        sections.map(|(title, body)| format!("<h2>{title}</h2>\n{body}\n")).concat(),
    )
}
