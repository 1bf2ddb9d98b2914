//! `dedup diff`

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::json;

use super::{lines, set_time, snap};
use crate::support::sandbox::Sandbox;

fn diff(sandbox: &Sandbox, args: &[&str]) -> Vec<String> {
    lines(sandbox, &sandbox.ok(["diff"].iter().chain(args)))
}

#[test]
fn each_sort_of_change_is_told_apart_on_disk_and_between_snapshots() {
    let sandbox = Sandbox::new();
    let at = |name: &str| sandbox.source.join(name);
    for name in [
        "edited",
        "gone/a",
        "mode",
        "rewritten",
        "sly",
        "swap/b",
        "time",
        "touched/c",
        "turn",
    ] {
        set_time(&sandbox.write(name, "same"), 1000);
    }
    symlink("here", at("link")).unwrap();
    set_time(&at("touched"), 1000);
    let first = snap(&sandbox, &[]);
    assert!(diff(&sandbox, &["latest"]).is_empty());

    sandbox.write("edited", "longer");
    fs::remove_dir_all(at("gone")).unwrap();
    fs::remove_file(at("link")).unwrap();
    symlink("there", at("link")).unwrap();
    fs::set_permissions(at("mode"), Permissions::from_mode(0o751)).unwrap();
    sandbox.write("new/d", "");
    // A new inode, ctime and link group, but nothing else.
    set_time(&sandbox.write("../spare", "same"), 1000);
    fs::remove_file(at("rewritten")).unwrap();
    fs::hard_link(at("../spare"), at("rewritten")).unwrap();
    set_time(&sandbox.write("sly", "SAME"), 1000);
    fs::remove_dir_all(at("swap")).unwrap();
    symlink("x", at("swap")).unwrap();
    set_time(&at("time"), 2000);
    set_time(&at("touched"), 2000);
    fs::remove_file(at("turn")).unwrap();
    sandbox.write("turn/e", "");

    let expected = [
        "content  /edited",
        "removed  /gone/",
        "removed  /gone/a",
        "content  /link",
        "metadata /mode  (mode)",
        "added    /new/",
        "added    /new/d",
        "content  /sly",
        "kind     /swap  (folder to symlink)",
        "removed  /swap/b",
        "metadata /time  (mtime)",
        "metadata /touched/  (mtime)",
        "kind     /turn/  (file to folder)",
        "added    /turn/e",
    ];
    assert_eq!(diff(&sandbox, &[&first]), expected);
    snap(&sandbox, &[]);
    assert_eq!(diff(&sandbox, &[&first, "latest"]), expected);
    assert_eq!(
        diff(&sandbox, &[&first, "latest", "--no-metadata"]).len(),
        11
    );
    sandbox.ok(["diff", "latest"]).says("No differences");

    for (name, part) in [
        ("gone", &expected[1..3]),
        ("gone/a", &expected[2..3]),
        ("new/d", &expected[6..7]),
    ] {
        let spot = sandbox.spot(&first, name);
        assert_eq!(diff(&sandbox, &[&spot]), part);
        assert_eq!(diff(&sandbox, &[&spot, "latest"]), part);
    }
    let (nowhere, edited) = (
        sandbox.spot(&first, "nowhere"),
        sandbox.spot(&first, "edited"),
    );
    for args in [
        &["diff", &nowhere][..],
        &["diff", &nowhere, "latest"],
        &["diff", &edited, &nowhere],
    ] {
        sandbox
            .run(args)
            .exits(1)
            .says("nowhere is not in the snapshot");
    }
    let found = &sandbox.ok(["diff", &edited, "latest", "--json"]).json()[0];
    assert_eq!(
        json!([
            found["change"],
            found["metadata"],
            found["old"]["bytes"],
            found["new"]["bytes"]
        ]),
        json!(["content", ["mtime"], 4, 6])
    );
}

#[test]
fn what_a_backup_would_not_take_is_not_reported() {
    let mut sandbox = Sandbox::bare();
    sandbox.repo = sandbox.source.join("repo");
    sandbox.ok(["init", "--no-encryption"]);
    sandbox.write(".dedupignore", "*.log\n");
    sandbox.write(
        "cache/CACHEDIR.TAG",
        "Signature: 8a477f597d28d172789f06886806bc55",
    );
    sandbox.write("deep/kept", "");
    snap(
        &sandbox,
        &[
            "--exclude",
            "*.o",
            "--exclude",
            "/deep/top",
            "--exclude-caches",
        ],
    );
    for name in [
        "../sibling",
        "cache/junk",
        "deep/a.log",
        "deep/a.o",
        "deep/top",
        "deep/wanted",
    ] {
        sandbox.write(name, "new");
    }
    set_time(&sandbox.source.join("cache"), 1000);
    for spot in ["latest", &sandbox.spot("latest", "deep")] {
        assert_eq!(
            diff(&sandbox, &[spot, "--no-metadata"]),
            ["added    /deep/wanted"]
        );
    }
}

#[test]
fn a_source_may_be_a_link_or_be_gone() {
    let sandbox = Sandbox::new();
    sandbox.write("real/file", "old");
    symlink("real", sandbox.source.join("link")).unwrap();
    sandbox.ok(["backup", "source/link"]);
    sandbox.write("real/file", "new");
    assert_eq!(diff(&sandbox, &["latest"]), ["content  /link/file"]);
    fs::remove_dir_all(&sandbox.source).unwrap();
    assert_eq!(
        diff(&sandbox, &["latest"]),
        ["removed  /link/", "removed  /link/file"]
    );
}

#[test]
fn a_listing_of_many_chunks_is_compared_entry_by_entry() {
    let sandbox = Sandbox::new();
    let name = |number: u32| format!("{number:04}{}", "x".repeat(200));
    for number in 0..1500 {
        sandbox.write(name(number), "");
    }
    let first = snap(&sandbox, &[]);
    let mut expected = Vec::new();
    for number in (0..1500).step_by(97) {
        fs::remove_file(sandbox.source.join(name(number))).unwrap();
        sandbox.write(name(number + 1), "edited");
        expected.push(format!("removed  /{}", name(number)));
        expected.push(format!("content  /{}", name(number + 1)));
    }
    snap(&sandbox, &[]);
    assert_eq!(diff(&sandbox, &[&first, "latest"]), expected);
}
