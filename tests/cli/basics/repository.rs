//! Finding, making and refusing repositories, and how commands end.

use std::fs;
use std::io::Read;
use std::os::unix::fs::symlink;
use std::process::Stdio;

use super::kit::{as_user, chmod, mode, numbers, on_disk, plant, shell, stamps};
use crate::support::data::noise;
use crate::support::sandbox::{Ran, Sandbox};

fn unnamed(sandbox: &Sandbox, args: &[&str]) -> Ran {
    Ran::of(sandbox.command(args).env_remove("DEDUP_REPO"))
}

#[test]
fn the_default_repository_is_private_announced_once_and_not_backed_up() {
    let sandbox = Sandbox::bare();
    let repo = sandbox.home.join(".local/share/dedup/repo");
    sandbox.write("file", noise(1, 100_000));
    unnamed(&sandbox, &["snapshots"]).exits(10);
    unnamed(&sandbox, &["backup", ".", "--dry-run"]).exits(0);
    assert_eq!(on_disk(&sandbox.home), "source/file");

    unnamed(&sandbox, &["backup", "."])
        .exits(0)
        .says(repo.to_str().unwrap())
        .says("another disk")
        .says("unencrypted");
    assert_eq!(mode(&repo), 0o700);
    let again = unnamed(&sandbox, &["backup", ".", "--json"]).exits(0);
    assert_eq!(again.stderr, "");
    assert!(numbers(&again.json(), ["bytes"]) < [101_000]);
    let listing = unnamed(&sandbox, &["ls", "-R"]).exits(0).text();
    assert!(
        listing.contains("source/file")
            && !listing.contains("dedup/repo")
            && !listing.contains(".cache/dedup"),
        "{listing}"
    );
    for own in [repo.join("packs"), sandbox.cache()] {
        unnamed(&sandbox, &["backup", own.to_str().unwrap()])
            .exits(1)
            .says("part of the repository");
    }
}

#[test]
fn the_default_repository_follows_xdg_and_is_encrypted_if_there_is_a_password() {
    let sandbox = Sandbox::bare();
    shell(
        &sandbox,
        "unset DEDUP_REPO; XDG_DATA_HOME=$HOME/data DEDUP_PASSWORD=secret $DEDUP backup source",
    )
    .exits(0)
    .says("an encrypted repository");
    sandbox
        .run(["snapshots", "-r", "data/dedup/repo"])
        .exits(1)
        .says("password is needed");
}

#[test]
fn a_disk_that_is_not_mounted_gives_10_and_nothing_is_made() {
    let sandbox = Sandbox::bare();
    sandbox.write("file", "content");
    fs::create_dir(sandbox.home.join("mount")).unwrap();
    fs::create_dir_all(sandbox.home.join(".local/share/dedup")).unwrap();
    symlink(
        sandbox.home.join("mount/repo"),
        sandbox.home.join(".local/share/dedup/repo"),
    )
    .unwrap();
    let before = stamps(&sandbox.home);
    for args in [
        &["backup", "source"][..],
        &["snapshots"],
        &["restore", "latest", "--to", "out"],
    ] {
        for place in ["mount", "mount/backups/repo"] {
            sandbox
                .run(args.iter().chain(&["-r", place]))
                .exits(10)
                .says("mounted");
        }
        unnamed(&sandbox, args).exits(10);
    }
    assert_eq!(stamps(&sandbox.home), before);
}

#[test]
fn an_unencrypted_repository_in_place_of_an_encrypted_one_gets_no_plain_text() {
    let (sandbox, other) = (Sandbox::encrypted(), Sandbox::new());
    sandbox.write("file", "secret");
    fs::remove_dir_all(&sandbox.repo).unwrap();
    fs::rename(&other.repo, &sandbox.repo).unwrap();
    let before = stamps(&sandbox.repo);
    sandbox
        .run(["backup", "source"])
        .exits(1)
        .says("was encrypted");
    shell(
        &sandbox,
        "rm -r .cache; unset DEDUP_PASSWORD; $DEDUP backup source",
    )
    .exits(1)
    .says("was encrypted");
    // A machine that never saw the old one has only the password to go by.
    shell(&sandbox, "rm -r .local; $DEDUP backup source")
        .exits(1)
        .says("is unencrypted");
    assert_eq!(stamps(&sandbox.repo), before);
}

