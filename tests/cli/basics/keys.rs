//! Passwords and keys, and what encryption hides.

use std::fs;

use super::kit::{mode, spellings};
use crate::support::data::noise;
use crate::support::sandbox::{PASSWORD, Ran, Sandbox};
use crate::support::tree;

fn with(sandbox: &Sandbox, password: &str, args: &[&str]) -> Ran {
    Ran::of(sandbox.command(args).env("DEDUP_PASSWORD", password))
}

#[test]
fn neither_an_encrypted_repository_nor_its_cache_shows_a_name_or_content() {
    let content = noise(1, 3000);
    let hash = blake3::hash(&content);
    let secrets: [&[u8]; 7] = [
        b"folder-of-mine",
        b"name-of-mine",
        b"tag-of-mine",
        b"host-of-mine",
        b"/source",
        &content[100..116],
        &hash.as_bytes()[..16],
    ];
    // The unencrypted one shows that the search can find them.
    for (sandbox, visible) in [(Sandbox::encrypted(), false), (Sandbox::new(), true)] {
        sandbox.write("folder-of-mine/name-of-mine", &content);
        sandbox.backup(&[
            "--compression",
            "none",
            "--tag",
            "tag-of-mine",
            "--host",
            "host-of-mine",
        ]);
        sandbox.ok(["ls", "-R"]);
        fs::remove_dir_all(&sandbox.source).unwrap();
        let all: Vec<u8> = tree::files(&sandbox.home)
            .iter()
            .flat_map(|file| fs::read(file).unwrap())
            .collect();
        for secret in secrets {
            assert_eq!(
                all.windows(secret.len()).any(|bytes| bytes == secret),
                visible,
                "{}",
                secret.escape_ascii()
            );
        }
        assert_eq!(mode(sandbox.cache()), 0o700);
    }
}

#[test]
fn passwords_are_added_changed_and_removed() {
    let sandbox = Sandbox::encrypted();
    sandbox.write("file", "content");
    sandbox.backup(&[]);
    sandbox
        .run(["key", "add"])
        .exits(1)
        .says("DEDUP_NEW_PASSWORD");
    let second = sandbox
        .ok([
            "key",
            "add",
            "--json",
            "--new-password-command",
            "echo second",
        ])
        .json();
    let keys = with(&sandbox, "second", &["key", "list", "--json"])
        .exits(0)
        .json();
    assert_eq!(keys.as_array().unwrap().len(), 2);
    assert_eq!(
        (&keys[1]["id"], &keys[1]["current"]),
        (&second["id"], &true.into())
    );
    assert_eq!(keys[0]["current"], false);
    let first = keys[0]["id"].as_str().unwrap();
    sandbox
        .run(["key", "remove", first])
        .exits(1)
        .says("in use");
    sandbox
        .run(["key", "remove", "xyz"])
        .exits(1)
        .says("does not exist");

    fs::write(sandbox.home.join("new"), "third\n").unwrap();
    with(
        &sandbox,
        "second",
        &["key", "passwd", "--new-password-file", "new"],
    )
    .exits(0);
    with(&sandbox, "second", &["snapshots"])
        .exits(12)
        .says("wrong password");
    with(&sandbox, "third", &["key", "remove", &first[..8]]).exits(0);
    sandbox.run(["snapshots"]).exits(12);
    assert_eq!(
        with(&sandbox, "third", &["cat", &sandbox.spot("latest", "file")])
            .exits(0)
            .text(),
        "content"
    );
    assert_eq!(sandbox.stored("config/key-").len(), 2);
    Sandbox::new()
        .run(["key", "list"])
        .exits(1)
        .says("unencrypted");
}

#[test]
fn an_exported_key_brings_a_repository_back() {
    let sandbox = Sandbox::encrypted();
    sandbox.write("file", "content");
    sandbox.backup(&[]);
    sandbox.ok(["key", "export", "key.txt"]);
    let exported = sandbox.home.join("key.txt");
    assert_eq!(mode(&exported), 0o600);
    sandbox
        .run(["key", "export", "key.txt"])
        .exits(1)
        .says("exists");
    sandbox
        .stored("config/key-")
        .iter()
        .for_each(|key| fs::remove_file(key).unwrap());
    sandbox.run(["snapshots"]).exits(4).says("key import");

    fs::write(
        sandbox.home.join("cut.txt"),
        &fs::read(&exported).unwrap()[..200],
    )
    .unwrap();
    sandbox
        .run(["key", "import", "cut.txt"])
        .exits(1)
        .says("not a whole key");
    with(&sandbox, "wrong", &["key", "import", "key.txt"]).exits(12);
    Sandbox::encrypted()
        .run(["key", "import", exported.to_str().unwrap()])
        .exits(1)
        .says("another repository");
    sandbox.ok(["key", "import", "key.txt"]);
    sandbox.assert_restores();
}

#[test]
fn a_password_comes_from_a_file_however_it_was_saved_or_from_a_command() {
    let sandbox = Sandbox::encrypted();
    let bare = |args: &[&str]| Ran::of(sandbox.command(args).env_remove("DEDUP_PASSWORD"));
    for text in spellings(&[PASSWORD]) {
        fs::write(sandbox.home.join("password"), text).unwrap();
        bare(&["snapshots", "--password-file", "password"]).exits(0);
    }
    bare(&[
        "snapshots",
        "--password-command",
        &format!("echo {PASSWORD}"),
    ])
    .exits(0);
    bare(&["snapshots", "--password-command", "false"])
        .exits(1)
        .says("password command failed");
    bare(&["snapshots", "--password-file", "absent"])
        .exits(1)
        .says("absent");
    bare(&["snapshots"]).exits(1).says("a password is needed");
}
