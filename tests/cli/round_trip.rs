//! The main job: back up, list, restore.

use std::fs;

use crate::support::data::{noise, prose};
use crate::support::sandbox::Sandbox;

fn fill(sandbox: &Sandbox) {
    sandbox.write("empty", "");
    sandbox.write("docs/letter.txt", prose(1, 300_000));
    sandbox.write("docs/deep/er/copy.txt", prose(1, 300_000));
    sandbox.write("large.bin", noise(2, 5_000_000));
    fs::create_dir(sandbox.source.join("hollow")).unwrap();
    std::os::unix::fs::symlink("docs/letter.txt", sandbox.source.join("link")).unwrap();
}

#[test]
fn a_tree_comes_back_exactly_with_and_without_encryption() {
    for sandbox in [Sandbox::new(), Sandbox::encrypted()] {
        fill(&sandbox);
        let summary = sandbox.backup(&[]);
        assert_eq!(
            (&summary["files_new"], &summary["bytes"]),
            (&5.into(), &5_600_000.into())
        );
        assert!(
            summary["bytes_stored"].as_u64().unwrap() < 5_250_000,
            "{summary}"
        );
        sandbox.assert_restores();
        fs::remove_dir_all(sandbox.cache()).unwrap();
        sandbox.assert_restores();
        assert_eq!(
            sandbox.ok(["ls", &sandbox.spot("latest", "")]).text(),
            "docs\nempty\nhollow\nlarge.bin\nlink\n"
        );
        assert!(
            sandbox
                .ok(["cat", &sandbox.spot("latest", "large.bin")])
                .stdout
                == noise(2, 5_000_000)
        );
    }
}

#[test]
fn an_edit_is_stored_as_a_delta() {
    let sandbox = Sandbox::new();
    fill(&sandbox);
    sandbox.backup(&[]);
    let mut edited = noise(2, 5_000_000);
    for place in (1..20).rev() {
        edited.insert(place * 250_000, b'!');
    }
    sandbox.write("large.bin", edited);
    let summary = sandbox.backup(&[]);
    assert!(
        summary["bytes_stored"].as_u64().unwrap() < 30_000,
        "{summary}"
    );
    sandbox.assert_restores();
}
