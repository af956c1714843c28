//! The manual's promises that a doc test cannot hold it to.

use std::path::{Path, PathBuf};

const README: &str = include_str!("../../README.md");

#[allow(dead_code, reason = "its `main` would take a fixed port")]
mod tutorial {
    include!(concat!(env!("OUT_DIR"), "/tutorial.rs"));
}

#[test]
fn the_readmes_host_is_the_hello_example_and_fits_in_25_lines() {
    let code = README
        .split("```rust,no_run\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    assert!(code.lines().count() <= 25);
    assert!(include_str!("../../amorphos/examples/hello.rs").ends_with(code));
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folders = ["docs", "spec"].map(|folder| std::fs::read_dir(root.join(folder)).unwrap());
    let pages = folders
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let pages: Vec<PathBuf> = pages
        .filter(|path| path.is_file())
        .chain([root.join("README.md")])
        .collect();
    let mut broken = Vec::new();
    for page in &pages {
        let text = std::fs::read_to_string(page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            if !link.contains("://")
                && !(target.exists() && (anchor.is_empty() || has_heading(&target, anchor)))
            {
                broken.push(format!("{link} in {}", page.display()));
            }
        }
    }
    assert!(pages.len() > 10 && broken.is_empty(), "{broken:#?}");
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    std::fs::read_to_string(page)
        .unwrap()
        .lines()
        .any(|line| line.starts_with('#') && slug(line) == anchor)
}
