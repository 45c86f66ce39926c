//! Queries on a cluster.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;
use crate::cluster::cache::server::Server;
use crate::cluster::network::{Host, two_hosts};
use crate::product::harness::program;

const GROUPED: &str =
    "select count(*) n, sum(n * n) s from (select v % 1000, count(*) n from a group by 1) t";
/// It keeps each worker busy for as long as a test may take.
const ENDLESS: &str = "select count(*) from a x, a y, a z where x.v + y.v + z.v < 0";

/// The scheduler or the executor beside a node.
fn companion_of(node: u32) -> Option<u32> {
    let children = |task: PathBuf| fs::read_to_string(task.join("children")).unwrap_or_default();
    let children =
        String::from_iter(files_in(format!("/proc/{node}/task")).into_iter().map(children));
    children.split_whitespace().next()?.parse().ok()
}

fn shuffled(worker: &WorkerStatus) -> usize {
    fs::read_dir(Path::new(&worker.data_dir).join("sql")).map_or(0, Iterator::count)
}

fn await_cleanup(local: &Local) {
    until("the shuffles are deleted", || {
        local.workers().iter().all(|worker| shuffled(worker) == 0)
    });
}

/// The addresses that a process listens at, as the kernel spells them.
fn listening(process: u32) -> Vec<String> {
    let links = files_in(format!("/proc/{process}/fd"))
        .into_iter()
        .filter_map(|file| fs::read_link(file).ok());
    let links = Vec::from_iter(links);
    let sockets = ["tcp", "tcp6"]
        .map(|kind| fs::read_to_string(format!("/proc/{process}/net/{kind}")).unwrap_or_default())
        .concat();
    let sockets = sockets.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    let own = sockets.filter(|socket| {
        socket[3] == "0A" && links.contains(&format!("socket:[{}]", socket[9]).into())
    });
    own.map(|socket| socket[1].to_owned()).collect()
}

fn with_pairs(workers: usize) -> Local {
    let local = Local::with(&format!("--workers {workers} --repair-after 0.5"));
    local.load_pairs(20_000, 20);
    local
}

#[test]
fn tpch_has_duckdbs_answers_and_fitting_replicas_save_the_shuffles() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let local = Local::start(3);
    local.load_tpch();
    local.agrees("", &tpch());
    let plan_of = |number: usize| {
        let explain = |text: String| {
            if text.starts_with("select") { format!("explain {text}") } else { text }
        };
        local.sql("", &Vec::from_iter(suite::query(number).into_iter().map(explain)).join(";"))
    };
    let plans = Vec::from_iter((1..=22).map(plan_of));
    plans.iter().for_each(|plan| assert!(plan.contains("On the cluster"), "{plan}"));
    for (number, key) in [
        (4, "l_orderkey"),
        (12, "l_orderkey"),
        (13, "o_custkey"),
        (14, "l_partkey"),
        (17, "l_partkey"),
        (22, "o_custkey"),
    ] {
        let plan = &plans[number - 1];
        assert!(plan.contains(&format!("replica={key}")) && plan.contains("co-located"), "{plan}");
    }
    assert!(
        !plans[16].contains("RepartitionExec") && !plans[16].contains("CollectLeft"),
        "{}",
        plans[16]
    );
    let lookup = "select count(*) n from lineitem where l_partkey = 77";
    assert!(
        local
            .sql("", &format!("explain {lookup}"))
            .contains("replica=l_partkey, partitions=1 of 16")
    );
    local.agrees("", &[lookup.to_owned()]);
}

