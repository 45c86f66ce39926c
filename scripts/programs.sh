# Sourced by the scripts that measure real programs. Each `run_` function makes its input in a scratch
# folder, and calls the script's `row LABEL BUDGET COMMAND...`.
# Backquotes and dollars in single quotes are for the table, and for other shells.
# shellcheck disable=SC2016,SC2034 shell=bash

# shellcheck source=scripts/setup.sh
. "$(dirname "$0")/setup.sh"
need g++ g++
need git git
need node nodejs
need setpriv util-linux
need sqlite3 sqlite3
need zstd zstd
build_pagewell
cargo build --release --locked --package pagewell-tests --bin watch
cargo build --release --manifest-path examples/collections/Cargo.toml --target-dir "$target/example"
if ! [ -d "$target/python/sklearn" ]; then
    /usr/bin/python3 -m pip --version >/dev/null 2>&1 || install_package python3-pip
    /usr/bin/python3 -m pip install --quiet --target "$target/python" matplotlib numpy pandas polars scikit-learn scipy
fi

# The ordinary user must be able to read all that it runs.
cp -r "$target/python" "$target/release/pagewell" "$target/example/release/collections" "$scratch"
chmod 1777 "$scratch"
cd "$scratch"
export LC_ALL=C PYTHONPATH=$scratch/python HOME=$scratch
as_user=(setpriv --reuid 65534 --regid 65534 --clear-groups)

# random_bytes MIB SEED
random_bytes() {
    /usr/bin/python3 -c "
import random, sys
random.seed($2)
for _ in range($1):
    sys.stdout.buffer.write(random.randbytes(1 << 20))"
}

run_numpy_sort() {
    row 'NumPy: fill, mean and sort' 256M /usr/bin/python3 -c '
import numpy, zlib
values = numpy.empty(1 << 27)
numpy.random.default_rng(1).random(out=values)
mean = values.mean()
values.sort()
print(mean, zlib.crc32(values))'
}

run_numpy_product() {
    row 'NumPy: matrix product' 256M /usr/bin/python3 -c '
import numpy, zlib
random = numpy.random.default_rng(1)
left, right = random.random((6600, 6600)), random.random((6600, 6600))
print(zlib.crc32(left @ right))'
}

run_pandas() {
    row 'pandas: group-by and merge' 256M /usr/bin/python3 -c '
import numpy, pandas
random, rows, keys = numpy.random.default_rng(1), 18_000_000, 100_000
sales = pandas.DataFrame({"key": random.integers(keys, size=rows), "count": random.integers(9, size=rows), "price": random.random(rows)})
totals = sales.groupby("key", as_index=False).agg(total=("price", "sum"), most=("count", "max"))
print(sales.merge(totals, on="key").sum().to_list())'
}

run_polars() {
    row 'Polars: join' 512M /usr/bin/python3 -c '
import polars
numbers = lambda count: polars.int_range(count, eager=True)
sales = polars.DataFrame({"key": numbers(18_000_000).hash(1) % 1_000_000, "count": numbers(18_000_000)})
items = polars.DataFrame({"key": numbers(1_000_000).cast(polars.UInt64), "price": numbers(1_000_000) * 3})
print(sales.join(items, on="key").sum().rows())'
}

run_search() {
    row 'SciPy: breadth-first search of a mesh' 256M /usr/bin/python3 -c '
import numpy, scipy.sparse, zlib
side = 4200
nodes = numpy.arange(side * side, dtype=numpy.int32)
edges = nodes[:, None] + numpy.array([-side, -1, 1, side], dtype=numpy.int32)
edges %= len(nodes)
starts = numpy.arange(0, edges.size + 1, 4, dtype=numpy.int32)
mesh = scipy.sparse.csr_array((numpy.ones(edges.size), edges.ravel(), starts))
print(zlib.crc32(scipy.sparse.csgraph.breadth_first_order(mesh, 0, return_predecessors=False)))'
}

run_k_means() {
    row 'scikit-learn: k-means' 256M /usr/bin/python3 -c '
import numpy, sklearn.cluster
points = numpy.random.default_rng(1).random((3_600_000, 32))
means = sklearn.cluster.KMeans(8, init=points[:8], max_iter=10, tol=0, copy_x=False).fit(points)
print(f"{means.inertia_:.6g}")'
}

run_sqlite() {
    row 'SQLite in memory: load, index, group' 256M sqlite3 :memory: "
        pragma temp_store = memory;
        create table events as select value as id, value * 7919 % 1000 as kind, printf('%0200d', value) as body
            from generate_series(1, 2100000);
        create index by_kind on events(kind);
        select count(*), sum(total) from (select sum(id + length(body)) as total from events group by id / 1000);
        select sum(id) from events where kind = 7;"
}

run_zstd() {
    for seed in 1 2 3 1 2 4; do random_bytes 170 $seed; done >archive
    row '`zstd --long=30`' 256M sh -c 'zstd --long=30 --single-thread -c <archive | cksum'
    rm archive
}

run_gxx() {
    printf '#include <%s>\n' algorithm functional map string unordered_map vector >unit.cpp
    for n in $(seq 85); do
        echo "struct T$n { int a; std::string b; bool operator<(const T$n &o) const { return a < o.a; } };
            int f$n(std::vector<T$n> v) { std::sort(v.begin(), v.end()); std::map<T$n, std::function<int(T$n)>> m;
            std::unordered_map<int, T$n> u; for (auto &t : v) m[t] = [](T$n x) { return x.a; }, u[t.a] = t; return m.size() + u.size(); }"
    done >>unit.cpp
    row '`g++` on a unit of templates' 512M sh -c 'g++ -S -frandom-seed=1 -o - unit.cpp | cksum'
}

run_node() {
    row 'Node: records, grouped' 512M node --max-old-space-size=4096 -e '
const rows = [], totals = new Map();
for (let n = 0; n < 2_200_000; n++) rows.push({ id: n, key: "k" + (n % 5000), values: Array.from({ length: 30 }, (_, i) => n * i + 0.5) });
for (const row of rows) totals.set(row.key, (totals.get(row.key) ?? 0) + row.values[7]);
console.log(totals.size, [...totals.values()].reduce((a, b) => a + b));'
}

run_git() {
    git init --quiet history
    random_bytes 44 1 >history/data
    for n in $(seq 14); do
        random_bytes 1 "$n" | dd of=history/data bs=1M seek=$((3 * n)) conv=notrunc status=none
        git -C history -c core.compression=0 add data
        git -C history -c user.name=test -c user.email=test@localhost commit --quiet --message "$n"
    done
    chmod -R a+rX history
    row '`git repack` of large files' 512M sh -ec 'copy=$(mktemp -d -p .); cp -r history/.git "$copy"; cd "$copy"
        git -c core.compression=0 repack -adfq --threads=1; cksum .git/objects/pack/*.pack; cd ..; rm -rf "$copy"'
    rm -rf history
}

run_sort() {
    random_bytes 288 1 | base64 --wrap 2047 >lines
    row '`sort -S 4G` on random 2 KB lines' 128M sh -c 'sort -S 4G lines | cksum'
    rm lines
}

run_collections() {
    PAGEWELL_MEMORY=4G row 'Rust collections, linked' 64M ./collections
}
