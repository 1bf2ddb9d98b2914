//! Changing the level of what is stored.

use serde_json::Value;

use super::{assert_sound, number, pack_bytes, prune};
use crate::support::data::prose;
use crate::support::sandbox::Sandbox;

fn recompress(sandbox: &Sandbox, level: &str, flags: &[&str]) -> Value {
    sandbox
        .ok(["recompress", "--json", "--compression", level]
            .iter()
            .chain(flags))
        .json()
}

#[test]
fn each_level_is_reached_once() {
    let sandbox = Sandbox::new();
    let mut text = prose(1, 200_000);
    for day in 0..2 {
        text[1000] = day;
        sandbox.write("edited", &text);
        sandbox.write(format!("day{day}"), prose(2 + u64::from(day), 50_000));
        sandbox.backup(&["--compression", "none"]);
    }
    for level in ["fast", "strong", "max"] {
        let (files, before) = (sandbox.stored(""), pack_bytes(&sandbox));
        assert!(
            number(
                &recompress(&sandbox, level, &["--dry-run"]),
                "packs_repacked"
            ) > 0
        );
        assert_eq!(sandbox.stored(""), files);
        recompress(&sandbox, level, &[]);
        assert!(pack_bytes(&sandbox) < before, "{level}");
        assert_eq!(sandbox.stored("packs/data").len(), 1);
        assert_sound(&sandbox);

        let files = sandbox.stored("");
        assert_eq!(
            number(&recompress(&sandbox, level, &[]), "packs_repacked"),
            0
        );
        assert_eq!(sandbox.stored(""), files);
    }
}

#[test]
fn a_prune_keeps_the_level_of_what_it_repacks() {
    let sandbox = Sandbox::new();
    sandbox.write("kept", prose(1, 200_000));
    for seed in [2, 3] {
        sandbox.write("changing", prose(seed, 100_000));
        sandbox.backup(&["--compression", "strong", "--no-delta"]);
    }
    super::keep_last(&sandbox, "1");
    assert!(number(&prune(&sandbox, &[]), "packs_repacked") > 0);
    assert_eq!(
        number(&recompress(&sandbox, "strong", &[]), "packs_repacked"),
        0
    );
    assert_sound(&sandbox);
}
