//! A second restore moves only the difference.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use super::backed_up;
use crate::basics::kit::{
    Held, chmod, edit_unseen, mode, numbers, on_disk, plant, read, set_mtime, stamps,
};
use crate::support::data::noise;
use crate::support::sandbox::Sandbox;
use crate::support::tree::{assert_same, files};

const OUTCOMES: [&str; 3] = ["files_written", "files_fixed", "files_unchanged"];

#[test]
fn a_second_restore_touches_nothing_and_fixes_metadata_in_place() {
    let (sandbox, out) = backed_up("a b sub/c");
    sandbox.restore("out", &[]);
    let before = stamps(&out);
    let again = sandbox.restore("out", &["--delete"]);
    assert_eq!(
        (numbers(&again, OUTCOMES), &again["bytes_fetched"]),
        ([0, 0, 3], &0.into())
    );
    assert_eq!(stamps(&out), before);

    chmod(out.join("a"), 0o707);
    set_mtime(out.join("b"), 1, 0);
    set_mtime(out.join("sub"), 1, 0);
    assert_eq!(numbers(&sandbox.restore("out", &[]), OUTCOMES), [0, 2, 1]);
    assert!(
        stamps(&out)
            .iter()
            .zip(before)
            .all(|(now, before)| now.1 == before.1)
    );
    assert_same(&sandbox.source, &out);
}

#[test]
fn content_is_compared_unless_quick_trusts_size_and_time() {
    let (sandbox, out) = backed_up("liar longer newer");
    sandbox.restore("out", &[]);
    edit_unseen(&out.join("liar"), "LIAR");
    edit_unseen(&out.join("longer"), "longer still");
    fs::write(out.join("newer"), "NEWER").unwrap();
    set_mtime(out.join("newer"), 4_000_000_000, 0);
    assert_eq!(
        numbers(&sandbox.restore("out", &["--quick"]), OUTCOMES),
        [2, 0, 1]
    );
    assert_eq!(read(out.join("liar")), "LIAR");
    assert_eq!(numbers(&sandbox.restore("out", &[]), OUTCOMES), [1, 0, 2]);
    assert_same(&sandbox.source, &out);
}

#[test]
fn only_the_chunks_that_a_large_file_lacks_are_fetched() {
    let sandbox = Sandbox::new();
    let content = noise(1, 24_000_000);
    sandbox.write("large", &content);
    for number in 0..200 {
        sandbox.write(format!("small/{number}"), noise(number + 2, 500));
    }
    sandbox.backup(&[]);
    let (out, large) = (sandbox.home.join("out"), sandbox.home.join("out/large"));
    assert!(numbers(&sandbox.restore("out", &[]), ["bytes_fetched"]) > [24_000_000]);
    let before = stamps(&out.join("small"));
    let mend = || {
        let summary = sandbox.restore("out", &[]);
        assert_eq!(numbers(&summary, OUTCOMES), [1, 0, 200]);
        // Each damage lies well inside one block, of about 4 MiB.
        assert!(
            (1..4_600_000).contains(&numbers(&summary, ["bytes_fetched"])[0]),
            "{summary}"
        );
        assert_eq!(stamps(&out.join("small")), before);
        assert_same(&sandbox.source, &out);
    };
    File::options()
        .write(true)
        .open(&large)
        .unwrap()
        .write_all_at(b"oops", 10_000_000)
        .unwrap();
    mend();
    fs::write(&large, [b"everything moves", &content[..]].concat()).unwrap();
    mend();
    fs::write(
        &large,
        [
            &content[..1_000_000],
            &content[2_000_000..3_000_000],
            &content[1_000_000..2_000_000],
            &content[3_000_000..],
        ]
        .concat(),
    )
    .unwrap();
    mend();
}

#[test]
fn another_hard_link_to_the_old_file_is_never_changed() {
    let (sandbox, out) = backed_up("content mode");
    sandbox.restore("out", &[]);
    fs::write(out.join("content"), "mine").unwrap();
    chmod(out.join("mode"), 0o707);
    for name in ["content", "mode"] {
        fs::hard_link(out.join(name), sandbox.home.join(name)).unwrap();
    }
    sandbox.restore("out", &[]);
    assert_same(&sandbox.source, &out);
    assert_eq!(
        (
            read(sandbox.home.join("content")),
            mode(sandbox.home.join("mode"))
        ),
        ("mine".into(), 0o707)
    );
}

