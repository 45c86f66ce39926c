//! Statements, files and formats, without a cluster.

use super::*;
use crate::cluster::cache::server::Server;
use crate::product::harness::{has, program};
use crate::product::terminal::Terminal;

const ENDLESS: &str = "select count(*) from generate_series(1, 1000000000000) where value % 7 = 9";

fn with_prices() -> Local {
    let local = Local::without_cluster();
    fs::write(
        local.path("p.csv"),
        "Name;Price;day\r\nTea;1,50;31.01.2025\r\n\"a,\x1b[2J\";;01.02.2025\r\n",
    )
    .unwrap();
    local.run("set load --home home p p.csv").quietly_or_noted();
    local
}

impl Ended {
    #[track_caller]
    fn quietly_or_noted(self) -> String {
        assert!(self.status.success(), "{self:#?}");
        self.stdout
    }
}

#[test]
fn the_program_says_how_it_is_installed() {
    pagewell("sql")
        .args(["select 1"])
        .env("PATH", "/nowhere")
        .finish()
        .said(1, "cargo install --locked --path services/sql");
}

#[test]
fn tpch_has_duckdbs_answers() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let local = Local::without_cluster();
    local.load_tpch();
    local.agrees("", &tpch());
}

#[test]
fn every_kind_of_join_is_right() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let local = Local::without_cluster();
    local.load_pairs(20_000, 200);
    local.agrees("", &JOINS.map(str::to_owned));
}

#[test]
fn no_answer_depends_on_the_pages_that_are_sampled() {
    require_sql!();
    let local = Local::without_cluster();
    // Only the middle has values above 100, and they fall.
    let value = |row: u64| if (9000..9500).contains(&row) { 10_000 - row } else { row % 100 + 1 };
    let rows = String::from_iter((0..20_000).map(|row| format!("{},{row}\n", value(row))));
    fs::write(local.path("t.csv"), format!("x,y\n{rows}")).unwrap();
    local.run("set load --home home --page-size 16K t t.csv").said(0, "loaded");
    assert_eq!(
        local.sql("", "select x from t where x >= 100 order by x desc limit 2"),
        "x\n1000\n999\n"
    );
    assert_eq!(
        local.sql("", "select count(distinct x) a, count(distinct y) b from t where x > 100"),
        "a,b\n500,500\n"
    );
    assert_eq!(
        local.sql("", "select min(x) a, max(x) b, count(*) n from t"),
        "a,b,n\n1,1000,20000\n"
    );
}

#[test]
fn each_format_keeps_text_as_text() {
    require_sql!();
    let (local, query) = (with_prices(), "select name, PRICE, day from P");
    assert_eq!(
        local.sql("", query),
        "Name,Price,day\nTea,1.50,2025-01-31\n\"a,\x1b[2J\",,2025-02-01\n"
    );
    let print = |format: &str, query: &str| {
        local.job(&format!("sql --home home --format {format}")).args([query]).finish().quietly()
    };
    let rows = serde_json::json!([
        {"Name": "Tea", "Price": 1.5, "day": "2025-01-31"}, {"Name": "a,\x1b[2J", "Price": null, "day": "2025-02-01"}
    ]);
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&print("json", query).stdout).unwrap(),
        rows
    );
    assert_eq!(print("json", "select * from p where false").json(), serde_json::json!([]));
    let table =
        "Name        | Price\n------------+------\nTea         |  1.50\na,\\u{1b}[2J |  NULL\n";
    assert_eq!(print("table", "select name, price from p").stdout, table);
    assert_eq!(local.sql("", "select 0.06 - 0.01 = 0.05 a, 1e300 > 1 b"), "a,b\ntrue,true\n");
}