#[test]
fn every_kind_of_join_is_right_with_replicas_that_fit_or_do_not() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let (local, joins) = (with_pairs(2), JOINS.map(str::to_owned));
    local.agrees("", &joins);
    // The engine then shuffles into as many partitions as the replica has, by a hash of its own.
    local.run("set load b b.csv").said(0, "loaded");
    let preamble = "set datafusion.execution.target_partitions = 8; set datafusion.optimizer.hash_join_single_partition_threshold = 0";
    local.agrees_after(preamble, "", &joins);
    assert!(local.sql("", "select * from b") == local.run("set cat b").stdout);
    assert_eq!(
        local.sql("--table f=b.csv", "select count(*) n from f join b using (v)"),
        "n\n15000\n"
    );
    await_cleanup(&local);
}

#[test]
fn a_list_of_values_keeps_its_limit() {
    require_sql!();
    let query = "select count(*) n, min(v) least from (select v from a union all (select x from (values (-1), (-2), (-3)) t(x) limit 2)) u";
    assert_eq!(with_pairs(2).sql("", query), "n,least\n20002,-2\n");
}

#[test]
fn a_loss_during_a_query_costs_another_try() {
    require_sql!();
    let local = with_pairs(4);
    let (answer, manager) = (local.sql("", GROUPED), local.connect().status().unwrap().manager_pid);
    assert_eq!(answer, "n,s\n1000,400000\n");
    for victim in ["executor", "scheduler", "worker"] {
        // The query cannot end while one of the executors stands still.
        let workers = local.workers();
        let (held, lost) = (companion_of(workers[0].pid).unwrap(), &workers[1]);
        let running = local
            .statement(
                "",
                &GROUPED.replace("from a", "from a where length(md5(repeat(note, 300))) = 32"),
            )
            .start();
        until("it shuffles", || workers.iter().any(|worker| shuffled(worker) > 0));
        assert_eq!(unsafe { libc::kill(held as i32, libc::SIGSTOP) }, 0);
        match victim {
            "executor" => kill(companion_of(lost.pid).unwrap()),
            "scheduler" => kill(companion_of(manager).unwrap()),
            _ => wipe(lost),
        }
        assert_eq!(unsafe { libc::kill(held as i32, libc::SIGCONT) }, 0);
        let ended = running.finish();
        assert!(
            ended.status.success()
                && ended.stdout == answer
                && ended.stderr.contains("starts again"),
            "{victim}: {ended:#?}"
        );
        await_cleanup(&local);
    }
}

#[test]
fn a_damaged_partition_is_read_from_another_copy() {
    require_sql!();
    let local = with_pairs(2);
    let worker = &local.workers()[0];
    local.run("cluster stop").quietly();
    for file in shard_files(worker) {
        let mut bytes = fs::read(&file).unwrap();
        bytes[5000] ^= 1;
        fs::write(file, bytes).unwrap();
    }
    local.run("cluster start").said(0, "is ready");
    assert_eq!(local.sql("", GROUPED), "n,s\n1000,400000\n");
}

#[test]
fn a_query_that_is_cancelled_stops_and_leaves_nothing_and_so_does_the_cluster() {
    require_sql!();
    let local = with_pairs(2);
    let (running, workers) = (local.statement("", ENDLESS).start(), local.workers());
    until("it shuffles", || workers.iter().any(|worker| shuffled(worker) > 0));
    running.signal(libc::SIGINT);
    assert_eq!(running.finish().stdout, "");
    // A job's folder goes with its last task.
    await_cleanup(&local);
    assert_eq!(local.sql("", GROUPED), "n,s\n1000,400000\n");
    local.statement("", "select sum(v / (k - k)) from a").finish().said(1, "ivide by zero");

    let executor = companion_of(workers[0].pid).unwrap();
    local.run("cluster stop").quietly();
    until("the executor has ended", || fs::read_link(format!("/proc/{executor}/exe")).is_err());
}

