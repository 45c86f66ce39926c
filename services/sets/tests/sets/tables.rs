//! Arrow batches, and Parquet and Arrow files.

use std::sync::Arc;

use arrow_array::builder::{Int32Builder, MapBuilder, StringBuilder};
use arrow_array::types::{Int16Type, Int32Type};
use arrow_array::*;
use arrow_ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use arrow_select::concat::concat_batches;
use pagewell_sets::files::{ExportOptions, LoadOptions};
use pagewell_sets::{ErrorKind, Set};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::common::*;

fn batch(rows: usize) -> RecordBatch {
    let texts = || {
        (0..rows).map(|row| {
            (row % 7 != 1).then(|| {
                format!("text {row} {}", "x".repeat(if row == 5000 { MIB } else { row % 30 }))
            })
        })
    };
    let kinds = ["a", "", "c,d"];
    let columns: [(&str, ArrayRef); 6] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..rows as i64))),
        ("text", Arc::new(StringArray::from_iter(texts()))),
        ("view", Arc::new(StringViewArray::from_iter(texts()))),
        (
            "kind",
            Arc::new(DictionaryArray::<Int16Type>::from_iter((0..rows).map(|row| kinds[row % 3]))),
        ),
        (
            "list",
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
                (0..rows).map(|row| Some((0..row as i32 % 3).map(|item| (item == 0).then_some(7)))),
            )),
        ),
        (
            "time",
            Arc::new(
                TimestampMillisecondArray::from_iter_values((0..rows as i64).map(|row| row * 1500))
                    .with_timezone("Europe/Paris"),
            ),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn check(set: &Set, expected: &RecordBatch) {
    let mut done = 0;
    for batch in set.batches().unwrap().map(Result::unwrap) {
        assert!(batch.columns() == expected.slice(done, batch.num_rows()).columns(), "{done}");
        done += batch.num_rows();
    }
    assert_eq!([done as u64, set.description().records], [expected.num_rows() as u64; 2]);
}

fn csv_of(set: &Set) -> String {
    let mut csv = Vec::new();
    set.export(&mut csv, &ExportOptions::new()).unwrap();
    String::from_utf8(csv).unwrap()
}

fn files(batch: &RecordBatch) -> [Vec<u8>; 5] {
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some(4000))
        .build();
    let mut parquet = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    parquet.write(batch).unwrap();
    let parquet = parquet.into_inner().unwrap();
    let [plain, packed] = [None, Some(arrow_ipc::CompressionType::LZ4_FRAME)].map(|codec| {
        let options = IpcWriteOptions::default().try_with_compression(codec).unwrap();
        let mut file =
            FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
        file.write(batch).and_then(|()| file.into_inner()).unwrap()
    });
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    let stream = stream.write(batch).and_then(|()| stream.into_inner()).unwrap();
    [zstd::encode_all(&parquet[..], 1).unwrap(), parquet, plain, packed, stream]
}

#[test]
fn batches_of_any_size_fill_pages_and_come_back() {
    let (node, expected) = (node("16M"), batch(200_000));
    let draft = node.create("table").begin_table(expected.schema()).unwrap();
    let (mut writer, mut done) = (draft.writer(), 0);
    for rows in [0, 1, 3, 500, 100_000, 0, 99_496] {
        writer.push(&expected.slice(done, rows)).unwrap();
        done += rows;
    }
    drop(writer);
    let set = draft.commit().unwrap();
    check(&set, &expected);
    let description = set.description();
    assert!(
        description.bytes < 32 * MIB as u64
            && description.bytes * 10 > description.pages * description.page_bytes * 8,
        "{description:?}"
    );
    assert_eq!(set.schema().unwrap(), expected.schema());
}

#[test]
fn a_batch_lies_in_its_page_and_keeps_it_pinned() {
    let (node, expected) = (node("16M"), batch(100));
    let draft = node.temporary().begin_table(expected.schema()).unwrap();
    draft.writer().push(&expected).unwrap();
    let set = draft.commit().unwrap();
    let page = set.scan().next().unwrap().unwrap();
    let bytes = page.records().next().unwrap().as_ptr_range();
    let column = page.into_batches().unwrap()[0].column(0).to_data();
    assert!(bytes.contains(&column.buffers()[0].as_ptr()));
    assert_eq!(set.stats().unwrap().pinned_bytes, set.description().page_bytes);
}