#[test]
fn names_match_in_any_case_and_keep_their_own() {
    require_sql!();
    let local = with_prices();
    fs::write(local.path("l.csv"), "name,Größe,GRÖSSE,größe\nTea,1,2,3\n").unwrap();
    for (query, answer) in [
        ("select Price, größe_2 from p natural join l", "Price,größe_2\n1.50,3\n"),
        ("select GRÖßE from p join l using (NAME)", "Größe\n1\n"),
        (
            "select count(*) \"N\" from l where exists (select 1 from p where name != 'Tea')",
            "N\n1\n",
        ),
        (
            "-- A comment\ncreate table \"P\" as select 7 \"Seven\"; select * from \"P\"",
            "Seven\n7\n",
        ),
        ("show tables", "name,kind\nP,set\nl,file\np,set\n"),
        ("drop table \"P\"; select count(*) n from P", "n\n2\n"),
    ] {
        assert_eq!(local.sql("--table l=l.csv", query), answer, "{query}");
    }
    for (query, words) in [
        ("select price from p, (select 1 as price) z", "ambiguous"),
        ("select 1 except all select 1", "miscounts"),
        ("select true is distinct from false and false", "in brackets"),
        ("select * from p where (1 in (select price from p)) is null", "use EXISTS"),
        ("select sum(name) from p", "No function matches"),
    ] {
        let ended = local.statement("", query).finish();
        assert!(ended.status.code() == Some(1) && ended.stderr.contains(words), "{ended:#?}");
    }
}

#[test]
fn an_error_points_at_its_place() {
    require_sql!();
    let local = with_prices();
    for (query, words, mark) in [
        (
            "select 1;\nselect 'é', cost from p",
            "line 2, column 13: column 'cost' not found",
            "  select 'é', cost from p\n              ^\n",
        ),
        ("select * from q", "line 1, column 15: table 'q' not found", "\n                ^\n"),
        ("select 1 +* 2", "line 1, column 11: Expected", "\n            ^\n"),
        ("select 'open", "line 1, column 8: Unterminated", "\n         ^\n"),
    ] {
        let ended = local.statement("", query).finish();
        assert!(
            ended.status.code() == Some(1)
                && ended.stderr.contains(words)
                && ended.stderr.ends_with(mark),
            "{ended:#?}"
        );
    }
    local.statement("", " ").finish().said(1, "no statement");
    assert_eq!(local.sql("", "/* Old line ends */ -- and a comment\rselect 1 n\r"), "n\n1\n");
    local.statement("", "insert into p values (1)").finish().said(1, "sets do not change");
    local.statement("--table q=none.csv", "select 1").finish().said(1, "none.csv");
    local.statement("--memory 1,500M", "select 1").finish().said(1, "--memory");
    fs::write(local.path("deep.sql"), format!("select 1{}", "+1".repeat(100_000))).unwrap();
    assert!(local.run("sql --home home -f deep.sql").stderr.contains("more than 1000 operators"));
}

#[test]
fn files_are_tables_wherever_they_lie() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let (local, server) = (with_prices(), Server::start());
    let script = "import duckdb; rows = 'copy (select range N, range % 2 odd from range(1000)) to '\n\
        duckdb.sql(rows + \"'n [1].parquet'\"); duckdb.sql(rows + \"'parts' (format parquet, partition_by odd)\")";
    let mut peer = Job::new(Path::new("python3")).args(["-c", script]);
    peer.command.current_dir(local.0.path());
    peer.finish().quietly();
    let parquet = fs::read(local.path("n [1].parquet")).unwrap();
    ["n 1.parquet", "all/one.parquet"].into_iter().for_each(|key| server.put(key, &parquet));
    server.put("p.csv", fs::read(local.path("p.csv")).unwrap());
    let read = |source: &str, query: &str| {
        let job =
            server.admit(local.statement("", query)).env("PAGEWELL_CACHE_DIR", local.path("cache"));
        job.args([format!("--table=f={source}")]).finish()
    };
    for source in ["n [1].parquet", "parts", "s3://bucket/n 1.parquet", "s3://bucket/all/"] {
        assert_eq!(
            read(source, "select sum(n * odd) s from f where odd = 1").quietly().stdout,
            "s\n250000\n",
            "{source}"
        );
    }
    for source in ["p.csv", "s3://bucket/p.csv"] {
        assert_eq!(read(source, "select sum(price) s from f").quietly_or_noted(), "s\n1.50\n");
    }
    server.fetches();
    read("s3://bucket/n 1.parquet", "select max(n + 1) from f").quietly();
    assert_eq!(server.fetches(), 0);
    let flags = "--cache-dir other --source-bandwidth 1G --table f=s3://bucket/p.csv";
    server.admit(local.statement(flags, "select 1 from f")).finish().quietly_or_noted();
    assert!(server.fetches() == 1 && local.path("other").is_dir());
    fs::write(local.path("cut.parquet"), &parquet[..parquet.len() / 2]).unwrap();
    read("cut.parquet", "select * from f").said(1, "cut.parquet");
}

