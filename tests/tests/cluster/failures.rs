//! Workers, managers and pages that fail.

use std::os::unix::fs::FileExt;

use super::*;
use crate::product::disk::Disk;

/// Waits until `worker` has begun a shard, or it is too late for that.
fn catch_writing(worker: &WorkerStatus, mut is_over: impl FnMut() -> bool) {
    let (pending, start) =
        (Path::new(&worker.data_dir).join("shards/sets/pending"), Instant::now());
    until("a shard is begun", || {
        !files_in(&pending).is_empty() || start.elapsed().as_secs() > 5 && is_over()
    });
}

fn damage(file: &Path, offset: u64) {
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(file).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset)
        .and_then(|()| file.write_all_at(&[byte[0] ^ 1], offset))
        .unwrap();
}

#[test]
fn four_workers_with_two_replicas_lose_one_and_then_another() {
    let local = Local::with("--workers 4");
    let text = local.load(100_000, "--partition-by id");
    local.run("set replicate t --partition-by customer").said(0, "2 replicas");
    for left in [3, 2] {
        wipe(&local.workers()[0]);
        until("the loss is noticed", || local.workers().len() == left);
        let meanwhile = local.describe();
        assert!(meanwhile.survives == 0 && meanwhile.health == Health::Repairing, "{meanwhile:?}");
        assert!(sorted(&local.cat()) == sorted(&text));
        local.settle(left);
        assert!(local.describe().survives == 1 && sorted(&local.cat()) == sorted(&text));
    }
    local.run("cluster start --workers 4").said(0, "with 4 workers");
    local.settle(4);
    assert!(
        local.connect().status().unwrap().workers.len() == 4
            && sorted(&local.cat()) == sorted(&text)
    );
}

#[test]
fn too_few_copies_are_an_error_until_a_worker_is_back() {
    let local = Local::start(3);
    let text = local.load(5000, "");
    local.run("set copy t u --partition-by id").said(0, "copied");
    local.run("set replicate u --partition-by customer").said(0, "2 replicas");
    let gone = &local.workers()[..2];
    gone.iter().for_each(|worker| signal(worker, libc::SIGSTOP));
    gone.iter().for_each(|worker| kill(worker.pid));
    until("both are lost", || {
        local.connect().list().unwrap().iter().all(|set| set.health == Health::Lost)
    });
    assert_eq!(local.connect().status().unwrap().lost_sets, 2);
    for arguments in ["set cat t", "set cat u", "set copy u v", "set replicate t --partition-by id"]
    {
        let ended = local.run(arguments).said(1, "of its 5500 rows");
        assert!(
            ended.stdout.is_empty() && gone.iter().all(|worker| ended.stderr.contains(&worker.id)),
            "{ended:?}"
        );
    }
    fs::remove_dir_all(&gone[0].data_dir).unwrap();
    local.run("cluster start").said(0, "with 2 workers");
    assert!(
        local.cat() == text && sorted(&local.run("set cat u").quietly().stdout) == sorted(&text)
    );
}

#[test]
fn a_worker_is_killed_during_a_load_a_replication_and_a_repair() {
    let local = Local::start(7);
    let (text, mut victim) = (table(300_000), local.workers().pop());
    let strike = |sent: u64| drop(victim.take_if(|_| sent > 100_000).inspect(wipe));
    let loaded =
        local.connect().create("t").survive(2).progress(strike).write(&local.parse(&text)).unwrap();
    assert!(victim.is_none() && loaded.survives == 2 && local.cat() == text);
    local.settle(6);

    let (victim, replication) =
        (local.workers().remove(0), local.job("set replicate t --partition-by customer").start());
    catch_writing(&victim, || local.describe().replicas.len() == 2);
    wipe(&victim);
    replication.finish().said(0, "2 replicas");
    local.settle(5);

    let workers = local.workers();
    wipe(&workers[0]);
    catch_writing(&workers[1], || local.describe().health == Health::Whole);
    wipe(&workers[1]);
    assert!(local.cat() == text);
    local.settle(3);
    assert!(local.describe().survives == 2 && local.cat() == text);
}

#[test]
fn a_frozen_worker_is_done_without_and_wakes_with_stale_data() {
    let local = Local::start(3);
    let old = local.load(20_000, "");
    local.run("set copy t removed").said(0, "copied");
    let frozen = local.workers().remove(0);
    signal(&frozen, libc::SIGSTOP);
    assert!(local.cat() == old);
    let new = local.load(30_000, "");
    local.run("set remove removed").quietly();
    local.settle(2);

    signal(&frozen, libc::SIGCONT);
    local.settle(3);
    assert!(local.cat() == new && local.connect().list().unwrap().len() == 1);
    wipe(&local.workers()[1]);
    assert!(local.cat() == new);
}

#[test]
fn a_damaged_page_is_repaired_from_a_replica() {
    let local = Local::start(3);
    let text = local.load(30_000, "");
    local.run("set replicate t --partition-by customer").said(0, "2 replicas");
    local.settle(3);
    let workers = local.workers();

    // The worker still has these pages in memory, so only a check of the disk finds it.
    damage(&shard_files(&workers[0])[0], 100);
    fs::remove_file(&shard_files(&workers[0])[1]).unwrap();
    assert_eq!(local.run("cluster verify --json").quietly().json()["damaged_shards"], 2);
    local.settle(3);

    local.run("cluster stop").quietly();
    shard_files(&workers[1]).iter().for_each(|file| damage(file, 100));
    local.run("cluster start").said(0, "ready");
    assert!(local.cat() == text);
    local.run("cluster verify").quietly();
    assert!(
        local.run("cluster verify --json").quietly().json()["damaged_shards"] == 0
            && local.cat() == text
    );
}

