//! `dedup find`

use std::fs;

use serde_json::json;

use super::{lines, paths, set_time, snap};
use crate::support::sandbox::Sandbox;

#[test]
fn each_version_comes_once_with_its_snapshots() {
    let sandbox = Sandbox::new();
    sandbox.write("other", "");
    let mut ids = Vec::new();
    for (day, content) in ["one", "one", "second", "", "one", "one", "one"]
        .iter()
        .enumerate()
    {
        let path = sandbox.write("docs/plan", content);
        set_time(&path, day as u64 * 86_400);
        if content.is_empty() {
            fs::remove_file(path).unwrap();
        }
        ids.push(snap(&sandbox, &[]));
    }
    let found = sandbox.ok(["find", "plan", "--json"]).json();
    assert_eq!(
        found[0]["snapshots"],
        json!([0, 1, 4, 5, 6].map(|at| &ids[at]))
    );
    assert_eq!(found[1]["snapshots"], json!([ids[2]]));
    assert_eq!(
        lines(&sandbox, &sandbox.ok(["find", "plan"])),
        [
            format!(
                "1970-01-07 00:00:00      3 B  /docs/plan  in 5 snapshots, {:.8} to {:.8}",
                ids[0], ids[6]
            ),
            format!("1970-01-03 00:00:00      6 B  /docs/plan  in {:.8}", ids[2]),
        ]
    );
    let none = sandbox.ok(["find", "plan", "-s", &ids[3]]);
    assert_eq!(none.says("try -i '*plan*'").text(), "");
}

#[test]
fn patterns_are_globs_on_the_end_of_a_path() {
    let sandbox = Sandbox::new();
    for name in ["!x", "#y", "a/b/c.txt", "a/Été.TXT", "b"] {
        sandbox.write(name, "");
    }
    snap(&sandbox, &[]);
    let anchored = format!("{}/a/*", sandbox.source.display());
    for (args, expected) in [
        (&["*.txt"][..], &["/a/b/c.txt"][..]),
        (&["-i", "*.txt"], &["/a/b/c.txt", "/a/Été.TXT"]),
        (&["-i", "éTÉ*"], &["/a/Été.TXT"]),
        (&["b"], &["/a/b", "/b"]),
        (&["b/"], &["/a/b"]),
        (&["b/*.txt"], &["/a/b/c.txt"]),
        (&["a/**/c.*"], &["/a/b/c.txt"]),
        (&[&anchored], &["/a/b", "/a/Été.TXT"]),
        (&["/b"], &[]),
        (&["!x"], &["/!x"]),
        (&["#y"], &["/#y"]),
    ] {
        let found = sandbox.ok(["find", "--json"].iter().chain(args)).json();
        assert_eq!(paths(&sandbox, &found), expected, "{args:?}");
    }
    sandbox.run(["find", ""]).exits(2).says("empty");
    sandbox.run(["find", "[z-a]"]).exits(2).says("bad pattern");
}
