//! Compression levels and the x86 filter.

use std::fs;

use super::kit::numbers;
use crate::support::data::{noise, prose};
use crate::support::sandbox::Sandbox;

const LEVELS: [&str; 5] = ["none", "fast", "default", "strong", "max"];

/// x86 code that calls a few functions from all over, so that only absolute addresses repeat.
fn code() -> Vec<u8> {
    let mut code = Vec::new();
    for choice in noise(1, 5000) {
        code.extend([0x48, 0x89, 0xc7, 0x48, 0x8b, 0x45, 0xf8, 0xe8]);
        let distance = i32::from(choice % 4) * 9001 - (code.len() as i32 + 4);
        code.extend(distance.to_le_bytes());
    }
    code
}

#[test]
fn every_level_and_filter_setting_comes_back() {
    for level in LEVELS {
        let saved = ["off", "on", "auto"].map(|filter| {
            let sandbox = Sandbox::new();
            sandbox.write("code", code());
            sandbox.write("noise", noise(2, 20_000));
            sandbox.write("text", prose(3, 30_000));
            let summary = sandbox.backup(&["--compression", level, "--e8e9", filter]);
            sandbox.assert_restores();
            numbers(&summary, ["saved_by_compression"])[0]
        });
        match level {
            "none" => assert_eq!(saved, [0; 3]),
            "fast" | "default" => assert!(
                saved[0] > 30_000 && saved[1].min(saved[2]) > saved[0] + 2000,
                "{level}: {saved:?}"
            ),
            _ => assert!(
                saved.iter().all(|&saved| saved > 30_000),
                "{level}: {saved:?}"
            ),
        }
    }
}

#[test]
fn the_repositorys_level_is_the_default_and_levels_share_chunks() {
    let sandbox = Sandbox::bare();
    sandbox.ok(["init", "--no-encryption", "--compression", "none"]);
    sandbox.write("text", prose(1, 200_000));
    assert_eq!(sandbox.backup(&[])["saved_by_compression"], 0);
    assert!(
        numbers(
            &sandbox.backup(&["--force", "--compression", "strong"]),
            ["bytes_stored"]
        ) < [15_000]
    );
}

#[test]
fn benchmark_measures_each_level_without_a_repository() {
    let sandbox = Sandbox::bare();
    fs::write(sandbox.home.join("text"), prose(1, 50_000)).unwrap();
    fs::write(sandbox.home.join("empty"), "").unwrap();
    let rows = sandbox.ok(["benchmark", "text", "--json"]).json();
    assert_eq!(rows.as_array().unwrap().len(), LEVELS.len());
    for (row, level) in rows.as_array().unwrap().iter().zip(LEVELS) {
        assert_eq!(
            (&row["file"], &row["level"]),
            (&"text".into(), &level.into())
        );
        let [bytes, compressed] = numbers(row, ["bytes", "compressed_bytes"]);
        assert_eq!((bytes, compressed < 30_000), (50_000, level != "none"));
        assert!(row["encode_seconds"].is_f64() && row["decode_seconds"].is_f64());
    }
    let table = sandbox
        .ok(["benchmark", "text", "empty", "--compression", "fast"])
        .text();
    assert_eq!(table.lines().count(), 3);
    sandbox.run(["benchmark", "absent"]).exits(1).says("absent");
}
