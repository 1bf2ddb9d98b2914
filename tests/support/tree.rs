//! Describing and comparing real trees, without any of the product's code.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

/// All regular files beneath a folder, sorted.
pub fn files(root: &Path) -> Vec<PathBuf> {
    let entries = WalkDir::new(root)
        .sort_by_file_name()
        .into_iter()
        .map(Result::unwrap);
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(walkdir::DirEntry::into_path)
        .collect()
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let (mut names, mut value) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or(0);
    let names = names[..length]
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    let read = |name: &[u8]| {
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].to_vec())
    };
    names.map(read).collect()
}

/// Everything that a restore must bring back, for each path beneath and including `root`.
pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut first_names = HashMap::new();
    let mut described = BTreeMap::new();
    for entry in WalkDir::new(root).sort_by_file_name() {
        let entry = entry.unwrap();
        let (path, meta) = (entry.path(), entry.path().symlink_metadata().unwrap());
        let within = path.strip_prefix(root).unwrap().to_owned();
        let body = match meta.file_type() {
            kind if kind.is_file() => format!(
                "{} bytes, {}",
                meta.len(),
                blake3::hash(&fs::read(path).unwrap())
            ),
            kind if kind.is_symlink() => format!("{:?}", fs::read_link(path).unwrap()),
            _ => format!("device {}", meta.rdev()),
        };
        let first_name = first_names
            .entry((meta.dev(), meta.ino()))
            .or_insert_with(|| within.clone());
        let (mode, owner, time) = (
            meta.mode(),
            (meta.uid(), meta.gid()),
            (meta.mtime(), meta.mtime_nsec()),
        );
        described.insert(
            within,
            format!(
                "{mode:o} {owner:?} {time:?} {body}, first named {first_name:?}, {:?}",
                xattrs(path)
            ),
        );
    }
    described
}

#[track_caller]
pub fn assert_same(expected: &Path, actual: &Path) {
    let (expected, actual) = (describe(expected), describe(actual));
    for path in expected.keys().chain(actual.keys()) {
        assert_eq!(expected.get(path), actual.get(path), "at {path:?}");
    }
}

/// Gives the owner every right to each folder, so that the tree can be deleted.
pub fn unlock(folder: &Path) {
    if fs::set_permissions(folder, fs::Permissions::from_mode(0o700)).is_ok() {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .for_each(|entry| unlock(&entry.path()));
    }
}