#[test]
fn each_mistake_has_its_status_and_says_what_to_do() {
    let sandbox = Sandbox::new();
    sandbox.run(["ls", "latest"]).exits(1).says("no snapshot");
    plant(&sandbox.source, "folder/file");
    sandbox.backup(&[]);
    let (folder, absent) = (
        sandbox.spot("latest", "folder"),
        sandbox.spot("latest", "absent"),
    );
    let mistakes: [(&[&str], i32, &str); 16] = [
        (&["backup"], 2, "name what to back up"),
        (
            &["backup", "source", "--compression", "best"],
            2,
            "possible values",
        ),
        (&["backup", "source", "--time", "soon"], 2, "2025-01-31"),
        (&["backup", "source", "--threads", "0"], 2, "--threads"),
        (
            &["backup", "source", "--stdin", "name"],
            2,
            "takes no paths",
        ),
        (&["backup", "absent"], 1, "absent"),
        (
            &["backup", "source", "--exclude", "[z-a]"],
            1,
            "bad pattern",
        ),
        (
            &["backup", "source", "--exclude-file", "absent"],
            1,
            "absent",
        ),
        (&["init", "--no-encryption"], 1, "already a repository"),
        (&["restore", "latest"], 2, "--to"),
        (
            &["restore", &absent, "--to", "out"],
            1,
            "not in the snapshot",
        ),
        (
            &["restore", "yesterday", "--to", "out"],
            1,
            "dedup snapshots",
        ),
        (
            &["restore", "latest", "--to", "source/folder/file"],
            1,
            "source/folder/file",
        ),
        (&["cat", "latest"], 2, "name the file"),
        (&["cat", &folder], 1, "not a regular file"),
        (&["ls", &absent], 1, "not in the snapshot"),
    ];
    for (args, status, words) in mistakes {
        assert_eq!(
            sandbox.run(args).exits(status).says(words).text(),
            "",
            "{args:?}"
        );
    }
    assert!(!sandbox.home.join("out").exists());
    assert_eq!(sandbox.stored("snapshots").len(), 2);
}

#[test]
fn a_reader_that_leaves_ends_a_listing_quietly_but_a_full_disk_does_not() {
    let sandbox = Sandbox::new();
    for number in 0..1000 {
        sandbox.write(format!("{number:0200}"), "");
    }
    sandbox.write("large", noise(1, 1_200_000));
    sandbox.backup(&[]);
    for args in [
        &["ls", "-lR"][..],
        &["ls", "-R", "--json"],
        &["cat", &sandbox.spot("latest", "large")],
    ] {
        let mut child = sandbox
            .command(args)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child
            .stdout
            .take()
            .unwrap()
            .read_exact(&mut [0; 10])
            .unwrap();
        assert_eq!(
            Ran::from(child.wait_with_output().unwrap()).exits(0).stderr,
            ""
        );
        let full = fs::File::options().write(true).open("/dev/full").unwrap();
        Ran::of(sandbox.command(args).stdout(full))
            .exits(1)
            .says("cannot write the output");
    }
    assert_eq!(
        sandbox
            .stored("marks")
            .iter()
            .filter(|mark| !mark.to_string_lossy().contains("reserve-"))
            .count(),
        0
    );
    assert_eq!(sandbox.backup(&[])["files_unchanged"], 1001);
}

#[test]
fn listing_reads_no_file_data() {
    let sandbox = Sandbox::new();
    plant(&sandbox.source, "folder/file");
    sandbox.backup(&[]);
    sandbox
        .stored("packs/data-")
        .iter()
        .for_each(|pack| chmod(pack, 0));
    for _ in ["with the index", "without it"] {
        as_user(&sandbox, ["snapshots"]).exits(0);
        let listing = as_user(&sandbox, ["ls", "-lR"]).exits(0);
        assert!(
            listing.text().contains("folder/file") && listing.stderr.is_empty(),
            "{}",
            listing.stderr
        );
        let cat = as_user(&sandbox, ["cat", &sandbox.spot("latest", "folder/file")]).says("denied");
        assert!(cat.status != Some(0) && cat.stdout.is_empty());
        fs::remove_dir_all(sandbox.cache()).unwrap();
    }
}
