//! Runs a scenario with Pagewell as the global allocator.

#[global_allocator]
static HEAP: pagewell::Allocator = pagewell::Allocator::new().memory("48M");

fn main() {
    pagewell_tests::main();
}
