//! Random trees and random edits, each restored over the last restore.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, lsetxattr};
use walkdir::WalkDir;

use crate::basics::kit::{as_user, chmod, make_fifo, mode, numbers, set_mtime};
use crate::support::data::noise;
use crate::support::sandbox::Sandbox;
use crate::support::tree::{assert_same, describe, unlock};

/// Few, so that kinds often take each other's places.
const NAMES: [&[u8]; 6] = [b"a", b"a.b", b"b", b"c", b"\xff", b"d\n"];

struct Dice(blake3::OutputReader);

impl Dice {
    fn below(&mut self, limit: usize) -> usize {
        let mut word = [0; 4];
        self.0.fill(&mut word);
        u32::from_le_bytes(word) as usize % limit
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|meta| meta.is_dir())
}

fn everything(root: &Path) -> Vec<PathBuf> {
    WalkDir::new(root)
        .sort_by_file_name()
        .into_iter()
        .map(|entry| entry.unwrap().into_path())
        .collect()
}

fn remove(path: &Path) {
    match path.symlink_metadata() {
        Ok(meta) if meta.is_dir() => fs::remove_dir_all(path).unwrap(),
        Ok(_) => fs::remove_file(path).unwrap(),
        Err(_) => {}
    }
}

fn edit(dice: &mut Dice, root: &Path, outside: &Path) {
    let all = everything(root);
    let folders: Vec<&PathBuf> = all.iter().filter(|path| is_folder(path)).collect();
    let (old, new) = (
        dice.pick(&all),
        dice.pick(&folders)
            .join(OsStr::from_bytes(dice.pick(&NAMES))),
    );
    let kind = old.symlink_metadata().unwrap().file_type();
    let apart = !old.starts_with(&new) && !new.starts_with(&old);
    let choice = dice.below(16);
    if choice < 8 || (choice < 12 && apart) {
        remove(&new);
    }
    match choice {
        0..3 => fs::write(
            new,
            noise(dice.below(3) as u64, dice.pick(&[0, 9, 9, 3000, 150_000])),
        )
        .unwrap(),
        3..6 => fs::create_dir(new).unwrap(),
        6 => symlink(
            dice.pick(&[outside, &outside.join("a"), Path::new("a"), Path::new("..")]),
            new,
        )
        .unwrap(),
        7 => make_fifo(new),
        8..11 if apart && !kind.is_dir() => fs::hard_link(old, new).unwrap(),
        8..12 if apart => fs::rename(old, new).unwrap(),
        12 if kind.is_file() => chmod(old, dice.pick(&[0o400, 0o644, 0o755, 0o640])),
        13 | 14 if kind.is_file() => {
            let before = mode(&old);
            chmod(&old, 0o600);
            if choice == 13 {
                let file = fs::File::options().write(true).open(&old).unwrap();
                file.write_all_at(b"edit", dice.pick(&[0, 2000, 100_000]))
                    .unwrap();
            } else {
                lsetxattr(
                    &old,
                    "user.note",
                    &[dice.below(3) as u8],
                    XattrFlags::empty(),
                )
                .unwrap();
            }
            chmod(old, before);
        }
        _ => set_mtime(old, dice.below(3) as i64, 0),
    }
}

/// Edits a tree, and then gives its folders new permissions, some of which bar changes.
fn churn(dice: &mut Dice, root: &Path, outside: &Path, edits: usize) {
    unlock(root);
    (0..edits).for_each(|_| edit(dice, root, outside));
    for folder in everything(root).iter().filter(|path| is_folder(path)) {
        chmod(folder, dice.pick(&[0o700, 0o755, 0o755, 0o500, 0o555]));
    }
}

fn play(seed: u8, privileged: bool) {
    let sandbox = Sandbox::new();
    let mut dice = Dice(blake3::Hasher::new().update(&[seed]).finalize_xof());
    let (out, outside) = (sandbox.home.join("out"), sandbox.home.join("outside"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("a"), "not to be touched").unwrap();
    let run = |args: &[&str]| {
        if privileged {
            sandbox.run(args)
        } else {
            as_user(&sandbox, args)
        }
        .exits(0)
    };
    run(&["snapshots"]);
    let untouched = describe(&outside);
    let spot = sandbox.spot("latest", "");
    let restore = |flags: &[&str]| {
        let summary = run(&[
            &["restore", &spot, "--to", "out", "--delete", "--json"],
            flags,
        ]
        .concat())
        .json();
        numbers(
            &summary,
            [
                "files_written",
                "files_fixed",
                "deleted",
                "metadata_not_set",
            ],
        )
    };
    for round in 0..12 {
        churn(
            &mut dice,
            &sandbox.source,
            &outside,
            if round == 0 { 60 } else { 15 },
        );
        if round % 3 == 2 {
            churn(&mut dice, &out, &outside, 10);
        }
        run(&["backup", "source", "--allow-empty"]);
        let foretold = restore(&["--dry-run"]);
        // Deleting a file's other name lets it be fixed in place, which a dry run does not foresee.
        let merged = |[written, fixed, deleted, unset]: [u64; 4]| [written + fixed, deleted, unset];
        assert_eq!(
            merged(restore(&[])),
            merged(foretold),
            "seed {seed}, round {round}"
        );
        assert_same(&sandbox.source, &out);
        assert_eq!(restore(&[]), [0; 4], "seed {seed}, round {round}");
    }
    assert_eq!(describe(&outside), untouched);
}

#[test]
fn a_restore_over_the_last_one_always_equals_the_source() {
    (0..3).for_each(|seed| play(seed, true));
}

#[test]
fn and_so_it_does_without_privileges() {
    (3..6).for_each(|seed| play(seed, false));
}
