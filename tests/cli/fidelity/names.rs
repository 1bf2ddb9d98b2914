//! Names and paths.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;

use rustix::fs::{CWD, Mode, OFlags, mkdirat, openat};
use serde_json::Value;

use crate::basics::kit::{numbers, shell};
use crate::support::sandbox::Sandbox;

fn exactly(object: &Value, field: &str) -> Vec<u8> {
    match object[format!("{field}_hex")].as_str() {
        Some(hex) => (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect(),
        None => object[field].as_str().unwrap().into(),
    }
}

#[test]
fn any_bytes_come_back_as_a_name_or_a_links_target() {
    let sandbox = Sandbox::new();
    let mut names: Vec<&[u8]> = vec![
        b"\xfe",
        b"\xff",
        b"\\xff",
        b"two\nlines",
        &[b'n'; 255],
        &[0xff; 255],
        "\u{e9}".as_bytes(),
        "e\u{301}".as_bytes(),
        b"-rf",
        b" ",
        b"...",
        b"a:b",
        b"*",
        b"Case",
        b"case",
        b".dedup-000000000000000000000000.part",
    ];
    names.sort();
    fs::create_dir(sandbox.source.join("links")).unwrap();
    for name in names.iter().map(|name| OsStr::from_bytes(name)) {
        sandbox.write(
            std::path::Path::new("folders").join(name).join(name),
            name.as_bytes(),
        );
        symlink(name, sandbox.source.join("links").join(name)).unwrap();
    }
    sandbox.backup(&[]);
    sandbox.assert_restores();
    sandbox.restore("out", &[]);
    assert_eq!(
        numbers(
            &sandbox.restore("out", &["--delete"]),
            ["files_unchanged", "deleted"]
        ),
        [2 * names.len() as u64, 0]
    );

    let listing = sandbox
        .ok(["ls", "--json", &sandbox.spot("latest", "links")])
        .json();
    assert_eq!(listing.as_array().unwrap().len(), names.len());
    for (entry, name) in listing.as_array().unwrap().iter().zip(names) {
        assert_eq!(
            (exactly(entry, "name"), exactly(entry, "target")),
            (name.to_vec(), name.to_vec())
        );
        let spot = [
            sandbox.spot("latest", "folders/").as_bytes(),
            name,
            b"/",
            name,
        ]
        .concat();
        assert_eq!(
            sandbox
                .ok(["cat".as_ref(), OsStr::from_bytes(&spot)])
                .stdout,
            name
        );
    }
}

#[test]
fn escape_codes_never_reach_the_terminal() {
    let sandbox = Sandbox::new();
    let evil = "\x1b[2J\u{9b}\x07";
    let (file, gone) = (format!("source/{evil}"), format!("gone{evil}"));
    sandbox.write(evil, "");
    symlink(evil, sandbox.source.join("link")).unwrap();
    let spot = sandbox.spot("latest", "");
    let commands: [&[&str]; 10] = [
        &[
            "backup",
            "-v",
            &file,
            &gone,
            "--tag",
            evil,
            "--host",
            evil,
            "--label",
            evil,
            "--exclude",
            "x\x1b",
        ],
        &[
            "backup",
            "-v",
            "source",
            "--exclude",
            &format!("[z-a]{evil}"),
        ],
        &["backup", "-v", "source"],
        &["snapshots"],
        &["ls", &spot],
        &["ls", "-lR"],
        &["ls", evil],
        &["cat", &format!("latest:/{evil}")],
        &[
            "restore",
            "-v",
            &spot,
            "--to",
            "out",
            "--include",
            "*",
            "--include",
            &gone,
        ],
        &["snapshots", "-r", evil],
    ];
    for args in commands {
        let ran = sandbox.run(args);
        let shown = ran.text() + &ran.stderr;
        assert!(
            shown.contains("[2J") && !shown.contains(['\x1b', '\u{9b}', '\x07']),
            "{args:?}: {shown:?}"
        );
    }
}

/// Makes folders within each other, with a file in the last.
fn nest(sandbox: &Sandbox, name: &str, depth: usize) {
    let open = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut folder = openat(CWD, &sandbox.source, open, Mode::empty()).unwrap();
    for _ in 0..depth {
        mkdirat(&folder, name, Mode::RWXU).unwrap();
        folder = openat(&folder, name, open, Mode::empty()).unwrap();
    }
    let file = openat(
        &folder,
        "file",
        OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC,
        Mode::RWXU,
    )
    .unwrap();
    rustix::io::write(file, b"deep").unwrap();
}

#[test]
fn a_path_far_longer_than_the_system_takes_comes_back_and_can_be_deleted() {
    let sandbox = Sandbox::new();
    nest(&sandbox, &"n".repeat(200), 60);
    sandbox.backup(&[]);
    sandbox.restore("out", &[]);
    assert_eq!(
        shell(&sandbox, "find out -type f -printf '%d %s'")
            .exits(0)
            .text(),
        "61 4"
    );
    assert_eq!(sandbox.restore("out", &[])["files_unchanged"], 1);
    shell(&sandbox, "rm -r source/n*").exits(0);
    sandbox.backup(&["--allow-empty"]);
    assert_eq!(sandbox.restore("out", &["--delete"])["deleted"], 61);
}

#[test]
fn folders_nested_past_the_limit_are_named_and_the_rest_comes_back() {
    let sandbox = Sandbox::new();
    nest(&sandbox, "d", 2050);
    let backup = sandbox.run(["backup", "source", "--as", "/"]);
    let restore = sandbox.run(["restore", "latest", "--to", "out"]);
    let folders = shell(
        &sandbox,
        "find out -mindepth 1 -type d -printf x; rm -rf out source/d",
    )
    .exits(0)
    .stdout
    .len();
    backup.exits(3).says("at most 2048 deep");
    restore.exits(0);
    assert_eq!(folders, 2047);
}