#[test]
fn a_created_table_is_a_durable_job() {
    require_sql!();
    let local = with_pairs(2);
    fs::write(local.path("f.csv"), "v,word\n3,three\n").unwrap();
    let script = "create view w as select * from f; create table c as select a.v, word from a join w using (v)";
    let creation = local.statement("--table f=f.csv --cache-size 1G", script);
    creation.env("PAGEWELL_CACHE_SIZE", "overridden by the flag").finish().quietly();
    assert!(local.run("job lineage c").quietly().stdout.contains("create table c as"));
    local.run("cluster stop").quietly();
    local.run("cluster start").said(0, "is ready");
    assert_eq!(local.sql("", "select word from c join b using (v)"), "word\nthree\n");
    local
        .statement("", "create table d as select cast(word as int) from c")
        .finish()
        .said(1, "three");
}

#[test]
fn workers_create_a_table_of_what_the_client_has_read_or_not_at_all() {
    require_sql!();
    require!(has_duckdb(), "duckdb for python3");
    let (server, local) = (Server::start(), Local::start(2));
    fs::write(local.path("-"), "n\n1\n").unwrap();
    let creation = "create table c as select sum(n) n from f";
    for stream in ["-", "/dev/stdin"] {
        let mut running = local.statement(&format!("--table f={stream}"), creation).start();
        running.child.stdin.take().unwrap().write_all(b"n\n2\n").unwrap();
        running.finish().said(1, "workers cannot read");
    }
    local.sql("--table f=./-", creation);
    assert_eq!(local.sql("", "select * from c"), "n\n1\n");
    fs::write(local.path("redirected"), "n\n3\n").unwrap();
    let redirected = fs::File::open(local.path("redirected")).unwrap();
    let run = |statement: &str| {
        let mut job = local.statement("--table f=/dev/stdin", statement);
        job.command.stdin(redirected.try_clone().unwrap());
        job.finish()
    };
    run("create table r as select * from f").quietly();
    assert_eq!(local.sql("", "select * from r"), "n\n3\n");
    // The link behind the descriptor now spells the name of another file.
    fs::remove_file(local.path("redirected")).unwrap();
    fs::write(local.path("redirected (deleted)"), "n\n4\n").unwrap();
    assert_eq!(run("select * from f").quietly().stdout, "n\n3\n");
    run("create table s as select * from f").said(1, "workers cannot read");
    let file = local.path("c.parquet");
    let script = "import duckdb, sys; duckdb.sql(f\"copy (select 1 n) to '{sys.argv[1]}'\")";
    Job::new(Path::new("python3")).args(["-c", script]).args([&file]).finish().quietly();
    server.put("all/c.parquet", fs::read(file).unwrap());
    let create = |key: &str| {
        let flags = format!("--cache-dir cache --table f=s3://bucket/{key}");
        server
            .admit(local.statement(&flags, "create or replace table d as select * from f"))
            .finish()
    };
    for folder in ["all/", "all"] {
        create(folder).quietly();
        assert_eq!(local.sql("", "select * from d"), "n\n1\n");
    }
    create("absent").said(1, "is no file, and no folder");
}

