//! The index is only a cache, whatever state it is in.

use std::fs::{self, File};
use std::path::PathBuf;

use super::kit::{as_user, chmod, numbers};
use crate::support::data::{noise, prose};
use crate::support::sandbox::{Ran, Sandbox};
use crate::support::tree;

fn filled() -> (Sandbox, PathBuf) {
    let sandbox = Sandbox::new();
    for number in 0..40 {
        sandbox.write(format!("{}/{number}", number % 3), noise(number, 5000));
    }
    sandbox.backup(&[]);
    let mut files = tree::files(&sandbox.cache()).into_iter();
    let index = files.find(|file| file.extension().is_some_and(|end| end == "sqlite"));
    (sandbox, index.unwrap())
}

#[test]
fn an_empty_truncated_or_garbage_index_is_rebuilt() {
    let (sandbox, index) = filled();
    let good = fs::read(&index).unwrap();
    let headed = [&good[..4096], &noise(2, good.len() - 4096)].concat();
    for bad in [
        &[][..],
        &good[..50],
        &good[..good.len() / 2],
        &noise(1, good.len()),
        &headed,
    ] {
        fs::write(&index, bad).unwrap();
        sandbox.assert_restores();
        fs::write(&index, bad).unwrap();
        assert_eq!(
            sandbox.backup(&["--force"])["bytes_stored"]
                .as_u64()
                .map(|bytes| bytes < 20_000),
            Some(true)
        );
        assert!(index.metadata().unwrap().len() >= good.len() as u64);
    }
}

#[test]
fn a_flipped_bit_in_the_index_harms_neither_restore_nor_backup() {
    let (sandbox, index) = filled();
    let good = fs::read(&index).unwrap();
    // Most of the file is padding, where a flip would prove nothing.
    let used: Vec<usize> = (0..good.len()).filter(|&at| good[at] != 0).collect();
    for (round, &at) in used.iter().step_by(used.len() / 16).enumerate() {
        let mut bad = good.clone();
        bad[at] ^= 1 << (round % 8);
        fs::write(&index, &bad).unwrap();
        sandbox.assert_restores();
        fs::write(&index, &bad).unwrap();
        sandbox.backup(&[]);
    }
    fs::remove_dir_all(sandbox.cache()).unwrap();
    sandbox.assert_restores();
}

#[test]
fn a_stale_index_learns_of_packs_that_came_and_went() {
    let (sandbox, index) = filled();
    let (early, old_files) = (fs::read(&index).unwrap(), sandbox.stored(""));
    sandbox.write("later", noise(99, 100_000));
    sandbox.backup(&[]);
    let late = fs::read(&index).unwrap();
    fs::write(&index, early).unwrap();
    sandbox.assert_restores();

    // The repository is put back as it was, and the index knows too much.
    for file in sandbox
        .stored("")
        .iter()
        .filter(|file| !old_files.contains(file))
    {
        fs::remove_file(file).unwrap();
    }
    fs::write(&index, late).unwrap();
    assert!(numbers(&sandbox.backup(&[]), ["bytes_stored"]) > [100_000]);
    fs::remove_dir_all(sandbox.cache()).unwrap();
    sandbox.assert_restores();
}

#[test]
fn a_busy_index_is_neither_waited_for_nor_touched() {
    let (sandbox, index) = filled();
    let before = fs::read(&index).unwrap();
    let lock = File::open(index.with_file_name("index.lock")).unwrap();
    lock.lock().unwrap();
    sandbox.write("later", prose(1, 1000));
    assert!(numbers(&sandbox.backup(&[]), ["bytes_stored"]) < [30_000]);
    sandbox.assert_restores();
    assert!(fs::read(&index).unwrap() == before);
}

#[test]
fn an_index_that_cannot_be_written_is_done_without() {
    let (sandbox, index) = filled();
    let folder = index.parent().unwrap();
    for (round, (closed, mode)) in [(&*index, 0o400), (folder, 0o500), (&sandbox.cache(), 0)]
        .into_iter()
        .enumerate()
    {
        chmod(closed, mode);
        sandbox.write("later", prose(round as u64, 1000));
        let summary = as_user(&sandbox, ["backup", "source", "--json"])
            .exits(0)
            .json();
        assert!(numbers(&summary, ["bytes_stored"]) < [30_000]);
        as_user(
            &sandbox,
            ["restore", &sandbox.spot("latest", ""), "--to", "out"],
        )
        .exits(0);
        tree::assert_same(&sandbox.source, &sandbox.home.join("out"));
    }
    let mut command = sandbox.command(["cat", &sandbox.spot("latest", "later")]);
    let ran = Ran::of(command.env("XDG_CACHE_HOME", sandbox.source.join("later")));
    assert!(ran.exits(0).stdout == prose(2, 1000));
}
