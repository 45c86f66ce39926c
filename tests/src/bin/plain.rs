//! Runs a scenario on `malloc`, for `pagewell run`.

fn main() {
    pagewell_tests::main();
}