#[test]
fn a_few_rows_of_each_page_can_be_copied_to_another_table() {
    let (node, all) = (
        node("16M"),
        RecordBatch::try_from_iter([(
            "id",
            Arc::new(Int64Array::from_iter_values(0..4_000_000)) as ArrayRef,
        )])
        .unwrap(),
    );
    let [draft, sample] = [(); 2].map(|()| node.temporary().begin_table(all.schema()).unwrap());
    draft.writer().push(&all).unwrap();
    let (mut writer, mut firsts) = (sample.writer(), Vec::new());
    for batch in draft.commit().unwrap().batches().unwrap().map(Result::unwrap) {
        writer.push(&batch.slice(0, 1)).unwrap();
        firsts.push(all.slice(batch.column(0).to_data().buffer::<i64>(0)[0] as usize, 1));
    }
    drop(writer);
    let sample = sample.commit().unwrap();
    check(&sample, &concat_batches(&all.schema(), &firsts).unwrap());
    assert_eq!(sample.batches().unwrap().count(), 1);
    let wrong = node.temporary().begin_table(all.schema()).unwrap();
    assert!(wrong.writer().push(&batch(1)).is_err() && wrong.commit().is_err());
}

#[test]
fn parquet_and_arrow_load_from_files_and_streams() {
    let (node, place) = (node("16M"), Place::new());
    for expected in [batch(10_000), batch(0)] {
        for file in files(&expected) {
            std::fs::write(place.path("file"), &file).unwrap();
            check(
                &node.temporary().load(place.path("file"), &LoadOptions::new()).unwrap().set,
                &expected,
            );
            check(
                &node.temporary().load_from(&file[..], &LoadOptions::new()).unwrap().set,
                &expected,
            );
        }
    }
}

#[test]
fn a_file_that_is_cut_is_refused() {
    let node = node("16M");
    for file in files(&batch(50)) {
        // A stream may end after any message, and each of those is a multiple of eight bytes.
        for length in (33..file.len() - 8).step_by(122) {
            let error = node
                .temporary()
                .load_from(&file[..length], &LoadOptions::new())
                .err()
                .expect("it is cut");
            assert_eq!(error.kind(), ErrorKind::Input, "{error}");
        }
    }
}

#[test]
fn every_kind_of_value_is_printed_so_that_it_can_be_told_from_the_others() {
    let node = node("16M");
    let printed = |batch: RecordBatch| {
        let draft = node.temporary().begin_table(batch.schema()).unwrap();
        draft.writer().push(&batch).unwrap();
        csv_of(&draft.commit().unwrap())
    };
    let expected = "id,text,view,kind,list,time\n0,text 0 ,text 0 ,a,[],1970-01-01T00:00:00Z\n1,,,\"\",[7],1970-01-01T00:00:01.500Z\n2,text 2 xx,text 2 xx,\"c,d\",\"[7,null]\",1970-01-01T00:00:03Z\n";
    assert_eq!(printed(batch(3)), expected);
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    map.keys().append_value("a\"");
    map.values().append_value(1);
    map.append(true).unwrap();
    let columns: [(&str, ArrayRef); 4] = [
        ("map", Arc::new(map.finish())),
        ("bytes", Arc::new(BinaryArray::from_vec(vec![b"\0\xff"]))),
        ("float", Arc::new(Float32Array::from(vec![0.1]))),
        ("never", Arc::new(DurationSecondArray::from(vec![i64::MAX]))),
    ];
    let expected = "map,bytes,float,never\n\"{\"\"a\\\"\"\"\":1}\",00ff,0.1,9223372036854775807 as Duration(s)\n";
    assert_eq!(printed(RecordBatch::try_from_iter(columns).unwrap()), expected);
}

/// A Parquet file of one value.
fn parquet_of<T: parquet::data_type::DataType>(column: &str, value: T::T) -> Vec<u8> {
    let schema =
        parquet::schema::parser::parse_message_type(&format!("message m {{ {column} }}")).unwrap();
    let mut file = parquet::file::writer::SerializedFileWriter::new(
        Vec::new(),
        Arc::new(schema),
        Default::default(),
    )
    .unwrap();
    let mut group = file.next_row_group().unwrap();
    let mut writer = group.next_column().unwrap().unwrap();
    writer.typed::<T>().write_batch(&[value], None, None).unwrap();
    writer.close().and_then(|()| group.close()).and_then(|_| file.into_inner()).unwrap()
}

