//! Lists a path of the latest snapshot, then restores it.
//!
//!     DEDUP_PASSWORD=secret cargo run --example restore -- REPOSITORY PATH TARGET

use std::path::PathBuf;

use dedup::{Location, OpenOptions, Password, Repository, RestoreOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let args: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [location, path, target] = &args[..] else {
        return Err("usage: restore REPOSITORY PATH TARGET".into());
    };

    let mut options = OpenOptions::default();
    options.password = std::env::var("DEDUP_PASSWORD").ok().map(Password::new);
    let repo = Repository::open(&Location::parse(location.as_os_str())?, &options)?;
    let snapshot = repo.snapshot("latest")?;
    for entry in repo.list(&snapshot, path)? {
        let entry = entry?;
        println!("{:>12} {:?}", entry.bytes(), entry.path());
    }

    let summary = repo.restore(&snapshot, path, target, &RestoreOptions::default())?;
    println!(
        "{} files written, {} right already",
        summary.files_written, summary.files_unchanged
    );
    if summary.left_out + summary.lost > 0 {
        return Err("some files were not restored".into());
    }
    Ok(())
}