#[test]
fn no_port_is_open_to_anyone_without_a_key() {
    require_sql!();
    let local = with_pairs(2);
    local.run("cluster key add ann --to ann").quietly();
    assert!(local.sql("--cluster ann", &format!("explain {GROUPED}")).contains("On the cluster"));
    let nodes = local.workers().into_iter().map(|worker| worker.pid).chain([local
        .connect()
        .status()
        .unwrap()
        .manager_pid]);
    let addresses = Vec::from_iter(nodes.flat_map(|node| listening(companion_of(node).unwrap())));
    assert_eq!(addresses.len(), 5);
    let stranger = Local::start(1);
    // It opens HTTP/2, over TLS with a key if it is given one, and asks Flight for something.
    let client = r#"
import base64, socket, ssl, sys, tempfile
context = ssl.create_default_context()
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
context.set_alpn_protocols(["h2"])
if sys.argv[2:]:
    # OpenSSL 3.0 reads only the first version of PKCS #8.
    certificate, secret = open(sys.argv[2]).read().split("-----BEGIN PRIVATE KEY-----")
    secret = bytes.fromhex("302e020100300506032b657004220420") + base64.b64decode(secret.split("-")[0])[16:48]
    with tempfile.NamedTemporaryFile("w") as key:
        print(f"{certificate}-----BEGIN PRIVATE KEY-----\n{base64.b64encode(secret).decode()}\n-----END PRIVATE KEY-----", file=key, flush=True)
        context.load_cert_chain(key.name)
fields = {":method": "POST", ":scheme": "https", ":path": "/arrow.flight.protocol.FlightService/ListActions", "content-type": "application/grpc"}
head = b"".join(bytes([0, len(name)]) + name.encode() + bytes([len(value)]) + value.encode() for name, value in fields.items())
frame = lambda kind, flags, stream, body: len(body).to_bytes(3, "big") + bytes([kind, flags]) + stream.to_bytes(4, "big") + body
try:
    line = context.wrap_socket(socket.create_connection(("127.0.0.1", int(sys.argv[1])), 20))
    line.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, b"") + frame(1, 4, 1, head) + frame(0, 1, 1, bytes(5)))
    answer = b""
    while b"IO_BLOCK" not in answer and (more := line.recv(4096)):
        answer += more
        line.settimeout(3)
    print("served" * (b"IO_BLOCK" in answer))
except OSError:
    print()
"#;
    let mut served = 0;
    for address in &addresses {
        let port =
            u16::from_str_radix(address.strip_prefix("0100007F:").expect("loopback"), 16).unwrap();
        let (mut stream, mut answer) =
            (TcpStream::connect(("127.0.0.1", port)).unwrap(), Vec::new());
        stream.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let _ = stream.read_to_end(&mut answer);
        assert!(
            answer.first().is_none_or(|&kind| kind == 0x15),
            "more than a TLS alert: {answer:?}"
        );
        let is_served = |key: Option<PathBuf>| {
            let job =
                Job::new(Path::new("python3")).args(["-c", client, &port.to_string()]).args(key);
            job.finish().quietly().stdout == "served\n"
        };
        assert!(
            ![None, Some(stranger.path("c/worker.pem")), Some(local.path("ann/key.pem"))]
                .into_iter()
                .any(is_served)
        );
        served += usize::from(is_served(Some(local.path("c/worker.pem"))));
    }
    assert_eq!(served, 2);
    local.run("cluster key revoke ann").quietly();
    local.statement("--cluster ann", GROUPED).finish().said(1, "revoked");
}

#[test]
fn a_query_crosses_a_network_and_outlasts_its_cut() {
    require_sql!();
    let folder = folder();
    let Some([mut near, mut far]) = two_hosts(folder.path()) else { return };
    near.serve("manager --data-dir m --repair-after 0.5 --sql --sql-port 7420");
    near.serve("worker --data-dir w1 --listen 0.0.0.0:7411 --memory 64M --sql");
    far.serve("worker --cluster far --data-dir w2 --listen 0.0.0.0:7411 --memory 64M --sql --sql-port 7420");
    near.settle(2, 0);
    fs::write(
        folder.path().join("a"),
        format!("v\n{}", String::from_iter((0..20_000).map(|v| format!("{v}\n")))),
    )
    .unwrap();
    near.run("set load a a").said(0, "survives the loss of 1");
    let sql = |host: &Host, query: &str| {
        host.job(program(), "sql --format csv").args([query]).finish().stdout
    };
    let slots = 2 * pagewell_pager::processors().div_ceil(2);
    assert!(
        sql(&far, &format!("explain {GROUPED}"))
            .contains(&format!("On the cluster, with {slots} slots"))
    );
    assert_eq!(sql(&far, GROUPED), "n,s\n1000,400000\n");
    far.ip("address del 10.7.0.2/24 dev wire");
    assert_eq!(sql(&near, GROUPED), "n,s\n1000,400000\n");
}