#[test]
fn files_with_one_path_in_several_places_are_kept_apart() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let (local, server) = (Local::without_cluster(), Server::start());
    // The keys in both buckets are the path on this host, and the files are equally long and old.
    let here = local.0.path().canonicalize().unwrap().join("parts");
    let key = here.strip_prefix("/").unwrap();
    let folders = [here.clone(), server.path("").join(key), server.path("../other").join(key)];
    let script = "import duckdb, os, sys\n\
        for index, folder in enumerate(sys.argv[1:], 1):\n \
        os.makedirs(folder)\n \
        for path in [f'{folder}/{part}.parquet' for part in range(index)]:\n  \
        duckdb.sql(f\"copy (select {index} n) to '{path}'\"); os.utime(path, (1e9, 1e9))";
    Job::new(Path::new("python3")).args(["-c", script]).args(&folders).finish().quietly();
    for (file, sums) in [("", "1,4,9"), ("0.parquet", "1,2,3")] {
        let table =
            |name: &str, place: &str| format!("--table={name}={place}{}/{file}", here.display());
        let query = "select (select sum(n) from a where n = 1) a, (select sum(n) from b where n = 2) b, \
            (select sum(n) from c where n = 3) c";
        let job = server.admit(local.statement("--cache-dir cache", query));
        let job = job.args([table("a", ""), table("b", "s3://bucket"), table("c", "s3://other")]);
        assert_eq!(job.finish().quietly().stdout, format!("a,b,c\n{sums}\n"));
    }
}

#[test]
fn a_table_that_is_created_has_its_query_as_its_lineage() {
    require_sql!();
    let local = with_prices();
    local.sql("", "create view v as select name, '{in:x}' t from p; create table c as select * from v where name = 'Tea'");
    assert_eq!(local.run("set cat c --home home").quietly().stdout, "Name,t\nTea,{in:x}\n");
    let lineage = local.run("job lineage c --home home --json").quietly().json();
    assert!(
        lineage.to_string().contains("create table c as select * from v")
            && lineage["sets"].as_array().unwrap().len() == 2,
        "{lineage}"
    );
    local.statement("", "drop table staging.c").finish().said(1, "double quotes");
    local.statement("", "drop temporary table c").finish().said(1, "the statements are");
    local.statement("", "create table c as select 1").finish().said(1, "OR REPLACE");
    local
        .statement("", "create or replace table c as select * from c")
        .finish()
        .said(1, "of itself");
    local
        .statement("", "create or replace table c as select cast(name as int) from p")
        .finish()
        .said(1, "Tea");
    assert_eq!(
        local.sql("", "create table if not exists c as select 1; select t from c; drop table c"),
        "t\n{in:x}\n"
    );
    local.run("set cat c --home home").said(1, "no set");
}

