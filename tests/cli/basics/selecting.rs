//! Saying which snapshot is meant.

use serde_json::json;

use super::kit::{read, snapshots};
use crate::support::sandbox::{Ran, Sandbox};

#[test]
fn a_snapshot_is_chosen_by_prefix_date_and_narrowing() {
    let sandbox = Sandbox::new();
    let made: [(&str, &[&str]); 4] = [
        (
            "noon",
            &[
                "--time",
                "2020-03-02 12:00",
                "--host",
                "a",
                "--tag",
                "y",
                "--tag",
                "x",
                "--tag",
                "y",
            ],
        ),
        (
            "first",
            &[
                "--time",
                "2020-03-01",
                "--host",
                "a",
                "--tag",
                "x",
                "--label",
                "mine",
            ],
        ),
        ("night", &["--time", "2020-03-02T23:30:00Z", "--host", "b"]),
        ("future", &["--time", "2999-01-01", "--host", "a"]),
    ];
    let ids = made.map(|(content, flags)| {
        sandbox.write("file", content);
        sandbox.backup(flags)["id"].as_str().unwrap().to_owned()
    });
    let listed = snapshots(&sandbox);
    assert!(
        listed
            .iter()
            .map(|snapshot| snapshot["id"].as_str().unwrap())
            .eq([1, 0, 2, 3].map(|at| &ids[at]))
    );
    for (field, value) in [
        ("time", json!("2020-03-02T12:00:00Z")),
        ("host", json!("a")),
        ("tags", json!(["x", "y"])),
        ("paths", json!([sandbox.source])),
    ] {
        assert_eq!(listed[1][field], value);
    }

    let cat = |snapshot: &str, flags: &[&str]| {
        sandbox.run(["cat", &sandbox.spot(snapshot, "file")].iter().chain(flags))
    };
    let choices: [(&str, &[&str], &str); 13] = [
        ("latest", &[], "night"),
        (&ids[0], &[], "noon"),
        (&ids[3][..8].to_uppercase(), &[], "future"),
        ("2020-03-01", &[], "first"),
        ("2020-03-02", &[], "night"),
        ("2020-03-02 12:00", &[], "noon"),
        ("2020-03-02T12:59:59+01:00", &[], "first"),
        ("2020-03-02", &["--host", "a"], "noon"),
        ("latest", &["--host", "a"], "noon"),
        ("latest", &["--tag", "x"], "noon"),
        ("latest", &["--tag", "x", "--tag", "y"], "noon"),
        ("latest", &["--label", "mine"], "first"),
        (
            "latest",
            &["--label", sandbox.source.to_str().unwrap()],
            "night",
        ),
    ];
    for (snapshot, flags, content) in choices {
        assert_eq!(
            cat(snapshot, flags).exits(0).text(),
            content,
            "{snapshot} {flags:?}"
        );
    }
    cat("latest", &[]).says("future");
    cat("2020-02-29", &[]).exits(1).says("as old as");
    cat("latest", &["--tag", "x", "--host", "b"])
        .exits(1)
        .says("no snapshot");
    cat(&ids[0], &["--host", "b"]).exits(1).says("no snapshot");
    // An hour to the east, the night's snapshot falls on the next day.
    let mut east = sandbox.command(["cat", &sandbox.spot("2020-03-02", "file")]);
    assert_eq!(Ran::of(east.env("TZ", "CET-1")).exits(0).text(), "noon");
    sandbox.restore("out", &["--label", "mine"]);
    assert_eq!(read(sandbox.home.join("out/file")), "first");
}

#[test]
fn a_prefix_that_fits_two_snapshots_is_refused() {
    let sandbox = Sandbox::new();
    let mut digits = std::collections::HashSet::new();
    let shared =
        std::iter::repeat_with(|| sandbox.backup(&[])["id"].as_str().unwrap()[..1].to_owned())
            .find(|digit| !digits.insert(digit.clone()));
    sandbox
        .run(["ls", &shared.unwrap()])
        .exits(1)
        .says("give more");
}
