//! The lines of the view.

use pagewell_pager::config::Readable;

use super::{Figures, Process};
use crate::text::{count, plain};

fn row(
    [name, pattern]: [&str; 2],
    [resident, spilled, faults, read, written, stalled]: [String; 6],
) -> String {
    format!(
        "{name:<17}{pattern:<10}{resident:>10}{spilled:>11}{faults:>9}{read:>8}{written:>7}{stalled:>8}"
    )
}

fn cells(figures: Figures) -> [String; 6] {
    let size = |bytes| if bytes == 0 { "0".to_owned() } else { Readable(bytes).to_string() };
    [
        size(figures.resident_bytes),
        size(figures.spilled_bytes),
        count(figures.faults_per_second.round() as u64),
        format!("{:.0}", figures.read_bytes_per_second / 1e6),
        format!("{:.0}", figures.written_bytes_per_second / 1e6),
        format!("{:.0}%", figures.stalled * 100.0),
    ]
}

/// The table of `processes`, with up to `most_sets` sets of each. Only a command can pass 80 columns.
pub fn lines(processes: &[Process], most_sets: usize) -> Vec<String> {
    if processes.is_empty() {
        return vec![
            "No paged process is in sight. One shows while it runs with 4 MiB of heap, to its own user and to root."
                .to_owned(),
        ];
    }
    let mut lines = vec![
        row(["", ""], ["", "", "faults", "read", "write", ""].map(str::to_owned))
            .trim_end()
            .to_owned(),
        row(
            ["set", "pattern"],
            ["resident", "spilled", "/s", "MB/s", "MB/s", "stalled"].map(str::to_owned),
        ),
    ];
    for process in processes {
        let Process { pid, backend, compressed_bytes, ref sets, .. } = *process;
        let tier = if compressed_bytes > 0 {
            format!(", {} compressed", Readable(compressed_bytes))
        } else {
            String::new()
        };
        lines.push(format!(
            "{pid} ({backend}, budget {}{tier}) {}",
            Readable(process.budget_bytes),
            plain(&process.command)
        ));
        lines.push(row(["  all", ""], cells(process.figures)));
        lines.extend(
            sets.iter()
                .take(most_sets)
                .map(|set| row([&format!("  {}", set.name), set.pattern], cells(set.figures))),
        );
        if sets.len() > most_sets && most_sets > 0 {
            lines.push(format!("  and {} smaller", sets.len() - most_sets));
        }
    }
    lines
}
