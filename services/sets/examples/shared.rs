//! Two processes on one pool. The second reads the pages that the first has written, where they lie.
//!
//! `cargo run --release --example shared node.socket`

use std::error::Error;
use std::process::Command;

use pagewell_sets::Node;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [socket] => {
            let node = Node::builder().memory("64M").listen(socket).start()?;
            let squares = node
                .create("squares")
                .write_back()
                .write((0..1_000_000u64).map(|root| (root * root).to_le_bytes()))?;
            let status =
                Command::new(std::env::current_exe()?).args([socket, "squares"]).status()?;
            println!("{} bytes were read from a disk", squares.stats()?.traffic.read_bytes);
            status.success().then_some(()).ok_or("the reader has failed".into())
        }
        [socket, name] => {
            let mut sum = 0;
            for page in Node::connect(socket)?.open(name)?.scan() {
                for record in page?.records() {
                    sum += u64::from_le_bytes(record.try_into()?);
                }
            }
            println!("the sum is {sum}");
            Ok(())
        }
        _ => Err("give a path for the socket".into()),
    }
}
