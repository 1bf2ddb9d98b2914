//! From the paths that are typed to the paths that are recorded.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use crate::basics::kit::{numbers, plant, saved, shell, snapshots};
use crate::support::sandbox::Sandbox;

#[test]
fn every_spelling_of_a_path_makes_the_same_snapshot() {
    let sandbox = Sandbox::new();
    plant(&sandbox.source, "a sub/b");
    symlink(".", sandbox.home.join("here")).unwrap();
    sandbox.backup(&[]);
    let spellings = [
        "./",
        "../source//",
        "sub/..",
        "$HOME/source/.",
        ". .",
        "sub . sub/b",
        "../here/source",
    ];
    for paths in spellings {
        let summary = shell(
            &sandbox,
            &format!("cd source; $DEDUP backup --json {paths}"),
        )
        .exits(0)
        .json();
        assert_eq!(
            numbers(&summary, ["files_new", "files_changed", "files_unchanged"]),
            [0, 0, 2],
            "{paths}"
        );
    }
    let snapshots = snapshots(&sandbox);
    assert_eq!(snapshots.len(), spellings.len() + 1);
    assert!(
        snapshots
            .iter()
            .all(|snapshot| snapshot["paths"] == json!([sandbox.source]))
    );
}

#[test]
fn a_link_to_a_folder_is_followed_only_if_it_is_named() {
    let sandbox = Sandbox::new();
    plant(&sandbox.home, "elsewhere/file");
    symlink("../elsewhere", sandbox.source.join("link")).unwrap();
    sandbox.ok(["backup", "source/link"]);
    assert_eq!(saved(&sandbox), "link/file");
    shell(&sandbox, "echo source/link | $DEDUP backup --files-from -").exits(0);
    assert_eq!(saved(&sandbox), "link");

    // Inside another source it stays a link, and what it leads to is saved where it really is.
    sandbox.ok(["backup", "source", "source/link"]);
    sandbox.assert_restores();
    let file = format!("latest:{}/elsewhere/file", sandbox.home.display());
    assert_eq!(sandbox.ok(["cat", &file]).text(), "elsewhere/file");
}

#[test]
fn dated_mounts_form_one_series_under_as() {
    let sandbox = Sandbox::new();
    plant(&sandbox.home, "monday/file monday/junk");
    sandbox.ok([
        "backup",
        "monday",
        "--as",
        "/srv/data/",
        "--exclude",
        "/srv/data/junk",
    ]);
    fs::rename(sandbox.home.join("monday"), sandbox.home.join("tuesday")).unwrap();
    let summary = sandbox
        .ok(["backup", "tuesday", "--as", "/srv/data", "--json"])
        .json();
    assert_eq!(numbers(&summary, ["files_new", "files_unchanged"]), [1, 1]);
    assert!(
        snapshots(&sandbox)
            .iter()
            .all(|snapshot| snapshot["paths"] == json!(["/srv/data"]))
    );
    sandbox.ok(["backup", "tuesday", "--as", "/"]);
    assert_eq!(sandbox.ok(["ls", "-R"]).text(), "/file\n/junk\n");

    sandbox
        .run(["backup", "tuesday", "--as", "relative"])
        .exits(1)
        .says("absolute");
    sandbox
        .run(["backup", "tuesday", "source", "--as", "/srv"])
        .exits(1)
        .says("one source");
    sandbox
        .run(["backup", "tuesday/file", "--as", "/"])
        .exits(1)
        .says("only a folder");
}

#[test]
fn a_source_that_has_become_empty_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.backup(&[]);
    plant(&sandbox.home, "other/file source/file");
    sandbox.ok(["backup", "source", "other"]);
    sandbox.backup(&["--label", "mine"]);
    fs::remove_file(sandbox.source.join("file")).unwrap();
    sandbox
        .run(["backup", "source", "other"])
        .exits(1)
        .says("--allow-empty");
    fs::create_dir(sandbox.source.join("lost+found")).unwrap();
    sandbox
        .run(["backup", "source", "--label", "mine"])
        .exits(1)
        .says("--allow-empty");
    assert_eq!(snapshots(&sandbox).len(), 3);
    sandbox.ok(["backup", "source", "other", "--allow-empty"]);
    sandbox.ok(["backup", "source", "other"]);
}

#[test]
fn a_path_that_is_missing_or_too_long_is_named_and_the_rest_is_saved() {
    let sandbox = Sandbox::new();
    plant(&sandbox.source, "file");
    for bad in [
        "absent".to_owned(),
        "absent/deeper".to_owned(),
        "n".repeat(300),
        "long/".repeat(1000) + "path",
    ] {
        let summary = sandbox
            .run(["backup", "source", &bad, "--json"])
            .exits(3)
            .says(&bad)
            .json();
        assert_eq!(
            (&summary["left_out"], &summary["incomplete"]),
            (&1.into(), &true.into())
        );
        assert_eq!(saved(&sandbox), "file");
    }
    assert!(
        snapshots(&sandbox)
            .iter()
            .all(|snapshot| snapshot["incomplete"] == true)
    );
}
