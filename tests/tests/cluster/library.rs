//! The crate `pagewell-cluster`.

use std::sync::Arc;

use pagewell_cluster::sets::table::arrow_array::cast::AsArray;
use pagewell_cluster::sets::table::arrow_array::types::{Int8Type, Int32Type};
use pagewell_cluster::sets::table::arrow_array::*;

use super::*;

fn export(set: &pagewell_cluster::Set) -> String {
    let mut text = Vec::new();
    set.export(&mut text, &Default::default()).unwrap();
    String::from_utf8(text).unwrap()
}

#[test]
fn the_best_replicas_of_two_sets_join_partition_by_partition() {
    let local = Local::start(3);
    let (cluster, text) = (local.connect(), local.load(8000, "--partition-by id"));
    cluster.replicate("t").partition_by("customer").commit().unwrap();
    let customers: String = (0..=2000).map(|customer| format!("c{customer}\n")).collect();
    cluster.create("plain").write(&local.parse(&format!("name\n{customers}"))).unwrap();
    cluster.create("customers").partition_by("name").copy("plain").unwrap();
    wipe(&local.workers()[0]);
    local.settle(2);

    let (orders, customers) =
        (cluster.open("t").unwrap(), cluster.open("customers").unwrap().best_replica("name"));
    assert_eq!(orders.best_replica("id").description().column.as_deref(), Some("id"));
    let (orders, mut matches) = (orders.best_replica("customer"), 0);
    for partition in 0..orders.description().partitions {
        assert_eq!(orders.worker_of(partition).unwrap(), customers.worker_of(partition).unwrap());
        let keys = |replica: &pagewell_cluster::Replica, column: usize| -> Vec<String> {
            let columns = replica
                .batches(partition)
                .unwrap()
                .map(|batch| batch.unwrap().column(column).clone());
            let checked = columns.inspect(|keys| {
                assert!(orders.partitions_of(keys).unwrap().iter().all(|&found| found == partition))
            });
            checked
                .flat_map(|keys| {
                    Vec::from_iter(
                        keys.as_string::<i32>().iter().map(|key| key.unwrap().to_owned()),
                    )
                })
                .collect()
        };
        let names = keys(&customers, 0);
        matches += keys(&orders, 1).iter().filter(|key| names.contains(key)).count();
    }
    assert!(matches == text.lines().count() - 1 && orders.batches(16).is_err());
}

#[test]
fn a_reader_goes_on_through_a_loss_and_through_a_replacement() {
    let local = Local::start(4);
    let (cluster, text) = (local.connect(), local.load(400_000, "--partitions 1"));
    cluster.replicate("t").partition_by("customer").commit().unwrap();
    let set = cluster.open("t").unwrap();
    let ids = |batch: sets::Result<RecordBatch>| {
        batch.unwrap().column(0).as_primitive::<types::Int64Type>().values().to_vec()
    };
    let mut batches = set.batches().unwrap().map(ids);
    let first = batches.next().unwrap();
    let holder = set.replicas().next().unwrap().worker_of(0).unwrap();
    wipe(local.workers().iter().find(|worker| worker.id == holder).unwrap());
    let expected =
        text.lines().skip(1).map(|line| line.split(',').next().unwrap().parse::<i64>().unwrap());
    assert!(first.into_iter().chain(batches.flatten()).eq(expected));

    let old = cluster.open("t").unwrap();
    drop(set);
    let new = local.load(1000, "");
    // Time for a sweep that must not come.
    std::thread::sleep(Duration::from_secs(1));
    assert!(export(&old) == text && local.cat() == new);
    drop(old);
    local.settle(3);
}

#[test]
fn nested_columns_and_full_dictionaries_come_through_a_repair() {
    let local = Local::start(3);
    let batch = |start: i32| {
        let rows = || start..start + 100;
        let words = Vec::from_iter(
            rows().map(|row| (row % 9 > 0).then(|| format!("a word of its own, {row}"))),
        );
        let words = || words.iter().map(Option::as_deref);
        let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(
            rows().map(|row| (row % 5 > 0).then_some([Some(row), None])),
        );
        let columns: [(_, ArrayRef); 3] = [
            ("word", Arc::new(DictionaryArray::<Int8Type>::from_iter(words()))),
            ("view", Arc::new(StringViewArray::from_iter(words()))),
            ("list", Arc::new(lists)),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    };
    let node = Node::builder()
        .override_environment()
        .memory("32M")
        .spill_dir(local.0.path())
        .start()
        .unwrap();
    let draft = node.temporary().begin_table(batch(0).schema()).unwrap();
    let mut writer = draft.writer();
    (0..20).for_each(|index| writer.push(&batch(index * 100)).unwrap());
    drop(writer);
    let (table, cluster, mut text) = (draft.commit().unwrap(), local.connect(), Vec::new());
    table.export(&mut text, &Default::default()).unwrap();

    cluster.create("t").write(&table).unwrap();
    assert!(
        cluster
            .replicate("t")
            .partition_by("list")
            .commit()
            .unwrap_err()
            .to_string()
            .contains("a key is")
    );
    cluster.replicate("t").partition_by("word").commit().unwrap();
    wipe(&local.workers()[0]);
    local.settle(2);
    let set = cluster.open("t").unwrap();
    assert!(export(&set).as_bytes() == text && set.schema().unwrap() == table.schema().unwrap());
}
