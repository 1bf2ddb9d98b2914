//! Streams in, as real programs write them.

use std::fs::{self, File};

use super::{set_time, shell, write_awkward_tree, write_sparse_files};
use crate::support::data::noise;
use crate::support::sandbox::{Ran, Sandbox};
use crate::support::tree::{assert_same, files};

#[track_caller]
fn assert_imports(sandbox: &Sandbox, program: &str) -> serde_json::Value {
    shell(
        sandbox,
        &format!("rm -rf again; {program} -cf in.tar source"),
    );
    let summary = sandbox.ok(["import", "in.tar", "--json"]).json();
    sandbox.ok(["restore", "latest:/source", "--to", "again"]);
    assert_same(&sandbox.source, &sandbox.home.join("again"));
    summary
}

#[test]
fn pax_streams_of_both_tars_come_in_exactly() {
    let sandbox = Sandbox::new();
    write_awkward_tree(&sandbox);
    for program in [
        "tar --format=pax --xattrs --acls",
        "tar --format=pax --xattrs --xattrs-include=user.* --acls",
        "bsdtar --format=pax",
    ] {
        assert_imports(&sandbox, program);
    }
}

#[test]
fn older_formats_and_every_sparse_form_come_in() {
    let sandbox = Sandbox::new();
    write_sparse_files(&sandbox);
    let round_times = || {
        for path in files(&sandbox.source).iter().chain([&sandbox.source]) {
            set_time(path, 1_000_000_000, 0);
        }
    };
    round_times();
    assert_imports(&sandbox, "tar --format=v7");
    assert_imports(&sandbox, "tar --format=ustar");

    let long = sandbox.source.join("n".repeat(200));
    fs::rename(sandbox.source.join("islands"), &long).unwrap();
    fs::hard_link(&long, sandbox.source.join("z".repeat(200))).unwrap();
    round_times();
    set_time(&long, -5, 0);
    for form in [
        "gnu -V label",
        "oldgnu -g increments",
        "pax --sparse-version=0.0",
        "pax --sparse-version=0.1",
        "pax --sparse-version=1.0",
    ] {
        let summary = assert_imports(&sandbox, &format!("tar -S --format={form}"));
        assert!(
            summary["bytes_read"].as_u64().unwrap() < 1 << 20,
            "{form}: {summary}"
        );
    }
}

#[test]
fn a_second_import_follows_on_from_the_first() {
    let sandbox = Sandbox::new();
    let mut content = noise(1, 1_000_000);
    sandbox.write("edited", &content);
    sandbox.write("same", "same");
    assert_imports(&sandbox, "tar --format=pax");
    (0..1_000_000).step_by(2000).for_each(|at| content[at] ^= 1);
    sandbox.write("edited", &content);
    let summary = assert_imports(&sandbox, "tar --format=pax");
    assert_eq!(
        (&summary["files_changed"], &summary["files_unchanged"]),
        (&1.into(), &1.into())
    );
    assert!(
        summary["bytes_stored"].as_u64().unwrap() < 50_000,
        "{summary}"
    );
}

#[test]
fn standard_input_goes_into_the_default_repository_with_its_flags() {
    let sandbox = Sandbox::bare();
    sandbox.write("file", "text");
    shell(&sandbox, "tar -cf in.tar source");
    let flags = "import - --tag old --label site --host web --time 2019-06-30 --compression fast";
    let mut import = sandbox.command(flags.split(' '));
    import
        .env_remove("DEDUP_REPO")
        .stdin(File::open(sandbox.home.join("in.tar")).unwrap());
    Ran::of(&mut import).exits(0).says("another disk");
    let listed = Ran::of(
        sandbox
            .command(["snapshots", "--json"])
            .env_remove("DEDUP_REPO"),
    )
    .json();
    let fields =
        ["tags", "label", "host", "time", "paths"].map(|field| listed[0][field].to_string());
    assert_eq!(
        fields.join(" "),
        r#"["old"] "site" "web" "2019-06-30T00:00:00Z" ["/source"]"#
    );
}

#[test]
fn a_compressed_stream_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("file", noise(1, 2000));
    for program in ["gzip", "xz", "zstd", "bzip2", "lz4", "lzip", "lzma"] {
        shell(&sandbox, &format!("bsdtar --{program} -cf in.tar source"));
        sandbox
            .run(["import", "in.tar"])
            .exits(1)
            .says(&format!("compressed with {program};"));
    }
    shell(&sandbox, "bsdtar --format=zip -cf in.tar source");
    sandbox
        .run(["import", "in.tar"])
        .exits(1)
        .says("zip archive");
    sandbox
        .run(["import", "source/file"])
        .exits(1)
        .says("not a tar stream");
    sandbox.run(["import", "-"]).exits(1).says("no members");
    assert!(sandbox.stored("snapshots").is_empty());
}

#[test]
fn a_stream_that_is_cut_anywhere_makes_no_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.write("a", noise(1, 700));
    File::create(sandbox.source.join("b"))
        .unwrap()
        .set_len(1 << 20)
        .unwrap();
    let stream = shell(&sandbox, "tar -S -b1 --format=pax -cf - source").stdout;
    for end in (256..stream.len()).step_by(256) {
        fs::write(sandbox.home.join("in.tar"), &stream[..end]).unwrap();
        sandbox.run(["import", "in.tar"]).exits(1).says("truncated");
    }
    assert!(sandbox.stored("snapshots").is_empty());
}