#[test]
fn ctrl_c_ends_a_statement_at_the_prompt_and_else_the_program() {
    require_sql!();
    require!(has("tmux"), "tmux");
    let local = with_prices();
    let running = local.statement("", &format!("select 1; create table e as {ENDLESS}")).start();
    running.wait_for_output();
    running.signal(libc::SIGINT);
    assert!(!running.finish().status.success());

    let (terminal, home) = (Terminal::new(), local.path("home"));
    let command = [program().to_str().unwrap(), "sql", "--home", home.to_str().unwrap()];
    terminal.tmux(&[&["new-session", "-d", "-x", "200"], &command[..]].concat());
    // Keys wait for the prompt. Until it stands the kernel edits the line, and keeps Ctrl-D for itself.
    let type_and_await = |keys: &[&str], words: &str, last_line: &str| {
        terminal.tmux(&[&["send-keys"], keys].concat());
        until(words, || {
            let screen = terminal.screen();
            screen.contains(words) && screen.trim_end().ends_with(last_line)
        });
    };
    type_and_await(&[], "Ctrl-D leaves", "sql>");
    type_and_await(&["select 6 * 7", "Enter"], "6 * 7", "...>");
    type_and_await(&[&format!("as n; {ENDLESS}\\;"), "Enter"], "42", "");
    type_and_await(&[], "running ", "");
    type_and_await(&["C-c"], "cancelled", "sql>");
    type_and_await(&["select sum(price) * 3 from p\\;", "Enter"], "4.50", "sql>");
    terminal.tmux(&["send-keys", "C-d"]);
    until("it has ended", || terminal.tmux(&["list-sessions"]).is_empty());
    local.run("set cat e --home home").said(1, "no set");
}

#[test]
fn many_statements_in_one_line_are_checked_quickly_and_not_kept() {
    require_sql!();
    let (local, count) = (Local::without_cluster(), 30_000);
    fs::write(local.path("many.sql"), "select 'é';".repeat(count) + "selec").unwrap();
    let ended = local.run("sql --home home --memory 1G -f many.sql");
    let place = format!("line 1, column {}:", 11 * count + 1);
    assert!(ended.stdout.is_empty() && ended.stderr.contains(&place), "{ended:#?}");
    assert!(ended.peak_bytes < 250 << 20, "{ended:#?}");
}

#[test]
fn a_statement_that_is_far_too_long_is_refused_by_its_start() {
    require_sql!();
    let local = Local::without_cluster();
    fs::write(local.path("long.sql"), format!("select 1;\nselect 1{}", ",1".repeat(8_000_000)))
        .unwrap();
    let ended = local.run("sql --home home --memory 1G -f long.sql");
    assert!(ended.stderr.contains("line 2, column 1: a statement has 500000 words"), "{ended:#?}");
    assert!(ended.stdout.is_empty() && ended.peak_bytes < 250 << 20, "{ended:#?}");
}

#[test]
fn the_man_page_has_each_flag() {
    require_sql!();
    let local = Local::without_cluster();
    local.run("man-pages .").quietly();
    let page = fs::read_to_string(local.path("pagewell-sql.1")).unwrap().replace("\\-", "-");
    let help = local.run("sql -h").quietly().stdout;
    for flag in help.split_whitespace().filter(|word| word.starts_with("--")) {
        assert!(page.contains(&format!("\\fB{flag}\\fR")), "{flag}: {page}");
    }
}

#[test]
fn json_has_its_usual_flag_and_an_unknown_flag_is_named() {
    require_sql!();
    let local = Local::without_cluster();
    let run =
        |flags: &str| local.job(&format!("sql --home home {flags}")).args(["select 1 n"]).finish();
    assert_eq!(run("--json").quietly().stdout, "[\n{\"n\":1}\n]\n");
    let ended = run("--memroy 256M");
    assert!(ended.status.code() == Some(2) && ended.stderr.contains("'--memroy'"), "{ended:#?}");
}

#[test]
fn the_most_columns_can_have_one_name() {
    require_sql!();
    let local = Local::without_cluster();
    let (names, ones) = (",a".repeat(32_766), ",1".repeat(32_766));
    fs::write(local.path("w.csv"), format!("a_3,a{names}\n3,0{ones}\n")).unwrap();
    let query = "select a, a_2, a_3, a_32768 from w";
    assert_eq!(local.sql("--table w=w.csv", query), "a,a_2,a_3,a_32768\n0,1,3,1\n");
}

#[test]
fn a_chain_can_have_a_thousand_operators() {
    require_sql!();
    let local = Local::without_cluster();
    let chain = |operators: usize| format!("select false{} n", " or true".repeat(operators));
    assert_eq!(local.sql("", &chain(1000)), "n\ntrue\n");
    assert!(local.statement("", &chain(1001)).finish().stderr.contains("more than 1000 operators"));
}