#[test]
fn links_are_joined_and_parted_as_the_snapshot_has_them() {
    let sandbox = Sandbox::new();
    for name in ["a", "c", "d"] {
        set_mtime(sandbox.write(name, "same"), 1, 0);
    }
    fs::hard_link(sandbox.source.join("a"), sandbox.source.join("b")).unwrap();
    sandbox.backup(&[]);
    let out = sandbox.home.join("out");
    sandbox.restore("out", &[]);
    for (from, to) in [("c", "b"), ("c", "d")] {
        fs::remove_file(out.join(to)).unwrap();
        fs::hard_link(out.join(from), out.join(to)).unwrap();
    }
    sandbox.restore("out", &[]);
    assert_same(&sandbox.source, &out);
    fs::write(out.join("a"), "both").unwrap();
    for flags in [&["--dry-run"][..], &[]] {
        assert_eq!(numbers(&sandbox.restore("out", flags), OUTCOMES), [2, 0, 2]);
    }
    assert_eq!(out.join("a").metadata().unwrap().nlink(), 2);
}

#[test]
fn a_restore_that_was_stopped_leaves_whole_files_and_the_next_does_the_rest() {
    let sandbox = Sandbox::new();
    // Their names overfill a pipe, which holds the restore up half way.
    let deep = vec!["n".repeat(250); 12].join("/");
    for number in 0..500 {
        sandbox.write(format!("{deep}/{number}"), noise(number, 3000));
    }
    chmod(&sandbox.source, 0o750);
    sandbox.backup(&[]);
    for (name, signal, status) in [
        ("killed", Signal::KILL, None),
        ("interrupted", Signal::INT, Some(130)),
    ] {
        let out = sandbox.home.join(name);
        let command = sandbox.command(["restore", "-v", &sandbox.spot("latest", ""), "--to", name]);
        assert_eq!(Held::start(command).signal(signal).finish().status, status);
        assert_eq!(mode(&out), 0o700);
        let mut done = 0;
        for file in files(&out) {
            if let Ok(number) = file.file_name().unwrap().to_str().unwrap().parse() {
                assert!(fs::read(file).unwrap() == noise(number, 3000));
                done += 1;
            }
        }
        assert!((1..500).contains(&done));
        assert_eq!(
            numbers(&sandbox.restore(name, &[]), OUTCOMES),
            [500 - done, 0, done]
        );
        assert_same(&sandbox.source, &out);
    }
}

#[test]
fn a_dead_restores_drafts_are_cleared_and_a_live_ones_are_not() {
    let (sandbox, out) = backed_up("file");
    let [dead, live] = [i32::MAX as u32, std::process::id()]
        .map(|process| format!(".dedup-{process:08x}{:016x}.part", 7));
    for within in ["", "file"] {
        plant(&out, &format!("{dead} {live}"));
        sandbox.ok(["restore", &sandbox.spot("latest", within), "--to", "out"]);
        assert_eq!(on_disk(&out), format!("{live} file"));
    }
}

/// The walk runs ahead of the writing, and these files fill more than one of its windows.
#[test]
fn links_and_closed_folders_come_right_across_a_large_tree() {
    let (sandbox, out) = (Sandbox::new(), "out");
    let name = |number: usize| format!("{}/{number:04}", number / 900);
    for number in 0..2700 {
        sandbox.write(name(number), name(number));
    }
    let at = |number| sandbox.source.join(name(number));
    for number in 0..10 {
        fs::hard_link(at(number), at(2699 - number).with_extension("link")).unwrap();
    }
    chmod(sandbox.source.join("0"), 0o555);
    sandbox.backup(&[]);
    let first = sandbox.restore(out, &[]);
    assert_eq!(numbers(&first, ["files_written"]), [2710]);
    assert_same(&sandbox.source, &sandbox.home.join(out));

    fs::write(at(0), "edited under both names").unwrap();
    fs::remove_file(at(2698).with_extension("link")).unwrap();
    fs::write(at(2698).with_extension("link"), name(1)).unwrap();
    fs::remove_file(at(2000)).unwrap();
    sandbox.backup(&[]);
    sandbox.restore(out, &["--delete"]);
    assert_same(&sandbox.source, &sandbox.home.join(out));
    let again = sandbox.restore(out, &["--delete"]);
    assert_eq!(numbers(&again, ["files_written", "files_fixed"]), [0, 0]);
}