#[test]
fn what_the_parquet_decoder_would_change_is_kept_or_refused() {
    use parquet::data_type::{FixedLenByteArrayType, Int96Type};
    let node = node("16M");
    let load = |file: Vec<u8>| {
        node.temporary().load_from(&file[..], &LoadOptions::new()).map(|loaded| csv_of(&loaded.set))
    };
    let time = |column, nanoseconds, julian_day| {
        load(parquet_of::<Int96Type>(column, vec![nanoseconds, 0, julian_day].into())).unwrap()
    };
    assert_eq!(time("required int96 t;", 1, 2_440_588), "t\n1970-01-01T00:00:00.000000001\n");
    assert_eq!(time("required int96 t;", 0, 5_373_484), "t\n9999-12-31T00:00:00\n");
    assert!(time("required group s { required int96 t; }", 0, 5_373_484).contains("9999-12-31"));
    let interval = |months: u32| {
        load(parquet_of::<FixedLenByteArrayType>(
            "required fixed_len_byte_array(12) i (INTERVAL);",
            [months, 2, 0].map(u32::to_le_bytes).concat().into(),
        ))
    };
    assert_eq!(interval(0).unwrap(), "i\n2 days\n");
    assert!(interval(14).unwrap_err().to_string().contains("months"));
}

#[test]
fn a_damaged_length_of_a_compressed_buffer_is_an_error() {
    const LZ4_MARK: [u8; 4] = [4, 0x22, 0x4d, 0x18];
    let (node, mut file) = (node("16M"), files(&batch(1000))[3].clone());
    let frame = file.windows(4).position(|bytes| bytes == LZ4_MARK).unwrap();
    file[frame - 1] = 0x7f;
    assert_eq!(
        node.temporary().load_from(&file[..], &LoadOptions::new()).err().unwrap().kind(),
        ErrorKind::Input
    );
}

#[test]
fn views_and_dictionaries_within_other_types_are_cut_with_their_rows() {
    use arrow_buffer::OffsetBuffer;
    use arrow_schema::{DataType, Field, Schema, UnionFields, UnionMode};
    let (node, rows) = (node("16M"), 20_000);
    let texts: Vec<_> = (0..2 * rows).map(|item| format!("{item:0>60}")).collect();
    let views: ArrayRef = Arc::new(StringViewArray::from_iter_values(&texts));
    let kinds: ArrayRef =
        Arc::new(DictionaryArray::<Int32Type>::from_iter(texts.iter().map(String::as_str)));
    let field =
        |name, array: &dyn Array| Arc::new(Field::new(name, array.data_type().clone(), false));
    let pairs = StructArray::from(vec![
        (field("key", &views), views.clone()),
        (field("value", &kinds), kinds),
    ]);
    let offsets = || OffsetBuffer::from_lengths((0..rows).map(|row| row % 4));
    let columns: [(&str, ArrayRef); 3] = [
        (
            "list",
            Arc::new(ListArray::new(
                field("item", &pairs),
                offsets(),
                Arc::new(pairs.clone()),
                None,
            )),
        ),
        ("map", Arc::new(MapArray::new(field("entries", &pairs), offsets(), pairs, None, false))),
        ("two", Arc::new(FixedSizeListArray::new(field("item", &views), 2, views, None))),
    ];
    let expected = RecordBatch::try_from_iter(columns).unwrap();
    let draft = node.temporary().begin_table(expected.schema()).unwrap();
    draft.writer().push(&expected).unwrap();
    let set = draft.commit().unwrap();
    check(&set, &expected);
    assert!(set.description().bytes < 16 * MIB as u64);

    let union = Field::new("item", DataType::Union(UnionFields::empty(), UnionMode::Dense), false);
    assert!(
        node.temporary()
            .begin_table(Arc::new(Schema::new(vec![Field::new_list("list", union, true)])))
            .is_err()
    );
    let texts = batch(3).project(&[1, 1]).unwrap();
    let names =
        Schema::new(["text", "other"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec());
    assert!(node.temporary().begin_table(Arc::new(names)).unwrap().writer().push(&texts).is_err());
}
