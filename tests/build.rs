//! Joins the Rust in the tutorial into one file, as its reader does, for a test to compile and run.

use std::path::Path;

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=../docs/tutorial.md");
    let tutorial = std::fs::read_to_string("../docs/tutorial.md")?;
    let blocks = tutorial.split("```rust").skip(1);
    let code = blocks.filter_map(|block| block.split_once('\n')?.1.split("```").next());
    let folder = std::env::var_os("OUT_DIR").ok_or(std::io::ErrorKind::NotFound)?;
    std::fs::write(
        Path::new(&folder).join("tutorial.rs"),
        code.collect::<String>(),
    )
}
