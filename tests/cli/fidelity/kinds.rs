//! Hard links, sparse files and special files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};

use crate::basics::kit::{as_user, make_fifo, numbers, on_disk};
use crate::support::data::noise;
use crate::support::sandbox::Sandbox;
use crate::support::tree::assert_same;

#[test]
fn hard_links_come_back_in_the_same_groups() {
    let sandbox = Sandbox::new();
    for name in ["a1", "b1", "far/lone"] {
        sandbox.write(name, "the same");
    }
    symlink("nowhere", sandbox.source.join("link1")).unwrap();
    make_fifo(sandbox.source.join("pipe1"));
    for name in ["a", "b", "link", "pipe"] {
        fs::hard_link(
            sandbox.source.join(format!("{name}1")),
            sandbox.source.join(format!("far/{name}2")),
        )
        .unwrap();
    }
    sandbox.backup(&[]);
    sandbox.assert_restores();
    // A name whose twin is not restored still gets the content.
    sandbox.restore("part", &["--exclude", "a1"]);
    assert_eq!(
        fs::read(sandbox.home.join("part/far/a2")).unwrap(),
        b"the same"
    );
}

#[test]
fn a_terabyte_of_holes_is_neither_read_nor_written() {
    const BYTES: u64 = 1 << 40;
    let sandbox = Sandbox::new();
    let places = [0, 5_000_000_001, BYTES / 2];
    let file = File::create_new(sandbox.source.join("disk")).unwrap();
    file.set_len(BYTES).unwrap();
    for place in places {
        file.write_all_at(&noise(place, 1_000_000), place).unwrap();
    }
    let [bytes, read] = numbers(&sandbox.backup(&[]), ["bytes", "bytes_read"]);
    assert!(bytes == BYTES && read < 16_000_000, "{read}");
    sandbox.restore("out", &[]);
    assert_eq!(sandbox.restore("out", &[])["files_unchanged"], 1);

    let restored = File::options()
        .read(true)
        .write(true)
        .open(sandbox.home.join("out/disk"))
        .unwrap();
    restored.write_all_at(b"stain", BYTES - 5).unwrap();
    assert_eq!(
        numbers(
            &sandbox.restore("out", &[]),
            ["files_written", "bytes_fetched"]
        ),
        [1, 0]
    );
    let restored = File::open(sandbox.home.join("out/disk")).unwrap();
    let meta = restored.metadata().unwrap();
    assert!(meta.len() == BYTES && meta.blocks() * 512 < 16_000_000);
    for start in places
        .map(|place| place.saturating_sub(50_000))
        .into_iter()
        .chain([BYTES - 1_100_000])
    {
        let [expected, actual] = [&file, &restored].map(|file| {
            let mut bytes = vec![0; 1_100_000];
            file.read_exact_at(&mut bytes, start).unwrap();
            bytes
        });
        assert!(expected == actual, "at {start}");
    }
}

#[test]
fn holes_of_every_shape_come_back() {
    let sandbox = Sandbox::new();
    let comb: Vec<u64> = (0..100).map(|tooth| tooth * 16_384).collect();
    for (name, places) in [
        ("all", &[][..]),
        ("leading", &[1_999_997]),
        ("trailing", &[0]),
        ("comb", &comb),
    ] {
        let file = File::create(sandbox.source.join(name)).unwrap();
        file.set_len(2_000_000).unwrap();
        places
            .iter()
            .for_each(|&place| file.write_all_at(b"abc", place).unwrap());
    }
    sandbox.write("zeros", vec![0; 2_000_000]);
    sandbox.backup(&[]);
    sandbox.assert_restores();
    assert!(
        sandbox.ok(["cat", &sandbox.spot("latest", "comb")]).stdout
            == fs::read(sandbox.source.join("comb")).unwrap()
    );
}

#[test]
fn special_files_are_recorded_unread_and_sockets_are_skipped_quietly() {
    let sandbox = Sandbox::new();
    sandbox.write("empty", "");
    fs::create_dir(sandbox.source.join("hollow")).unwrap();
    make_fifo(sandbox.source.join("pipe"));
    // These numbers are set aside for local use, so they lead to no real device.
    let devices = [
        ("char", FileType::CharacterDevice),
        ("block", FileType::BlockDevice),
    ]
    .into_iter()
    .filter(|&(name, kind)| {
        mknodat(
            CWD,
            sandbox.source.join(name),
            kind,
            Mode::RUSR,
            makedev(60, 70_000),
        )
        .is_ok()
    })
    .count() as u64;
    let socket = sandbox.source.join("hollow/socket");
    drop(UnixListener::bind(&socket).unwrap());
    let ran = sandbox.ok(["backup", "source", "--json"]);
    assert_eq!(
        (
            numbers(&ran.json(), ["files_new", "bytes_read"]),
            &ran.stderr[..]
        ),
        ([2 + devices, 0], "")
    );

    sandbox.restore("out", &[]);
    assert_eq!(sandbox.restore("out", &[])["files_unchanged"], 2 + devices);
    let hollow = File::open(socket.parent().unwrap()).unwrap();
    let modified = hollow.metadata().unwrap().modified().unwrap();
    fs::remove_file(socket).unwrap();
    hollow.set_modified(modified).unwrap();
    assert_same(&sandbox.source, &sandbox.home.join("out"));

    let ran = as_user(
        &sandbox,
        [
            "restore",
            &sandbox.spot("latest", ""),
            "--to",
            "mine",
            "--json",
        ],
    );
    assert_eq!(
        ran.exits(if devices > 0 { 3 } else { 0 }).json()["left_out"],
        devices
    );
    assert_eq!(on_disk(&sandbox.home.join("mine")), "empty pipe");
}
