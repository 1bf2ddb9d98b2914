//! `dedup du` and `dedup stats`

use std::fs;

use serde_json::Value;

use super::{lines, paths, snap};
use crate::support::data::{noise, prose};
use crate::support::sandbox::Sandbox;

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

#[test]
fn du_puts_the_largest_first() {
    let sandbox = Sandbox::new();
    for (name, bytes) in [("a", 100), ("b/small", 100), ("b/tall", 500), ("c", 300)] {
        sandbox.write(name, vec![0; bytes]);
    }
    snap(&sandbox, &[]);
    assert_eq!(
        lines(&sandbox, &sandbox.ok(["du"])),
        [
            "    SIZE  SHARE     FILES  PATH",
            " 1.00 kB 100.0%         4  /",
            "   600 B  60.0%         2  /b/",
            "   300 B  30.0%         1  /c",
            "   100 B  10.0%         1  /a",
        ]
    );
    let file = sandbox.spot("latest", "c");
    for (args, expected) in [
        (&["--depth", "0"][..], &[""][..]),
        (
            &["--depth", "9"],
            &["", "/b", "/b/tall", "/b/small", "/c", "/a"],
        ),
        (&["--depth", "2", "--top", "1"], &["", "/b", "/b/tall"]),
        (&[&file], &["/c"]),
    ] {
        let found = sandbox.ok(["du", "--json"].iter().chain(args)).json();
        assert_eq!(paths(&sandbox, &found), expected);
    }
}

#[test]
fn stored_sizes_count_each_chunk_once_and_add_up_to_the_blocks() {
    let sandbox = Sandbox::new();
    sandbox.write("a/noise", noise(1, 400_000));
    sandbox.write("copy", noise(1, 400_000));
    for part in 0..9 {
        sandbox.write(format!("text/{part}"), prose(part, 60_000));
    }
    snap(&sandbox, &[]);
    let found = sandbox.ok(["du", "--stored", "--json"]).json();
    assert_eq!(paths(&sandbox, &found), ["", "/a", "/text", "/copy"]);
    let stored = [0, 1, 2, 3].map(|at| number(&found[at]["bytes_stored"]));
    assert!(
        stored[1].abs_diff(400_000) < 1000 && stored[3] == 0,
        "{stored:?}"
    );
    let stats = sandbox.ok(["stats", "--json"]).json();
    let blocks = number(&stats["bytes_stored"]) - number(&stats["bytes_overhead"]);
    assert!(stored[0].abs_diff(blocks) < 1000, "{stored:?} {blocks}");
}

#[test]
fn stats_account_for_every_byte_and_name_what_cost_most() {
    let sandbox = Sandbox::new();
    assert!(sandbox.ok(["stats"]).text().contains("in 0 snapshots"));
    let mut edited = noise(1, 300_000);
    sandbox.write("edited", &edited);
    sandbox.write("kept", prose(2, 300_000));
    sandbox.write("moved", noise(3, 200_000));
    snap(&sandbox, &[]);
    let first_files = sandbox.stored("snapshots");
    edited[150_000] ^= 1;
    sandbox.write("edited", &edited);
    sandbox.write("copy", prose(2, 300_000));
    fs::rename(sandbox.source.join("moved"), sandbox.source.join("away")).unwrap();
    sandbox.write("fresh", noise(4, 50_000));
    sandbox.write("pile/a", noise(5, 40_000));
    sandbox.write("pile/b/c", noise(6, 40_000));
    snap(&sandbox, &[]);

    let balanced = || {
        let stats = sandbox.ok(["stats", "--json"]).json();
        let sum = |fields: [&str; 4]| {
            fields
                .map(|field| number(&stats[field]))
                .iter()
                .sum::<u64>()
        };
        assert_eq!(number(&stats["bytes_stored"]), sandbox.stored_bytes());
        assert_eq!(
            sum(["bytes", "bytes_surplus", "bytes_listings", "bytes_overhead"]),
            sum([
                "saved_by_dedup",
                "saved_by_deltas",
                "saved_by_compression",
                "bytes_stored"
            ])
        );
        assert!(number(&stats["saved_by_deltas"]) > 16_000, "{stats}");
        assert!(number(&stats["saved_by_compression"]) > 100_000, "{stats}");
        stats
    };
    let stats = balanced();
    assert!(
        (1_000_000..1_100_000).contains(&number(&stats["saved_by_dedup"])),
        "{stats}"
    );
    assert_eq!(
        paths(&sandbox, &stats["costliest"]),
        ["/pile", "/fresh", "/edited"]
    );
    assert!(number(&stats["costliest"][0]["bytes_stored"]).abs_diff(80_000) < 1000);
    let text = sandbox.ok(["stats"]).text();
    assert!(
        text.is_ascii() && text.matches(" kB #").count() == 2,
        "{text}"
    );

    // What a forgotten snapshot stored is still there, and still accounted for.
    first_files
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    assert_eq!(balanced()["snapshots"].as_array().unwrap().len(), 1);
}