#[test]
fn copies_that_are_damaged_in_different_pages_make_one_whole() {
    let local = Local::start(2);
    let text = local.load(20_000, "--partitions 1 --page-size 64K");
    let restart_with = |offsets: [u64; 2]| {
        local.settle(2);
        let workers = local.workers();
        local.run("cluster stop").quietly();
        workers
            .iter()
            .zip(offsets)
            .for_each(|(worker, offset)| damage(&shard_files(worker)[0], offset));
        local.run("cluster start").said(0, "ready");
    };
    restart_with([(3 << 16) + 999, (9 << 16) + 999]);
    local.run("cluster verify").quietly();
    assert!(local.cat() == text);

    restart_with([999; 2]);
    local.run("set cat t").said(1, "damaged shards");
    local.run("cluster verify").said(1, "\"t\" is not repaired");
}

#[test]
fn a_manager_restarts_and_is_rebuilt_from_the_workers() {
    let local = Local::start(3);
    local.load(100, "");
    local.run("set copy t removed").said(0, "copied");
    local.run("cluster key add guest --to guest").quietly();
    // This one's mirror has the set that is removed, and the one that is replaced.
    kill(local.workers()[0].pid);
    local.run("set remove removed").quietly();
    local.run("cluster key revoke guest").quietly();
    let (text, cluster, catalog) =
        (local.load(5000, ""), local.connect(), local.path("c/manager/catalog.redb"));
    let harms: [&dyn Fn(); 4] = [
        &|| fs::remove_dir_all(local.path("c/manager")).unwrap(),
        &|| {},
        &|| fs::write(&catalog, vec![7; 100_000]).unwrap(),
        &|| fs::File::options().write(true).open(&catalog).unwrap().set_len(5000).unwrap(),
    ];
    for harm in harms {
        kill(cluster.status().unwrap().manager_pid);
        harm();
        local.run("cluster start").said(0, "with 3 workers");
        assert!(cluster.list().unwrap().len() == 1 && local.cat() == text);
        fs::copy(local.path("c/cluster.json"), local.path("guest/cluster.json")).unwrap();
        local.run("set list --cluster guest").said(1, "revoked");
    }
    local.settle(3);
}

#[test]
fn a_load_that_is_cut_short_leaves_the_old_set_and_no_shard() {
    let local = Local::start(2);
    let (old, cluster) = (local.load(100, ""), local.connect());
    let mut manager = Some(cluster.status().unwrap().manager_pid);
    let strike = |sent: u64| manager.take_if(|_| sent > 100_000).into_iter().for_each(kill);
    let error =
        cluster.create("t").progress(strike).write(&local.parse(&table(200_000))).unwrap_err();
    assert_eq!(error.kind(), pagewell_cluster::ErrorKind::Disconnected);
    local.run("cluster start").said(0, "ready");
    local.settle(2);
    assert!(local.cat() == old);
}

#[test]
fn a_worker_that_was_done_without_brings_back_the_last_copy() {
    let local = Local::start(2);
    let text = local.load(5000, "");
    local.run("set replicate t --partition-by customer").said(0, "2 replicas");
    let workers = local.workers();
    kill(workers[0].pid);
    local.settle(1);
    wipe(&workers[1]);
    local.run("cluster start --workers 2").said(0, "with 2 workers");
    assert!(local.cat() == text);
    local.settle(2);
    assert_eq!(local.describe().survives, 1);
}

#[test]
fn rows_in_any_order_need_no_repair() {
    let local = Local::with("--workers 3 --repair-after 1000");
    let text = local.load(5000, "");
    local.run("set replicate t --partition-by customer").said(0, "2 replicas");
    wipe(&local.workers()[0]);
    assert!(sorted(&local.run("set cat t --any-order").quietly().stdout) == sorted(&text));
    assert_eq!(local.describe().health, Health::Repairing);
}

#[test]
fn a_full_disk_fails_a_load_and_holds_up_no_repair() {
    require!(root);
    let Some(disk) = Disk::mount(64, "loop") else {
        return crate::product::harness::skip("a loop device");
    };
    let local = Local::start(3);
    let data_dir = disk.mount.join("worker");
    let small = local
        .job("node worker --listen 127.0.0.1:0 --memory 32M --data-dir")
        .args([&data_dir])
        .start();
    until("it has joined", || local.workers().len() == 4);
    let text = local.load(100_000, "--partition-by id");
    assert!(fs::write(disk.mount.join("filler"), vec![1; 64 << 20]).is_err());
    local.run("set load t t.csv").said(1, "free some space");

    wipe(local.workers().iter().find(|worker| Path::new(&worker.data_dir) != data_dir).unwrap());
    until("the set is repaired", || {
        local.workers().len() == 3 && local.describe().health == Health::Whole
    });
    assert!(local.describe().survives == 1 && sorted(&local.cat()) == sorted(&text));
    small.signal(libc::SIGKILL);
    small.finish();
}

#[test]
fn a_worker_that_keeps_going_down_is_not_waited_for() {
    let local = Local::with("--workers 3 --repair-after 1000");
    let text = local.load(5000, "");
    for _ in 0..3 {
        local.run("cluster start").said(0, "with 3 workers");
        kill(local.workers()[0].pid);
        until("the loss is noticed", || local.workers().len() == 2);
    }
    local.settle(2);
    assert!(local.describe().survives == 1 && local.cat() == text);
}
