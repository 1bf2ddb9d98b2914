//! Backs up paths into a repository, which is made if need be.
//!
//!     DEDUP_PASSWORD=secret cargo run --example back_up -- REPOSITORY PATH...

use std::sync::Arc;

use dedup::{
    BackupOptions, Error, InitOptions, Location, Monitor, OpenOptions, Password, Repository,
    Warning,
};

struct PrintWarnings;

impl Monitor for PrintWarnings {
    fn warn(&self, warning: &Warning) {
        eprintln!("warning: {warning}");
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args_os().skip(1);
    let location = Location::parse(&args.next().ok_or("usage: back_up REPOSITORY PATH...")?)?;
    let paths: Vec<_> = args.collect();

    let mut options = OpenOptions::default();
    options.password = std::env::var("DEDUP_PASSWORD").ok().map(Password::new);
    options.monitor = Arc::new(PrintWarnings);
    let repo = match Repository::open(&location, &options) {
        Err(Error::NoRepository(_)) => {
            Repository::init(&location, &InitOptions::default(), &options)
        }
        opened => opened,
    }?;

    let mut backup = BackupOptions::default();
    backup.exclude_caches = true;
    let summary = repo.backup(&paths, &backup)?;
    println!(
        "{} new files; {} bytes read, {} stored",
        summary.files_new, summary.bytes_read, summary.bytes_stored
    );
    if summary.left_out > 0 {
        return Err("the snapshot is incomplete".into());
    }
    Ok(())
}
